"""Problems in several parameters, and the one-parameter slices that the algorithms work on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

from replicate.errors import InputError
from replicate.problem.base import Problem, QuadraticTerm
from replicate.problem.ranges import Restriction, ranges, whole
from replicate.problem.restated import Restated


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


class Slice(Restated, Restriction):
    """A problem with the parameters in `at` held fixed. Its mu is the parameter `along`.

    Its `split_terms` and `derived_bounds` are the original's, and so take all parameters.
    """

    def __init__(self, original: Problem, along: str, at: Mapping[str, float]) -> None:
        self.original = original
        self.along = along
        self.at = at
        self.parameter_range = original.parameters[along]
        self.parameter_defaults = {}

    def point(self, mu: float) -> dict[str, float]:
        """All parameters by name."""
        return {name: self.at.get(name, mu) for name in self.original.parameters}

    def parameter_terms(self, mu: float) -> None:
        """A slice is expanded in the `mu_powers` of its one parameter."""
        return

    @property
    def quadratic_terms(self) -> Sequence[QuadraticTerm]:
        """These go with `parameter_terms`."""
        return ()

    @cached_property
    def recipe(self) -> Callable[[], Problem]:
        return lambda: self

    def _original_point(self, mu: float) -> Sequence[float]:
        return list(self.point(mu).values())
