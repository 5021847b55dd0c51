"""Compiling with Numba. It takes a while to import, so only work on large matrices comes here."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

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


def _row_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


def _load(context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_address(context, builder, signature, arguments), align=8)

    return _lanes(array, numba.intp), generate


def _store(context: Any, array: Any, row: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_address(context, builder, signature, arguments), align=8)

    return numba.void(array, numba.intp, lanes), generate


def _less(context: Any, lanes: Any, factor: Any, other: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        factors = _VECTOR(ir.Undefined)
        for lane in range(LANES):
            factors = builder.insert_element(factors, arguments[1], cgutils.int32_t(lane))
        product = builder.fmul(factors, arguments[2], flags=["contract"])
        return builder.fsub(arguments[0], product, flags=["contract"])

    return _lanes(lanes, numba.float64, other), generate


def _zeros(context: Any) -> Any:
    return _lanes(), lambda *arguments: _VECTOR([0.0] * LANES)


load: Callable[[Any, int], Any] = intrinsic(_load)
"""A row of a contiguous array with `LANES` columns."""
store: Callable[[Any, int, Any], None] = intrinsic(_store)
"""Replace such a row."""
zeros: Callable[[], Any] = intrinsic(_zeros)
"""Such a row of zeros."""
less: Callable[[Any, float, Any], Any] = intrinsic(_less)
"""`less(a, factor, b)` is a - factor b, for two such rows."""
