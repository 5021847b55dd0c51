"""Problems in several parameters, and the one-parameter slices that the algorithms work on."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property

from replicate.arrays import Indices, Sparse, Variables, Vector
from replicate.errors import InputError
from replicate.linalg.lu.factorisation import LU
from replicate.problem.base import Outputs, Problem, QuadraticTerm
from replicate.problem.ranges import Restriction, ranges, whole


def default_values(problem: Problem) -> dict[str, float]:
    """The stated default of each parameter, or else the middle of its range."""
    middles = {name: (low + high) / 2 for name, (low, high) in ranges(problem).items()}
    return middles | dict(problem.parameter_defaults)


def require_parameters(problem: Problem, names: Sequence[str]) -> None:
    """Refuse a name that is none of the problem's parameters."""
    unknown = [name for name in names if name not in ranges(problem)]
    if unknown:
        raise InputError(
            f"{problem.name} has no parameter {unknown[0]!r}. It has {', '.join(ranges(problem))}."
        )


def sliced(
    problem: Problem, at: Mapping[str, float] | None = None, along: str | None = None
) -> Problem:
    """The problem in one parameter, by default its first. Those that `at` lacks take defaults."""
    along = along or next(iter(ranges(problem)))
    require_parameters(problem, [along, *(at or {})])
    if hasattr(problem, "parameter_range"):
        return problem
    values = default_values(problem) | dict(at or {})
    return Slice(problem, along, {name: float(x) for name, x in values.items() if name != along})


def slice_through(problem: Problem, point: Sequence[float]) -> Problem:
    """The problem along its first parameter, through a point that has all of them."""
    own = whole(problem)
    _, *others = zip(ranges(own), point, strict=True)
    return sliced(own, dict(others))


def named_point(problem: Problem, mu: float) -> dict[str, float]:
    """All parameters by name; nothing if there is only one."""
    return problem.point(mu) if isinstance(problem, Slice) and problem.at else {}


def spelt(problem: Problem, mu: float) -> str:
    """A point in words."""
    return ", ".join(f"{k} = {x:g}" for k, x in (named_point(problem, mu) or {"mu": mu}).items())


class Slice(Problem, Restriction):
    """A problem with the parameters in `at` held fixed. Its mu is the parameter `along`."""

    whole: Problem

    def __init__(self, whole: Problem, along: str, at: Mapping[str, float]) -> None:
        self.whole = whole
        self.along = along
        self.at = at
        self.name = whole.name
        self.size = whole.size
        self.engine = whole.engine
        self.degree = whole.degree
        self.mu_powers = whole.mu_powers
        self.parameter_range = whole.parameters[along]

    def point(self, mu: float) -> dict[str, float]:
        """All parameters by name."""
        return {name: self.at.get(name, mu) for name in self.whole.parameters}

    def residual(self, u: Vector, mu: float) -> Vector:
        return self.whole.residual(u, *self.point(mu).values())

    def jacobian(self, u: Vector, mu: float) -> Sparse:
        return self.whole.jacobian(u, *self.point(mu).values())

    def guess(self, mu: float) -> Vector:
        return self.whole.guess(*self.point(mu).values())

    def other_guesses(self, mu: float) -> Sequence[Vector]:
        return self.whole.other_guesses(*self.point(mu).values())

    def outputs(self, u: Vector, mu: float) -> Outputs:
        return self.whole.outputs(u, *self.point(mu).values())

    def admissible(self, u: Vector, mu: float) -> bool:
        return self.whole.admissible(u, *self.point(mu).values())

    def lipschitz(self, u: Vector, mu: float, radius: float) -> float | None:
        return self.whole.lipschitz(u, *self.point(mu).values(), radius)

    def assembly_error(self, u: Vector, mu: float) -> Vector:
        return self.whole.assembly_error(u, *self.point(mu).values())

    def branch_names(self, outputs: Sequence[Outputs]) -> Sequence[str] | None:
        return self.whole.branch_names(outputs)

    @cached_property
    def product(self) -> Sparse:
        return self.whole.product

    @cached_property
    def mass(self) -> Sparse:
        return self.whole.mass

    def mass_at(self, mu: float) -> Sparse:
        return self.whole.mass_at(*self.point(mu).values())

    @cached_property
    def scale(self) -> float:
        return self.whole.scale

    @cached_property
    def blocks(self) -> Mapping[str, slice]:
        return self.whole.blocks

    @cached_property
    def lifting(self) -> Vector:
        return self.whole.lifting

    @property
    def quadratic_term(self) -> QuadraticTerm | None:
        return self.whole.quadratic_term

    def supremizer(self, mode: Vector) -> Vector | None:
        return self.whole.supremizer(mode)

    def factorise(self, jacobian: Sparse, order: Indices) -> LU:
        return self.whole.factorise(jacobian, order)

    def norms(self, u: Vector) -> dict[str, float]:
        return self.whole.norms(u)

    def fields(self, u: Vector) -> Variables:
        return self.whole.fields(u)

    def state(self, fields: Variables) -> Vector:
        return self.whole.state(fields)

    def geometry(self) -> Variables:
        return self.whole.geometry()

    @property
    def definition(self) -> str:
        return self.whole.definition
