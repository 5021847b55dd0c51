"""A reduced model of a box of parameters under construction."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby, islice, zip_longest
from typing import Any, TypeVar

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.deflated import Seed
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Solve, State
from replicate.branches.tasks import Executor
from replicate.problem.base import Problem
from replicate.rom.basis import enrichment
from replicate.rom.basis.orthonormal import Basis, padded
from replicate.rom.certify.estimators import Correction, corrections
from replicate.rom.greedy.line_sweep import sweep_line
from replicate.rom.greedy.printed.snapshots import deflated_snapshots
from replicate.rom.greedy.scouting import searched_snapshots
from replicate.rom.greedy.training import Box, Line, Others, Point, broken_ends
from replicate.rom.hyperreduction.cubature import Known
from replicate.rom.hyperreduction.sampled import HyperModel
from replicate.rom.models.condensed import pivoted
from replicate.rom.models.operators import Operators
from replicate.rom.models.reducer import Reducer

T = TypeVar("T")

AIM = 0.5
"""Each extension aims at this fraction of the tolerance, so that its neighbours pass too."""
COARSEST = 1e-3
"""The first basis holds its snapshots to this relative error: enough to find other lines' roots."""
GAIN = 10.0
"""Each extension lowers the error by this factor, so that modes are chosen for the whole box."""
TRUSTED = 0.1
"""A root with a smaller relative correction is worth following in the next sweep."""


@dataclass(frozen=True)
class BoxGoal:
    """What the greedy must reach, and with what means."""

    tolerance: float
    max_size: int
    points: int
    """The training values with which a line starts."""
    effort: float
    """Of the full-order search."""


@dataclass
class BoxIteration:
    """New snapshots, and then a sweep of the training lines with the larger basis."""

    number: int
    samples: Mapping[Point, Sequence[Solve]] = field(default_factory=dict)
    """The points that were sampled, each with its new snapshots."""
    logs: dict[Others, list[Solve]] = field(default_factory=dict)
    """Every full solve, by its line."""
    lines: dict[Others, Line] = field(default_factory=dict)
    estimates: dict[Point, Sequence[Correction]] = field(default_factory=dict)
    """For each training point, one for each of its roots."""
    validated: bool = False
    """Whether this basis has met lines that it was not trained on."""
    stop: str = ""


