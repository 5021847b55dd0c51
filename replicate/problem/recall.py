"""The residuals of a small problem, remembered while a computation lasts.

Newton's method, its Jacobian and the stability of its root all ask for G at the same states. With
few unknowns, G may well integrate an equation or call a simulation, and then little else counts.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from replicate.arrays import Vector
from replicate.problem.ranges import AnyProblem

MOST_UNKNOWNS = 2
"""With more, few residuals are repeats, and looking each up slows a cheap problem by a tenth."""
MOST_RESIDUALS = 20_000
"""The oldest are forgotten beyond this number, which takes about 10 MB."""

_memory: ContextVar[OrderedDict[object, Vector] | None] = ContextVar("residuals", default=None)


@contextmanager
def remembering() -> Iterator[None]:
    """No problem may change during this block. Afterwards all is forgotten, so that one may."""
    outer = _memory.get()
    token = _memory.set(OrderedDict() if outer is None else outer)
    try:
        yield
    finally:
        _memory.reset(token)


def recalled(problem: AnyProblem, u: Vector, *point: Any) -> Vector:
    """`problem.residual`, which is called only once for the same numbers while `remembering`."""
    memory = _memory.get()
    if memory is None or problem.size > MOST_UNKNOWNS or not _are_numbers(u, point):
        return problem.residual(u, *point)  # type: ignore[no-any-return]
    key = problem, u.dtype.char, u.tobytes(), point
    if key not in memory:
        memory[key] = np.array(problem.residual(u, *point))  # It may be the user's buffer.
        if len(memory) > MOST_RESIDUALS:
            memory.popitem(last=False)
    return memory[key].copy()


def _are_numbers(u: Any, point: tuple[Any, ...]) -> bool:
    """A residual is also called with symbols."""
    is_state = type(u) is np.ndarray and u.ndim == 1 and u.dtype.kind in "fc"
    return is_state and all(isinstance(value, float) for value in point)
