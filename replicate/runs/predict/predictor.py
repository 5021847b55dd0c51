"""Getting every branch, and its bound, from a stored model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

from replicate.branches.systems.interface import Solve
from replicate.branches.units import remember_scale
from replicate.problem.base import Problem
from replicate.problem.parameters import named_point
from replicate.results import Prediction
from replicate.rom.certify.proof.online import Proof
from replicate.rom.online.interpolation import RootInterpolant
from replicate.runs.predict.root_finder import Finder, finder
from replicate.runs.records.box_models import StoredBox
from replicate.runs.records.convert import Labels, Numbered
from replicate.runs.records.stored_model import StoredModel
from replicate.store import RunInfo, Store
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
    """The roots of a stored model. It keeps the model, and the curves that it has fitted."""

    proof: Proof | None = None
    """What has been proved of the model, once that was read."""

    def __init__(self, store: Store, run: RunInfo, problem: Problem) -> None:
        if "scale" in run.summary:  # Measuring it again would take full-order solves.
            remember_scale(problem, run.summary["scale"])
        self.model, self.run = StoredModel(store, run, problem), run

    def answers(self, values: Sequence[float]) -> Answers:
        (low, high), roots = self.run.settings["interval"], self.roots(values)
        outside = [mu for mu in values if not low <= mu <= high]
        unresolved = [root.mu for _, root in roots if not root.converged]
        return Answers(roots, self.model.labels(roots), outside, unresolved)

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
        """From the chart, and by Newton's method where that has no curves."""
        chart, roots = self._chart, list[tuple[int, Solve]]()
        for mu in values:
            if curves := chart and chart.curves(mu):
                roots += zip(curves.numbers, [Solve(mu, a) for a in curves.at(mu)], strict=True)
            else:
                roots += self._finder.search(mu)
        return roots

    @cached_property
    def _finder(self) -> Finder:
        return finder(self.model)

    @cached_property
    def _chart(self) -> RootInterpolant | None:
        return self._finder.chart()


class SlicePredictor(Predictor):
    """The same for one slice of a model of several parameters."""

    def __init__(self, box: StoredBox, at: Mapping[str, float]) -> None:
        self.model, self.run, self._box, self._at = box.along(at), box.run, box, at

    def answers(self, values: Sequence[float]) -> Answers:
        found = self._box.predict((mu, *self._at.values()) for mu in values)
        pairs = list(zip(values, found, strict=True))
        return Answers(
            [item for answer in found for item in enumerate(answer.roots)],
            {root: label for answer in found for root, label in answer.roots.items()},
            [mu for mu, answer in pairs if answer.outside],
            [mu for mu, answer in pairs if not answer.resolved],
        )

    def roots(self, values: Sequence[float]) -> Numbered:
        return self.model.roots(values)
