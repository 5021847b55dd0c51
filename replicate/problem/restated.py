"""A problem that stands for another one, and differs from it only where it says so."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from inspect import isfunction, signature
from math import isfinite
from typing import Any

from replicate.arrays import Sparse, Vector
from replicate.problem.base import Problem, is_replaced
from replicate.problem.jacobian.automatic import curvature
from replicate.problem.recall import recalled


class Restated(Problem):
    """Every member of `Problem` is that of the `original`, unless a subclass defines its own.

    The members are read off `Problem` itself, so one that is added there is never lost here.
    """

    original: Problem

    def residual(self, u: Vector, mu: float, *others: Any, **named: Any) -> Vector:
        if named:
            return self.original.residual(u, *self._original_point(mu), *others, **named)
        return recalled(self.original, u, *self._original_point(mu), *others)

    def _original_point(self, mu: Any) -> Sequence[Any]:
        """The parameters that the original takes in place of the first one of this problem."""
        return (mu,)

    def _is_replaced(self, member: str, base: type[Problem]) -> bool:
        is_forwarded = getattr(type(self), member) is getattr(Restated, member)
        if is_forwarded and member not in vars(self):
            return self.original._is_replaced(member, base)
        return True


class _Attribute:
    """That of the original. A value that is set on the restated problem takes its place."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, restated: Restated | None, owner: type) -> Any:
        return self if restated is None else getattr(restated.original, self._name)


def _method(name: str, place: int) -> Callable[..., Any]:
    """The original's method, which has `mu` at this place among its arguments."""

    def forwarded(self: Restated, *arguments: Any, **named: Any) -> Any:
        point = self._original_point(arguments[place])
        method = getattr(self.original, name)
        return method(*arguments[:place], *point, *arguments[place + 1 :], **named)

    return forwarded


def members() -> list[str]:
    """The names of all that `Problem` declares."""
    names = dict.fromkeys([*Problem.__annotations__, *vars(Problem)])
    return [name for name in names if not name.startswith(("__", "_abc_"))]


def _forward_members() -> None:
    for name in members():
        if name in vars(Restated):
            continue
        member = vars(Problem).get(name)
        arguments = list(signature(member).parameters)[1:] if isfunction(member) else []
        if "mu" in arguments:
            setattr(Restated, name, _method(name, arguments.index("mu")))
        else:
            setattr(Restated, name, _Attribute(name))


_forward_members()


def as_given(problem: Problem) -> Problem:
    """The user's own problem, beneath all that restate it."""
    while isinstance(problem, Restated):
        problem = problem.original
    return problem


def free_curvature(problem: Problem, u: Vector, mu: float, jacobian: Sparse) -> float | None:
    """|G''| where it costs no residual: for one unknown whose Jacobian is computed. Else None."""
    if problem.size > 1 or is_replaced(problem, "jacobian"):
        return None
    point: Sequence[float] = (mu,)
    while isinstance(problem, Restated):
        point = (*problem._original_point(point[0]), *point[1:])
        problem = problem.original
    found = curvature(problem, u, point, jacobian)
    return found if isfinite(found) else None
