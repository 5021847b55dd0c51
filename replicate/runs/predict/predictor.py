"""Getting every branch, and its bound, from a stored model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from replicate.branches.systems.interface import Numbered
from replicate.problem.parameters import named_point
from replicate.results import Prediction
from replicate.rom.certify.proof.online import Proof
from replicate.rom.online.finder import RootFinder
from replicate.runs.records.names import Labels
from replicate.runs.records.stored_model import StoredModel
from replicate.store.values import by_number

_in_order = lru_cache(by_number)


@dataclass(frozen=True)
class Answers:
    """A model's roots at some values."""

    roots: Numbered
    labels: Labels
    outside: Sequence[float]
    """The values that it was not trained for."""
    unresolved: Sequence[float]
    """The values at which its roots are not the solutions that training knew."""


class Predictor:
    """The roots of a stored model on one slice. It keeps the curves that it has fitted."""

    proof: Proof | None = None
    """What has been proved of the model, once that was read."""

    def __init__(self, model: StoredModel) -> None:
        self.model = model

    def answers(self, values: Sequence[float]) -> Answers:
        model = self.model
        roots, unresolved = self._finder.roots(values)
        outside = [mu for mu in values if not model.box.holds(mu, model.at)]
        return Answers(roots, model.labels(roots), outside, unresolved)

    def predictions(
        self, found: Answers, verdicts: Sequence[tuple[float | None, str]] | None, states: bool
    ) -> list[Prediction]:
        """The roots in order, each with its bound or the reason why it has none."""
        model, outside, predictions = self.model, {*found.outside}, []
        for k, (_, root) in enumerate(found.roots):
            bound, reason = verdicts[k] if verdicts else (None, "")
            predictions.append(
                Prediction(
                    root.mu,
                    *found.labels[root],
                    extrapolated=root.mu in outside,
                    certified=not reason if verdicts else None,
                    bound=bound,
                    reason=reason,
                    u=model.basis.state(root.u) if states else None,
                    parameters=named_point(model.problem, root.mu),
                )
            )
        return sorted(predictions, key=lambda p: (p.mu, _in_order(p.branch)))

    def roots(self, values: Sequence[float]) -> Numbered:
        return self._finder.roots(values)[0]

    @cached_property
    def _finder(self) -> RootFinder:
        return self.model.finder()
