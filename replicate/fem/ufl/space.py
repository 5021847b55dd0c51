"""What `UFLProblem` asks of a version of FEniCS. All that differs between the two is behind it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Protocol

from replicate.arrays import Indices, Matrix, Vector

SPREAD_MESH = (
    "The mesh is spread over {ranks} MPI ranks, and UFLProblem needs all of it in one process. "
    "Run without mpirun, and use several workers for parallel work."
)
QUADRATURE_ELEMENT = (
    "u has a quadrature element, whose functions have no values between its points, and so no "
    "norm and no picture. Take a discontinuous Lagrange element for that field."
)


@dataclass(frozen=True, eq=False)
class Field:
    """A part of a mixed space, or the whole of any other."""

    space: Any
    dofs: Indices
    """In the numbering of the whole space."""
    shape: tuple[int, ...]
    degree: int


class Assembler(Protocol):
    """A compiled form."""

    def assemble(self) -> Any:
        """The number, vector or matrix for the present values of the form's coefficients."""


class Space(Protocol):
    """The function space of the user's function u."""

    ufl: ModuleType
    is_legacy: bool
    lock: AbstractContextManager[Any]
    """Held around every evaluation, since the function and the constants are shared."""
    whole: Any
    """FEniCS's own object."""
    fields: Sequence[Field]
    cell: str
    """The name of the mesh's cells, such as `triangle`."""
    is_curved: bool

    @property
    def has_default_degree(self) -> bool:
        """Whether the user has set one degree of quadrature for all forms."""

    def place_of_view(self, coefficient: Any) -> Sequence[int] | None:
        """If a function shares the dofs of u, the numbers that lead to its part. Otherwise None."""

    def value_size(self, part: Any) -> int:
        """How many entries the functions of a part of the space have at a point."""

    def is_constant(self, item: Any) -> bool:
        """Whether it is a scalar constant that can be given new values."""

    def constants(self, form: Any) -> Sequence[Any]:
        """At least the constants that occur in a form."""

    def constant_value(self, constant: Any) -> float:
        """What a scalar constant holds now."""

    def assign_constant(self, constant: Any, value: float) -> None:
        """Change a constant in every form that has it."""

    def values(self) -> Vector:
        """A copy of the dofs of u."""

    def assign(self, values: Vector) -> None:
        """Set the dofs of u."""

    def boundary_values(self, bcs: Sequence[Any]) -> dict[int, float]:
        """The value of each fixed dof. Of two conditions on one dof, the later holds."""

    def arguments(self) -> tuple[Any, Any]:
        """A trial and a test function."""

    def derivative(self, form: Any) -> Any:
        """Of a form, with respect to u."""

    def is_form(self, item: Any) -> bool:
        """Whether it is a form, compiled or not."""

    def assembler(self, form: Any, dofs: Indices) -> Assembler:
        """Compile a form, to be assembled into these rows and columns."""

    def vertices(self) -> Indices:
        """A row of vertex numbers for each cell, in FEniCS's order of the corners."""

    def points(self, reference: Matrix) -> Matrix:
        """Where some points of the reference cell lie: by cell, point and coordinate."""

    def shape_functions(
        self, field: Field, reference: Matrix, cells: Indices, places: Indices
    ) -> tuple[Indices, Matrix]:
        """Those of a field, in each of `cells` at the point `reference[place]` that goes with it.

        Returns their dofs by point and function, and their values by point, component and function.
        """


def sobolev_forms(space: Space) -> tuple[Any, Any]:
    """The inner products of L2 and of H1."""
    ufl = space.ufl
    trial, test = space.arguments()
    l2 = ufl.inner(trial, test) * ufl.dx
    return l2, l2 + ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx
