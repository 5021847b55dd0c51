"""The full-order system, which reuses old factorisations as preconditioners."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from math import log10

import numpy as np

from replicate.arrays import Sparse, Vector
from replicate.branches.systems.interface import (
    STEP_ACCURACY,
    SearchableSystem,
    Solve,
    State,
    beside,
)
from replicate.branches.systems.workspace import workspace
from replicate.linalg.csr import as_csr
from replicate.linalg.eigen.inf_sup import RIVALS, ROOM, InfSupTracker, Mode
from replicate.linalg.krylov import gcr
from replicate.linalg.lu.factorisation import LU, rough
from replicate.problem.base import Problem
from replicate.problem.recall import recalled

KRYLOV_LIMIT = 10
"""A factorisation costs about 15 Krylov steps, and also speeds up the solves after it."""
WEAR_LIMIT = 10
"""Old factors are replaced once their age has cost about as many steps as new ones would."""
KEPT_ENTRIES = 25_000_000
"""Old factorisations are kept up to this many entries, about 300 MB."""
MOST_KEPT = 6
"""However small they are, no more are kept: a few branches at a time need one each."""
DENSE_ROW = 20
"""Factors with fewer entries in a row are made anew faster than Krylov steps are taken."""
SMALL_FACTORS = 100_000
"""So are factors with fewer entries in all."""
FORWARD_STEP = 1e-7
"""The relative step of the difference that stands in for the Jacobian's action."""
CHEAP_SIZE = 1000
"""With fewer unknowns, a hundred Newton steps take about a second."""
TRACKING_RANGE = 0.2
"""Beyond this relative change, a mode that beta's tracker does not watch may have come down."""


@dataclass(eq=False)
class _Factorised:
    u: Vector
    mu: float
    lu: LU
    wear: float = 0.0
    """The Krylov steps taken with it, beyond one for each digit that they gained."""


def _distance(first: State, second: State) -> float:
    """The larger of the relative changes of the state and of mu."""
    u, mu = first
    v, nu = second
    size = max(float(np.linalg.norm(u)), float(np.linalg.norm(v))) or 1.0
    return max(float(np.linalg.norm(u - v)) / size, abs(mu - nu) / (max(abs(mu), abs(nu)) or 1.0))


def _all_near(states: Sequence[State], centre: State) -> bool:
    return all(_distance(state, centre) < TRACKING_RANGE for state in states)


class FullSystem(SearchableSystem):
    """A problem with a memory of recent factorisations, and a `log` of its solves.

    Results depend on that memory at the level of the tolerance. Each task therefore starts with a
    system of its own, which makes it independent of what ran before it, and where.
    """

    def __init__(self, problem: Problem, scale: float) -> None:
        self.problem = problem
        self.scale = scale
        self.cheap = problem.size < CHEAP_SIZE
        self._tracks = problem.size > 2 * ROOM  # A search space that fills up has false zeros.
        self.log: list[Solve] = []
        self._workspace = workspace(problem)
        self._kept: list[_Factorised] = []
        self._last: tuple[Vector, float, Vector] | None = None

    def guess(self, mu: float) -> Vector:
        return np.asarray(self.problem.guess(mu), dtype=float)

    def residual(self, u: Vector, mu: float) -> Vector:
        if self._last is None or self._last[0] is not u or self._last[1] != mu:
            self._last = (u, mu, recalled(self.problem, u, mu))
        return self._last[2]

    def jacobian(self, u: Vector, mu: float) -> Sparse:
        return as_csr(self.problem.jacobian(u, mu))

    def weigh(self, v: Vector) -> Vector:
        return np.asarray(self.problem.product @ v)

    def note(self, solve: Solve) -> Solve:
        self.log.append(solve)
        return solve

    def solve(self, u: Vector, mu: float, rhs: Vector, accuracy: float = STEP_ACCURACY) -> Vector:
        old = self._nearest(u, mu)
        if old and old.wear > WEAR_LIMIT:
            old.wear = 0.0  # It may still suit the states that it was made for.
        elif old and not (old.u is u and old.mu == mu):
            base = self.residual(u, mu)
            size = np.linalg.norm(u) + self.scale

            def derivative(v: Vector) -> Vector:
                old.wear += 1
                h = FORWARD_STEP * size / np.linalg.norm(v)
                return np.asarray((self.problem.residual(u + h * v, mu) - base) / h)

            solution = gcr(derivative, rough(old.lu).solve, rhs, accuracy, KRYLOV_LIMIT)
            old.wear = max(0.0, old.wear + log10(accuracy))
            if solution is not None:
                return solution
        return self.factorise(u, mu).solve(rhs)

    def factorise(self, u: Vector, mu: float) -> LU:
        """The factorised Jacobian at exactly this state."""
        for kept in self._kept:
            if kept.u is u and kept.mu == mu:
                return kept.lu
        lu = self._workspace.factorise(self.jacobian(u, mu))
        room = min(MOST_KEPT, max(1, KEPT_ENTRIES // lu.entries))
        self._kept = [*self._kept, _Factorised(u, mu, lu)][-room:]
        return lu

    def forget(self) -> None:
        """Drop the old factorisations, so that what follows does not depend on them."""
        self._kept = []

    def critical_mode(self, u: Vector, mu: float) -> Mode:
        return next(self.critical_modes([(u, mu)]))

    def critical_modes(self, path: Sequence[State]) -> Iterator[Mode]:
        """To four digits. One factorisation in the middle of a stretch serves all of it."""
        while path:
            middle = 0
            while (
                self._tracks
                and middle < len(path) // 2
                and _all_near(path[: middle + 1], path[middle + 1])
            ):
                middle += 1
            is_alone = not (middle or (len(path) > 1 and _all_near(path[1:2], path[0])))
            try:
                u, mu = path[middle]
                lu = beside(mu, partial(self.factorise, u))
                tracker = InfSupTracker(lu, self.problem.product, 1 if is_alone else RIVALS)
            except np.linalg.LinAlgError:
                yield from self.critical_modes(path[:middle])
                yield Mode(0.0, *np.zeros((2, self.problem.size)))
                path = path[middle + 1 :]
                continue
            behind = self._track(tracker, path[middle::-1])
            ahead = self._track(tracker, path[middle:]) if self._tracks else []
            yield from self.critical_modes(path[: middle - len(behind)])
            yield from [*behind[::-1], tracker.mode, *ahead]
            path = path[middle + len(ahead) + 1 :]

    def _track(self, tracker: InfSupTracker, path: Sequence[State]) -> list[Mode]:
        """The modes after the first state, which is the tracker's own, as far as it can follow."""
        modes = []
        for state in path[1:]:
            mode = tracker.follow(self.jacobian(*state)) if _all_near([state], path[0]) else None
            if mode is None:
                break
            modes.append(mode)
        return modes

    def _nearest(self, u: Vector, mu: float) -> _Factorised | None:
        """The best preconditioner at hand, unless the matrix is so sparse that none pays."""
        if not self._kept or self._kept[-1].lu.entries < max(DENSE_ROW * len(u), SMALL_FACTORS):
            return None
        nearest = min(self._kept, key=lambda kept: _distance((kept.u, kept.mu), (u, mu)))
        self._kept.remove(nearest)
        self._kept.append(nearest)
        return nearest
