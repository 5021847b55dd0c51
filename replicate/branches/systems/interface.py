"""What Newton's method, deflation and continuation ask of a full or a reduced problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import sqrt
from typing import TypeVar

from numpy.linalg import LinAlgError

from replicate.arrays import Vector
from replicate.linalg.eigen.inf_sup import Mode

# The failures of a solve, as the store keeps them.
SINGULAR_JACOBIAN = "singular Jacobian"
STALLED = "stalled"
DIVERGED = "diverged"
OUT_OF_STEPS = "too many iterations"
NOT_FINITE = "NaN"
"""It met a residual or a Jacobian that is not finite."""

# Two roots are the same if they differ by less than both may be wrong. That depends on how they
# were computed. These are the tolerances for `System.same_root`, relative to the roots' size.
POLISHED = 5e-7
"""For roots at round-off. Those of a pitchfork are farther apart, even 1e-12 from it."""
CONVERGED = 1e-5
"""For roots that only met the tolerance of `NewtonSettings`."""
NEAR_SINGULAR = 1e-3
"""For roots at a singular point, where Newton's method gives few digits."""

STEP_ACCURACY = 1e-4
"""The relative residual to which a Newton step is solved for, unless the caller knows better."""
MU_STEP = 1e-4
"""Of a central difference, relative to mu. It leaves about eight digits."""
HAIR = 1e-12
"""A relative change of mu that leaves a bifurcation, unless that is at zero."""

T = TypeVar("T")
State = tuple[Vector, float]
"""u and mu."""


@dataclass(frozen=True, eq=False)
class Solve:
    """The outcome of one run of Newton's method."""

    mu: float
    u: Vector
    failure: str = ""
    """Why the iteration was given up; empty if it converged."""
    iterations: int = 0
    residual: float = 0.0
    deflated: tuple[Solve, ...] = ()
    seconds: float = 0.0

    @property
    def converged(self) -> bool:
        return not self.failure


Numbered = Sequence[tuple[int, Solve]]
"""Roots, each with the number of its branch."""


class InnerProduct(ABC):
    """u · X v, for a symmetric X that is positive, or at least not negative."""

    @abstractmethod
    def weigh(self, v: Vector) -> Vector:
        """X v."""

    def norm(self, v: Vector) -> float:
        return sqrt(abs(v @ self.weigh(v)))

    def normalised(self, v: Vector) -> Vector:
        return v / self.norm(v)


class System(InnerProduct):
    """Equations G(u; mu) = 0 with an inner product X."""

    scale: float
    """The norm of a typical solution."""
    cheap = False
    """Whether a search with poor odds pays. In a reduced system it would find spurious roots."""

    @abstractmethod
    def guess(self, mu: float) -> Vector:
        """The trivial starting point."""

    @abstractmethod
    def residual(self, u: Vector, mu: float) -> Vector:
        """G(u; mu)."""

    @abstractmethod
    def solve(self, u: Vector, mu: float, rhs: Vector, accuracy: float = STEP_ACCURACY) -> Vector:
        """J(u; mu)⁻¹ rhs, to a relative residual of `accuracy` or better."""

    def mu_derivative(self, u: Vector, mu: float) -> Vector:
        """∂G/∂mu, by a central difference."""
        h = MU_STEP * (abs(mu) or 1.0)
        return (self.residual(u, mu + h) - self.residual(u, mu - h)) / (2 * h)

    def magnitude(self, u: Vector) -> float:
        """What distances near u are compared with. It is positive even where u is zero."""
        return self.norm(u) + self.scale

    def same_root(self, u: Vector, v: Vector, tolerance: float = CONVERGED) -> bool:
        """Whether two roots are one."""
        return self.norm(u - v) <= tolerance * self.magnitude(u)

    def distinct(self, solves: Iterable[Solve], tolerance: float = CONVERGED) -> list[Solve]:
        """Those that converged, without any that repeats an earlier one."""
        roots: list[Solve] = []
        for solve in solves:
            is_repeat = any(self.same_root(solve.u, root.u, tolerance) for root in roots)
            if solve.converged and not is_repeat:
                roots.append(solve)
        return roots

    def note(self, solve: Solve) -> Solve:
        """Called with every finished solve, for a system that keeps a log."""
        return solve


class SearchableSystem(System):
    """A system that can tell in which direction it is nearest to singular."""

    @abstractmethod
    def critical_mode(self, u: Vector, mu: float) -> Mode:
        """The smallest singular value of the Jacobian, with its vectors."""

    def critical_modes(self, path: Sequence[State]) -> Iterator[Mode]:
        """The same at each state of a path, where neighbours may share work."""
        return (self.critical_mode(*state) for state in path)


def beside(mu: float, attempt: Callable[[float], T]) -> T:
    """Exactly on a bifurcation the Jacobian is singular, and one a hair's breadth away serves."""
    try:
        return attempt(mu)
    except LinAlgError:
        return attempt(mu * (1 + HAIR))
