"""The full-order system, which reuses old factorisations as preconditioners."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary, proxy

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse, Vector
from replicate.problems.base import Problem
from replicate.solvers.inf_sup import InfSupTracker
from replicate.solvers.krylov import gcr
from replicate.solvers.lu import LU, elimination_order, factorise
from replicate.solvers.system import Mode, SearchableSystem, Solve

KRYLOV_LIMIT = 10
"""A factorisation costs about 25 Krylov steps, and also speeds up the solves after it."""
KEPT_ENTRIES = 25_000_000
"""Old factorisations are kept up to this many entries, about 300 MB."""
CHEAP_SIZE = 1000
"""With fewer unknowns, a hundred Newton steps take about a second."""
TRACKING_RANGE = 0.2
"""Beyond this relative change, a mode that beta's tracker does not watch may have come down."""


class Workspace:
    """What is computed once for a problem, and shared by all that work on it in a process."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def order(self) -> Indices:
        """The elimination order, from a random state so that no entry vanishes by accident."""
        mu = self.problem.parameter_range[1]
        noise = np.random.default_rng(0).uniform(0.01, 0.02, self.problem.size)
        return elimination_order(self.problem.jacobian(self.problem.guess(mu) + noise, mu))

    @cached_property
    def riesz(self) -> LU:
        """The factorised inner product."""
        return factorise(self.problem.product)

    def dual_norm(self, functional: Vector) -> float:
        return float(np.sqrt(abs(functional @ self.riesz.solve(functional))))

    def factorise(self, jacobian: Sparse) -> LU:
        return self.problem.factorise(jacobian, self.order)


_workspaces: WeakKeyDictionary[Problem, Workspace] = WeakKeyDictionary()


def workspace(problem: Problem) -> Workspace:
    """The problem's workspace, which lives as long as the problem."""
    if problem not in _workspaces:
        _workspaces[problem] = Workspace(proxy(problem))
    return _workspaces[problem]


@dataclass(frozen=True, eq=False)
class _Factorised:
    u: Vector
    mu: float
    lu: LU

    def distance(self, u: Vector, mu: float) -> float:
        """The larger of the relative changes of the state and of mu."""
        size = max(float(np.linalg.norm(u)), float(np.linalg.norm(self.u))) or 1.0
        return max(float(np.linalg.norm(u - self.u)) / size, abs(mu - self.mu) / max(mu, self.mu))


class FullSystem(SearchableSystem):
    """A problem with a memory of recent factorisations, and a `log` of its solves.

    Results depend on that memory at the level of the tolerance. Each task therefore starts with a
    system of its own, which makes it independent of what ran before it, and where.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.scale = problem, problem.scale
        self.cheap = problem.size < CHEAP_SIZE
        self.log: list[Solve] = []
        self._workspace = workspace(problem)
        self._kept: list[_Factorised] = []
        self._last: tuple[Vector, float, Vector] | None = None
        self._tracking: tuple[_Factorised, InfSupTracker] | None = None

    def guess(self, mu: float) -> Vector:
        return np.asarray(self.problem.guess(mu), dtype=float)

    def residual(self, u: Vector, mu: float) -> Vector:
        if self._last is None or self._last[0] is not u or self._last[1] != mu:
            self._last = (u, mu, self.problem.residual(u, mu))
        return self._last[2]

    def jacobian(self, u: Vector, mu: float) -> Sparse:
        return sparse.csr_matrix(self.problem.jacobian(u, mu))

    def weigh(self, v: Vector) -> Vector:
        return np.asarray(self.problem.product @ v)

    def note(self, solve: Solve) -> Solve:
        self.log.append(solve)
        return solve

    def solve(self, u: Vector, mu: float, rhs: Vector, accuracy: float = 1e-4) -> Vector:
        old = self._nearest(u, mu)
        if old and not (old.u is u and old.mu == mu):
            base, size = self.residual(u, mu), np.linalg.norm(u) + self.scale

            def derivative(v: Vector) -> Vector:
                h = 1e-7 * size / np.linalg.norm(v)
                return np.asarray((self.problem.residual(u + h * v, mu) - base) / h)

            solution = gcr(derivative, old.lu.solve, rhs, accuracy, KRYLOV_LIMIT)
            if solution is not None:
                return solution
        return self.factorise(u, mu).solve(rhs)

    def factorise(self, u: Vector, mu: float, jacobian: Sparse = None) -> LU:
        """The factorised Jacobian at exactly this state."""
        for kept in self._kept:
            if kept.u is u and kept.mu == mu:
                return kept.lu
        lu = self._workspace.factorise(self.jacobian(u, mu) if jacobian is None else jacobian)
        room = min(6, max(1, KEPT_ENTRIES // lu.entries))
        self._kept = [*self._kept, _Factorised(u, mu, lu)][-room:]
        return lu

    def factorise_beside(self, u: Vector, mu: float, jacobian: Sparse = None) -> LU:
        """As `factorise`, but a hair's breadth away in mu if the Jacobian is exactly singular."""
        try:
            return self.factorise(u, mu, jacobian)
        except np.linalg.LinAlgError:
            return self.factorise(u, mu * (1 + 1e-12))

    def critical_mode(self, u: Vector, mu: float) -> Mode:
        """To four digits, and cheaply if the previous call was for a nearby state."""
        jacobian = self.jacobian(u, mu)
        if self._tracking:
            anchor, tracker = self._tracking
            if anchor.distance(u, mu) < TRACKING_RANGE and (mode := tracker.follow(jacobian)):
                return mode
        lu = self.factorise_beside(u, mu, jacobian)
        tracker = InfSupTracker(lu, self.problem.product)
        self._tracking = _Factorised(u, mu, lu), tracker
        return tracker.mode

    def _nearest(self, u: Vector, mu: float) -> _Factorised | None:
        """The best preconditioner at hand, unless the matrix is so sparse that none pays."""
        if not self._kept or self._kept[-1].lu.entries < 20 * len(u):
            return None
        nearest = min(self._kept, key=lambda kept: kept.distance(u, mu))
        self._kept.remove(nearest)
        self._kept.append(nearest)
        return nearest
