"""Compiling with Numba. It takes a while to import, so only work on large matrices comes here."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from pickle import UnpicklingError
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir  # type: ignore[import-untyped]
from numba.core import cgutils
from numba.extending import intrinsic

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
