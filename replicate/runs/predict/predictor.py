"""Getting every branch, and its bound, from a stored model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from replicate.branches.systems.interface import Numbered
from replicate.problem.parameters import named_point
from replicate.results import Prediction
from replicate.rom.certify.output_bounds import Certificate
from replicate.rom.certify.proof.online import Proof
from replicate.runs.records.names import Labels
from replicate.runs.records.stored_model import StoredModel
from replicate.store.values import by_number

_in_order = lru_cache(by_number)
_NOT_ASKED_FOR = Certificate(None)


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
    """The roots of a stored model on one slice."""

    proof: Proof | None = None
    """What has been proved of the model, once that was read."""

    def __init__(self, model: StoredModel) -> None:
        self.model = model

    def answers(self, values: Sequence[float]) -> Answers:
        model = self.model
        roots, unresolved = model.finder.on_slice(values, model.at)
        outside = [mu for mu in values if not model.box.holds(mu, model.at)]
        return Answers(roots, model.labels(roots), outside, unresolved)

    def predictions(
        self, found: Answers, certificates: Sequence[Certificate] | None, states: bool
    ) -> list[Prediction]:
        """The roots in order, each with its bounds or the reason why it has none."""
        model = self.model
        outside = {*found.outside}
        predictions = []
        for k, (_, root) in enumerate(found.roots):
            branch, outputs = found.labels[root]
            certificate = certificates[k] if certificates else _NOT_ASKED_FOR
            predictions.append(
                Prediction(
                    root.mu,
                    branch,
                    outputs,
                    extrapolated=root.mu in outside,
                    certified=not certificate.reason if certificates else None,
                    bound=certificate.bound,
                    reason=certificate.reason,
                    u=model.basis.state(root.u) if states else None,
                    parameters=named_point(model.problem, root.mu),
                    output_bounds=certificate.output_bounds(outputs),
                )
            )
        return sorted(predictions, key=lambda p: (p.mu, _in_order(p.branch)))

    def roots(self, values: Sequence[float]) -> Numbered:
        return self.model.finder.on_slice(values, self.model.at)[0]
