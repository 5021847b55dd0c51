"""Compiling with Numba. It takes a while to import, so only work on large matrices comes here."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import wraps
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from replicate.arrays import Matrix

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. Infinities and NaNs keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy", "nogil": True}

if numba.config.DISABLE_JIT:
    raise ImportError("Numba is switched off.")

unsigned: Callable[[Any], int] = numba.uint64
"""An index that needs no test for a negative value, which would keep its loop from vectorising."""


def compiled(function: F) -> F:
    """Compile at the first call. The code is cached, if there is a folder that can be written."""
    uncached = numba.njit(**_OPTIONS)(function)
    try:
        current = numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        current = uncached

    @wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal current
        try:
            return current(*arguments)
        except (OSError, EOFError, UnpicklingError):  # The disk is full, or the cache is damaged.
            current = uncached
            return current(*arguments)

    return cast(F, call)


def inlined(function: F) -> F:
    """A part of compiled functions. It belongs in their file, since the cache watches no other."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def _prefetch(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *3 * [cgutils.int32_t]])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 3, 1))])  # To read, to keep, data.

    return numba.void(array, numba.intp), generate


prefetch: Callable[[Any, int], None] = intrinsic(_prefetch)
"""Start loading an element into the processor's cache. An index out of range does no harm."""

LANES = 8
"""So many numbers fill a line of the cache, and the widest of the processor's registers."""
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(numba.types.Type):  # type: ignore[misc]
    """`LANES` numbers that are treated as one. Numba would not vectorise so short a loop."""


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes: Any = _LanesType("lanes")


def _as_lanes(context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.bitcast(data, _VECTOR.as_pointer())

    return numba.types.CPointer(_lanes)(array), generate


as_lanes: Callable[[Any], Any] = intrinsic(_as_lanes)
"""The rows of an array from `lane_rows`, to compute with as if each were one number.

This is a bare pointer, so the caller must keep the array.
"""


def lane_rows(count: int) -> Matrix:
    """Rows of `LANES` zeros, each of which starts a line of the cache."""
    room = np.zeros((count + 1) * LANES)
    skipped = -(room.ctypes.data // room.itemsize) % LANES
    return room[skipped : skipped + count * LANES].reshape(count, LANES)


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    """Let some operators take lanes on the left, and lanes or a number on the right."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = arguments
        if signature.args[1] != _lanes:
            number = context.cast(builder, right, signature.args[1], numba.float64)
            right = _VECTOR(ir.Undefined)
            for lane in range(LANES):
                right = builder.insert_element(right, number, cgutils.int32_t(lane))
        return getattr(builder, instruction)(left, right, flags=["contract"])

    def typer(left: Any, right: Any) -> Any:
        return _lanes if left == _lanes else None

    for own in operators:
        type_callable(own)(lambda context: typer)
        lower_builtin(own, _LanesType, numba.types.Any)(generate)


_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
_define("fdiv", operator.truediv, operator.itruediv)
