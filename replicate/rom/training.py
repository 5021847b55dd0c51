"""A training set in a box of parameters, which refines itself along the bifurcation curves.

It consists of lines along the first parameter. Each line bisects its way to the values at which
the number of roots changes, and new lines go between neighbours whose diagrams differ.
"""

from __future__ import annotations

from bisect import bisect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise, product

import numpy as np
from scipy.spatial.distance import cdist

from replicate.arrays import Matrix
from replicate.branches.ensemble import Seed, deflated_continuation
from replicate.branches.newton import NewtonSettings
from replicate.branches.system import Solve
from replicate.problem.base import Problem
from replicate.problem.parameters import Interval, Slice, ranges
from replicate.rom.condensed import slice_system
from replicate.rom.galerkin import ReducedSystem
from replicate.rom.reduced import ReducedModel
from replicate.rom.roots import every_root

Others = tuple[float, ...]
"""The values of all parameters but the first."""

CELLS = 601
"""Training values lie on a lattice of this many cells, so that they recur from sweep to sweep.
The number is prime, so that a bifurcation at a round value is no lattice point."""
CLEARANCE = 2
"""Training values keep this many cells from a bifurcation, where every model fails."""
JUMP = 0.1
"""Neighbouring roots that differ by more, relative to all on the line, may hide two folds."""
LINES = 32
"""Lines are added no closer than would fill the box with about this many."""


@dataclass(frozen=True)
class Box:
    """The range of each parameter that a model is trained on."""

    interval: Interval
    others: tuple[Interval, ...]

    @property
    def cell(self) -> float:
        return (self.interval[1] - self.interval[0]) / CELLS

    @property
    def spacing(self) -> float:
        """The distance in the unit cube down to which lines close in on a change of form."""
        return float(LINES ** (-1 / len(self.others)))

    @property
    def centre(self) -> Others:
        return self.line_at([0.5] * len(self.others))

    def value(self, index: float) -> float:
        """The lattice point of this number, with the twelve digits that the store keeps."""
        return float(f"{self.interval[0] + index * self.cell:.12g}")

    def index(self, mu: float) -> int:
        return round((mu - self.interval[0]) / self.cell)

    def spread(self, count: int, at: Others) -> list[float]:
        """Both ends and evenly spaced values between them, staggered from line to line."""
        shift = 7.3 * float(self.unit([at]).sum()) % 1 - 0.5
        inner = np.round((np.arange(1, count - 1) + shift) * CELLS / (count - 1)).tolist()
        return sorted({self.value(index) for index in (0, *inner, CELLS)})

    def unit(self, lines: Sequence[Others]) -> Matrix:
        """Where the lines lie in the unit cube, one to a row."""
        low, high = np.transpose(self.others)
        return np.asarray((np.reshape(lines, (-1, len(low))) - low) / (high - low))

    def line_at(self, unit: Sequence[float]) -> Others:
        pairs = zip(unit, self.others, strict=True)
        return tuple(float(f"{low + x * (high - low):.12g}") for x, (low, high) in pairs)

    def holds(self, mu: float, at: Others) -> bool:
        pairs = zip((mu, *at), (self.interval, *self.others), strict=True)
        return all(low <= x <= high for x, (low, high) in pairs)

    def corners(self) -> list[Others]:
        return list(map(self.line_at, product((0.0, 1.0), repeat=len(self.others))))

    def farthest(self, lines: Sequence[Others], count: int) -> list[Others]:
        """New lines, each in the largest hole that the others leave."""
        candidates = np.random.default_rng(0).random((1000, len(self.others))).round(4)
        distances, chosen = cdist(candidates, self.unit(lines)).min(axis=1), list[Others]()
        while len(chosen) < count and distances.max() > 0:
            best = candidates[distances.argmax()]
            distances = np.minimum(distances, np.linalg.norm(candidates - best, axis=1))
            chosen.append(self.line_at(best.tolist()))
        return chosen

    def around(self, lines: Collection[Others], at: Others) -> dict[Others, float]:
        """The nearest line in each orthant about `at`, with its distance; the nearest first."""
        offsets = self.unit(listed := list(lines)) - self.unit([at])
        distances = np.linalg.norm(offsets, axis=1)
        nearest: dict[bytes, int] = {}
        for k in np.argsort(distances, kind="stable").tolist():
            nearest.setdefault((offsets[k] > 0).tobytes(), k)
        return {listed[k]: float(distances[k]) for k in nearest.values()}

    def slice(self, problem: Problem, at: Others) -> Slice:
        first, *others = ranges(problem)
        line = Slice(problem, first, dict(zip(others, at, strict=True)))
        line.parameter_range = self.interval
        return line


