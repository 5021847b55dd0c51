"""Getting every branch, and its bound, from a stored model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from replicate.branches.full import workspace
from replicate.problem.base import Problem
from replicate.problem.parameters import named_point
from replicate.results import Prediction
from replicate.rom.branches import ReducedBranch, guesses_at, roots_near
from replicate.rom.galerkin import ReducedSystem
from replicate.rom.proof.online import Proof
from replicate.rom.reduced import reduced_system
from replicate.runs.box_models import StoredBox
from replicate.runs.models import StoredModel, coefficients
from replicate.runs.translate import Labels, Numbered
from replicate.store import RootRecord, RunInfo, Store
from replicate.store.values import by_number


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
    """The roots of a stored model. One that was built on a search knows where to start."""

    proof: Proof | None = None
    """What has been proved of the model, once that was read."""

    def __init__(self, store: Store, run: RunInfo, problem: Problem) -> None:
        if "scale" in run.summary:  # Measuring it again would take full-order solves.
            workspace(problem).scale = run.summary["scale"]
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
        return sorted(predictions, key=lambda p: (p.mu, by_number(p.branch)))

    def roots(self, values: Sequence[float]) -> Numbered:
        """Where a branch has no reduced root, its projection stands in, marked as failed."""
        low, high = self.run.settings["interval"]
        guided = [mu for mu in values if low <= mu <= high] if self._branches else []
        others = sorted({*values} - {*guided})
        roots = [*self.model.roots(others)] if others else []
        for mu in guided:
            guesses = guesses_at(self._system, self._branches, mu)
            roots += roots_near(self._system, mu, guesses, self.model.newton).items()
        return roots

    @cached_property
    def _system(self) -> ReducedSystem:
        return reduced_system(self.model.problem, self.model.model(self.model.size))

    @cached_property
    def _branches(self) -> dict[int, ReducedBranch]:
        points: dict[str, list[RootRecord]] = defaultdict(list)
        for record in self.model.store.roots(run=self.run, iteration=0, arrays=True):
            points[record.branch].append(record)
        return {
            number: ReducedBranch(
                [point.mu for point in points[name]],
                np.array([coefficients(point.coefficients) for point in points[name]]),
            )
            for number, name in enumerate(self.run.summary.get("branches", ()))
        }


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
