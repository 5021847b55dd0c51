"""Calling plain Python code with symbols, to learn what it computes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from types import FunctionType, MethodType
from typing import Any

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.symbolic.expressions import PARAMETER, Node, node
from replicate.symbolic.programs import Program
from replicate.symbolic.tensors import tensor

AGREEMENT = 1e-10
"""A function and its expression differ by round-off only: by less than this share of its size."""


def plain_number(item: Any = 0.0) -> Any:
    """`float(item)`, except that a symbol stays what it is."""
    return float(item) if isinstance(item, int | float | str | np.number) else item


class _PassingFloat(float):
    """`plain_number` as a class, since `float` is also given as a `dtype`."""

    def __new__(cls, item: Any = 0.0) -> Any:
        return plain_number(item)


def passing_floats(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of a function in whose own lines `float(x)`, which changes no number, lets x pass."""
    if isinstance(function, MethodType):
        return MethodType(passing_floats(function.__func__), function.__self__)
    if not isinstance(function, FunctionType) or "float" in function.__globals__:
        return function
    names = function.__globals__ | {"float": _PassingFloat}
    copy = FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


class Terms:
    """Some functions of the parameters alone, such as the factors of a model's matrices."""

    def __init__(
        self, function: Callable[[Sequence[Any]], Any], samples: Sequence[Sequence[float]]
    ) -> None:
        """`function` takes the list of all parameters. Its trace is checked at the `samples`."""
        self._function = function
        self._samples = np.array(samples)

    @classmethod
    def of_program(cls, program: Program) -> Terms:
        terms = cls(lambda point: program(*np.asarray(point, dtype=float)), ())
        terms.program = program
        return terms

    def at(self, point: Sequence[float]) -> Vector:
        return np.asarray(self._function(point), dtype=float)

    def __call__(self, points: Matrix) -> Matrix:
        """Their values along the last axis, on which `points` has the parameters."""
        if self.program is None:
            rows = [self.at(point) for point in points.reshape(-1, points.shape[-1]).tolist()]
            return np.reshape(rows, (*points.shape[:-1], -1))
        return _evaluated(self.program, points)

    @cached_property
    def program(self) -> Program | None:
        """None if the function does anything to a parameter that only a number allows."""
        symbols = [Node(kind=PARAMETER) for _ in self._samples.T]
        try:
            expressions = [node(term) for term in self._function([*map(tensor, symbols)])]
        except Exception:  # A user's code may refuse a symbol in any way.
            return None
        program = Program.of(symbols, expressions)
        plain = np.array([self.at(point) for point in self._samples.tolist()])
        miss = np.abs(_evaluated(program, self._samples) - plain)
        return program if (miss <= AGREEMENT * np.abs(plain).max(axis=0)).all() else None


def _evaluated(program: Program, points: Matrix) -> Matrix:
    values = np.empty((*points.shape[:-1], len(program.results)))
    for k, column in enumerate(program(*np.moveaxis(points, -1, 0))):
        values[..., k] = column
    return values