@dataclass(frozen=True, eq=False)
class Line:
    """A model's roots at the training values of one line, in increasing order of mu."""

    roots: Mapping[float, Sequence[Solve]]
    changes: tuple[float, ...]
    """Where the number of roots changes, to half a cell."""
    counts: tuple[int, ...]
    """The number of roots before, between and after those values."""

    def segment(self, mu: float) -> int:
        """Which of the `counts` applies at mu."""
        return bisect(self.changes, mu)

    def middles(self) -> list[float]:
        """A training value well inside each segment."""
        segments = (list(values) for _, values in groupby(self.roots, self.segment))
        return [values[len(values) // 2] for values in segments]


def lines_between(box: Box, lines: Mapping[Others, Line]) -> list[Others]:
    """New lines midway between neighbours whose diagrams differ, as they do across a cusp."""
    added: list[Others] = []
    for at, line in lines.items():
        for other in box.around([other for other in lines if other != at], at):
            middle = box.unit([at, other]).mean(axis=0, keepdims=True)
            room = cdist(middle, box.unit([*lines, *added])).min()
            if lines[other].counts != line.counts and room > box.spacing / 2:
                added.append(box.line_at(middle[0].tolist()))
    return added


def sweep_line(
    problem: Problem,
    model: ReducedModel,
    box: Box,
    at: Others,
    values: Sequence[float],
    seeds: Sequence[Seed],
    explore: bool,
    settings: NewtonSettings,
) -> Line:
    """Every root at the values (Algorithm 7), and at more of them where the roots change fast.

    Without `explore`, only the branches of the seeds are followed.
    """
    on_line = slice_system(model, box.slice(problem, at))
    system, seeds = on_line.system, [Seed(s.mu, on_line.unknowns(s.u)) for s in seeds]
    ensemble = deflated_continuation(system, values, settings, seeds, explore)
    roots = {box.index(mu): list(found.values()) for mu, found in ensemble}
    _bisect(system, box, roots, settings)
    cells = [i for i, j in pairwise(sorted(roots)) if len(roots[i]) != len(roots[j])]
    for beside in (index for i in cells for index in (i - CLEARANCE, i + 1 + CLEARANCE)):
        if 0 < beside < CELLS and beside not in roots:
            known = sorted(roots)
            around = known[bisect(known, beside) - 1 :][:2]
            guesses = [root.u for index in around for root in roots[index]]
            roots[beside] = every_root(system, box.value(beside), guesses, settings)
    _bisect(system, box, roots, settings)
    cells = [i for i, j in pairwise(sorted(roots)) if len(roots[i]) != len(roots[j])]

    def stored(index: int) -> list[Solve]:
        mu, found = box.value(index), roots[index]
        rows = on_line.coefficients(np.array([root.u for root in found]), [mu] * len(found))
        norms = [float(np.linalg.norm(system.residual(root.u, mu))) for root in found]
        triples = zip(found, rows, norms, strict=True)
        return [replace(root, u=a, residual=r, deflated=(), seconds=0.0) for root, a, r in triples]

    clear = [k for k in sorted(roots) if all(abs(k - i - 0.5) > CLEARANCE for i in cells)]
    return Line(
        {box.value(index): stored(index) for index in clear or [0]},
        tuple(box.value(i + 0.5) for i in cells),
        (len(roots[0]), *(len(roots[i + 1]) for i in cells)),
    )


def _bisect(
    system: ReducedSystem, box: Box, roots: dict[int, list[Solve]], settings: NewtonSettings
) -> None:
    """Add lattice points until neighbours have like roots, or are one cell apart."""
    everything = np.array([root.u for found in roots.values() for root in found])
    extent = cdist(everything, everything).max() if len(everything) else 0.0
    settled: set[tuple[int, int]] = set()

    def near(root: Solve, others: Sequence[Solve]) -> bool:
        closest = min((other.u for other in others), key=lambda u: system.norm(u - root.u))
        return system.norm(closest - root.u) <= JUMP * extent or system.same_root(closest, root.u)

    while pair := next((p for p in pairwise(sorted(roots)) if p not in settled), None):
        settled.add(pair)
        poor, rich = sorted(pair, key=lambda index: len(roots[index]))
        guesses = [root.u for root in roots[poor] + roots[rich]]
        if len(roots[poor]) == len(roots[rich]) and all(near(r, roots[poor]) for r in roots[rich]):
            continue
        if abs(poor - rich) > 1:
            middle = (poor + rich) // 2
            roots[middle] = every_root(system, box.value(middle), guesses, settings)
        elif len(found := every_root(system, box.value(poor), guesses, settings)) > len(
            roots[poor]
        ):
            roots[poor] = found  # The sweep had missed a root, which may go on beyond.
            settled = {pair for pair in settled if poor not in pair}
