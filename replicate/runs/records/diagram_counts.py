"""The growing modes of a model's roots, where a stored diagram of its problem has counted them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import compress, pairwise

import numpy as np

from replicate.arrays import Vector
from replicate.problem.base import Problem
from replicate.problem.parameters import Slice
from replicate.problem.ranges import Interval
from replicate.rom.models.outputs import ModelOutputs
from replicate.rom.online.growing_modes import UNKNOWN
from replicate.store import SolveRecord, Store

NEAR = 0.05
"""A root lies on a branch if each output is within this share of its range in the diagram."""
CLEARLY = 3.0
"""Any branch that is less than this many times as far away must have the same count."""


class DiagramCounts:
    """Those of a problem in one parameter. They spare a large problem its spectra."""

    def __init__(self, store: Store, problem: Problem, outputs: ModelOutputs) -> None:
        self._outputs = outputs
        runs = store.runs(problem.name, None, "diagram", problem.definition, finished=True)
        branches: dict[str, list[SolveRecord]] = defaultdict(list)
        if runs and hasattr(problem, "parameter_range") and not isinstance(problem, Slice):
            for solve in store.solves(run=runs[-1]):
                if solve.branch:
                    branches[solve.branch].append(solve)
        self._branches = {
            name: sorted(own, key=lambda solve: solve.mu) for name, own in branches.items()
        }

    def __call__(self, a: Vector, point: Sequence[float], around: Interval) -> int | None:
        """None unless the points on either side of the root have one count. See `Counted`."""
        mu = point[0]
        branches = self._branches.values()
        arcs = [arc for own in branches for arc in pairwise(own) if arc[0].mu <= mu <= arc[1].mu]
        if not arcs:
            return None
        (values,) = self._outputs(a[None], np.array([point]))
        distances = np.zeros(len(arcs))
        for name, value in zip(self._outputs.names, values, strict=True):
            spread = self._spreads[name]
            there = [
                np.interp(mu, [s.mu for s in arc], [s.outputs[name] for s in arc]) for arc in arcs
            ]
            distances = np.maximum(
                distances, np.abs(np.subtract(there, value)) / (spread or np.inf)
            )
        rivals = compress(arcs, distances <= CLEARLY * distances.min())
        counts = {solve.unstable for arc in rivals for solve in arc}
        if len(counts) > 1 or not distances.min() <= NEAR:
            return None
        low, high = sorted(around)
        branch = self._branches[arcs[distances.argmin()][0].branch]
        nearby = {solve.unstable for solve in branch if low < solve.mu < high}
        return counts.pop() if nearby <= counts else UNKNOWN

    @cached_property
    def _spreads(self) -> dict[str, float]:
        """The range of each output in the diagram."""
        solves = [solve for own in self._branches.values() for solve in own]
        names = self._outputs.names
        return {name: float(np.ptp([solve.outputs[name] for solve in solves])) for name in names}