class BoxModel:
    """The snapshots so far, their basis, its Galerkin model, and the iteration in progress."""

    def __init__(self, executor: Executor, newton: NewtonSettings, box: Box, goal: BoxGoal) -> None:
        self.executor, self.newton, self.box, self.goal = executor, newton, box, goal
        self.problem, self.basis = executor.problem, Basis(executor.problem)
        self.reducer = Reducer(self.basis, self._known, goal.tolerance)
        self.warnings: list[str] = []
        self.snapshots: dict[Point, list[Solve]] = {}
        self.visits: Counter[Point] = Counter()
        self.now = BoxIteration(0)

    def begin_iteration(self) -> BoxIteration | None:
        """The next iteration, unless the last has stopped."""
        if (last := self.now).stop:
            return None
        self.now = BoxIteration(
            last.number + 1, {}, {}, dict(last.lines), dict(last.estimates), last.validated
        )
        return self.now

    def search(self, lines: Sequence[Others]) -> dict[Point, Sequence[Solve]]:
        """Snapshots of every branch that a full-order search finds on these lines."""
        box, samples = self.box, dict[Point, Sequence[Solve]]()
        tasks = [(at, box, box.spread(self.goal.points, at), self.goal.effort) for at in lines]
        for at, (found, warnings) in zip(lines, self._map(searched_snapshots, tasks), strict=True):
            place = ", ".join(f"{k} = {x:g}" for k, x in box.slice(self.problem, at).at.items())
            self.warnings += [f"At {place}: {text}" for text in warnings]
            self.now.logs[at] = list(found.log)
            for mu, roots in groupby(found.roots, lambda root: root.mu):
                samples[mu, at] = list(roots)
        return samples

    def every_snapshot(self, points: Sequence[Point]) -> dict[Point, Sequence[Solve]]:
        """Algorithm 8 at each point. Where a root may be missing, a neighbour lends its own."""
        tasks, ends = [], broken_ends(self.box, self.now.lines)
        for mu, at in points:
            roots, values = self.now.lines[at].roots, [mu]
            if not roots[mu] or (mu, at) in ends:
                richer = (value for value in roots if len(roots[value]) > len(roots[mu]))
                values += sorted(richer, key=lambda value: abs(value - mu))[:1]
            guesses = [self.basis.state(root.u) for value in values for root in roots[value]]
            tasks.append((at, mu, self.snapshots.get((mu, at), []), guesses, (), self.newton))
        results = list(zip(points, self._map(deflated_snapshots, tasks), strict=True))
        for (_, at), found in results:
            self.now.logs.setdefault(at, []).extend(found.log)
        return {point: found.roots for point, found in results}

    def extend(self, samples: Mapping[Point, Sequence[Solve]]) -> list[Others]:
        """Take the new snapshots, and add modes. Returns the lines that need a new sweep."""
        self.now.samples, size = samples, self.basis.size
        for point, snapshots in samples.items():
            self.snapshots.setdefault(point, []).extend(snapshots)
            self.visits[point] += 1
        modes = enrichment.covering_modes(self.basis, list(self._demands()))
        for function in islice(zip_longest(*modes), self.goal.max_size - size):
            self.basis.add_function(mode for mode in function if mode is not None)
        # New snapshots alone change a hyper-reduced model, since it is fitted to them.
        if self.basis.size == size and not isinstance(self.reducer.model(), HyperModel):
            return [at for (_, at), snapshots in samples.items() if snapshots]
        self.now.validated &= self.basis.size == size
        return list(self.now.lines)

    def estimate(self, lines: Iterable[Others]) -> None:
        """Sweep these lines, which may be new, and take the Newton correction of every root."""
        now, lines = self.now, list(dict.fromkeys(lines))
        model = pivoted(self.reducer.model(), self.box.slice(self.problem, self.box.centre))
        # A model that is poor on most known roots has many false ones, not worth a search.
        passed = [e.relative <= self.goal.tolerance for e in chain(*now.estimates.values())]
        explore = 2 * sum(passed) > len(passed)
        # Tensors take longer to send than to solve with.
        executor = Executor(self.problem) if isinstance(model, Operators) else self.executor
        tasks = [(model, self.box, at, *self._starts(at), explore, self.newton) for at in lines]
        now.lines |= zip(lines, executor.map(sweep_line, tasks), strict=True)
        now.estimates = {p: known for p, known in now.estimates.items() if p[1] not in lines}
        states = ((at, self._states(now.lines[at])) for at in lines)
        for at, results in zip(lines, map(iter, self._map(corrections, states)), strict=True):
            for mu, roots in now.lines[at].roots.items():
                now.estimates[mu, at] = list(islice(results, len(roots)))

    def _demands(self) -> Iterator[Vector]:
        """Every snapshot, more closely where its root is poor, and what else mends such a root."""
        basis, visits, lines = self.basis, self.visits, self.now.lines
        states = {point: [s.u for s in found] for point, found in self.snapshots.items()}
        compared = {
            (mu, at): enrichment.root_errors(
                basis, states[mu, at], [r.u for r in lines[at].roots[mu]]
            )
            for mu, at in (self.now.samples if lines else ())
        }
        worst = max((c.projection_error for c in compared.values()), default=np.inf)
        accuracy = max(AIM * self.goal.tolerance, min(COARSEST, worst / GAIN))
        for point, true in states.items():
            closer = compared[point].amplification if point in compared else 1.0
            closer = min(closer, enrichment.AMPLIFIED ** visits[point])
            yield from enrichment.state_demands(basis, true, accuracy / closer)
        poor = {p: c for p, c in compared.items() if c.error > AIM * self.goal.tolerance}
        tasks = [(at, mu, c.amplified) for (mu, at), c in poor.items() if c.amplified]
        for dual in chain(*self._map(enrichment.dual_solutions, tasks)):
            yield enrichment.dual_demand(basis, dual)
        # Most spurious roots vanish as the true ones improve, so they get a second chance.
        stubborn = [(at, mu, c.spurious) for (mu, at), c in compared.items() if visits[mu, at] > 1]
        for iterates in self._map(enrichment.newton_iterates, (t for t in stubborn if t[2])):
            yield from enrichment.state_demands(basis, iterates, accuracy)

    def _known(self) -> list[Known]:
        return [(s.u, (mu, *at)) for (mu, at), found in self.snapshots.items() for s in found]

    def _starts(self, at: Others) -> tuple[list[float], list[Seed]]:
        """A line's first values, and seeds: its snapshots, and roots from the lines around it."""
        now, dimension = self.now, len(self.basis.vectors)
        own = [s for (_, line), found in self.snapshots.items() if line == at for s in found]
        known = own if own or now.lines else list(chain(*self.snapshots.values()))
        shifted = np.reshape([s.u - self.problem.lifting for s in known], (-1, self.problem.size))
        rows = shifted @ self.problem.product @ self.basis.vectors.T
        seeds = [Seed(snapshot.mu, row) for snapshot, row in zip(known, rows, strict=True)]
        others = [line for line in now.lines if line != at]
        for other in [*({at} & now.lines.keys()), *self.box.around(others, at)]:
            for mu in now.lines[other].middles():
                pairs = zip(now.lines[other].roots[mu], now.estimates[mu, other], strict=True)
                seeds += [
                    Seed(mu, padded(r.u, dimension)) for r, e in pairs if e.relative < TRUSTED
                ]
        return sorted({*self.box.spread(self.goal.points, at), *(s.mu for s in own)}), seeds

    def _states(self, line: Line) -> list[State]:
        roots = list(chain(*line.roots.values()))
        rows = np.reshape([root.u for root in roots], (len(roots), len(self.basis.vectors)))
        states = self.problem.lifting + rows @ self.basis.vectors
        return [(u, root.mu) for u, root in zip(states, roots, strict=True)]

    def _map(self, function: Callable[..., T], tasks: Iterable[Sequence[Any]]) -> Iterator[T]:
        """Each task begins with a line, and `function` gets the problem on that line."""
        return self.executor.map(_on_slice, ((function, self.box, *task) for task in tasks))


def _on_slice(problem: Problem, task: Callable[..., T], box: Box, at: Others, *more: object) -> T:
    return task(box.slice(problem, at), *more)
