"""What every kind of reduced model can do: give its equations, on a slice or at many points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

from replicate.arrays import Matrix, Variables
from replicate.rom.models.galerkin import ReducedSystem

Lineariser = Callable[[Matrix, Matrix], tuple[Matrix, Matrix]]
"""From states and points to residuals and Jacobians."""


class Held(NamedTuple):
    """The values of all parameters but one, and the place of that one among them."""

    others: Sequence[float] = ()
    place: int = 0

    def point(self, mu: float) -> list[float]:
        return [*self.others[: self.place], mu, *self.others[self.place :]]


class ReducedModel(ABC):
    """The Galerkin equations G_N(a; p) = 0 in the coefficients a of a basis.

    p holds all parameters of the problem, also those that were held in training. An array of
    `states` has one a in each row, and `points` has its p in the same row.
    """

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The number of coefficients."""

    @property
    @abstractmethod
    def work(self) -> float:
        """About how many multiplications one Jacobian takes. It is infinite on the mesh."""

    @property
    def assembled(self) -> int:
        """The unknowns of the mesh on which each step assembles. Most models need none."""
        return 0

    @property
    def entries(self) -> int:
        """The size of the largest array that one Jacobian needs."""
        return self.dimension**2

    @property
    def roughly_linearised(self) -> Lineariser | None:
        """`linearised` in single precision, if that is much quicker."""
        return None

    @abstractmethod
    def system(self, held: Held, scale: float) -> ReducedSystem:
        """The equations in one parameter, with the others held."""

    @abstractmethod
    def linearised(self, states: Matrix, points: Matrix) -> tuple[Matrix, Matrix]:
        """The residuals and the Jacobians."""

    @abstractmethod
    def residuals(self, states: Matrix, settings: Matrix) -> Matrix:
        """The residuals at each of several arrays of points, along a new first axis."""

    @abstractmethod
    def truncated(self, dimension: int) -> Self:
        """The model of the first rows of the basis."""

    @abstractmethod
    def variables(self) -> Variables:
        """Its arrays, as a store and a saved model keep them."""
