"""Settings for the processes that this package starts. A user's own process is left alone."""

from __future__ import annotations

import ctypes
import os
import platform

THREADS = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
"""Parallel work is done by processes, and BLAS threads would only compete with them."""

# glibc hands large blocks back to the system at once, so that each factorisation spends a quarter
# of its time faulting pages in again. Each entry is a variable, its `mallopt` number, and a value.
_MALLOC = (
    ("MALLOC_TRIM_THRESHOLD_", -1, 2**29),
    ("MALLOC_MMAP_MAX_", -4, 0),
    ("MALLOC_ARENA_MAX", -8, 1),
)
WORKER_ENVIRONMENT = THREADS | {name: str(value) for name, _, value in _MALLOC}


def tune_this_process() -> None:
    """Call this before NumPy is imported. What the user has set in the environment stays."""
    for name, value in THREADS.items():
        os.environ.setdefault(name, value)
    if platform.libc_ver()[0] == "glibc":
        for name, number, setting in _MALLOC:
            if name not in os.environ:
                ctypes.CDLL(None).mallopt(number, setting)


def suit_size(unknowns: int) -> None:
    """For a large problem, let glibc return large blocks again: keeping them costs gigabytes."""
    if unknowns > 150_000 and platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(-4, 65536)
