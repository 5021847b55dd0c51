"""Telling the two versions of FEniCS apart."""

from __future__ import annotations

import re
import sys
from typing import Any

from replicate.errors import InputError
from replicate.fem.ufl.space import Space

OLDEST_DOLFINX = (0, 9)
"""Earlier versions have no `DirichletBC.set`."""


def space_of(u: Any) -> Space:
    """The space of a function of either version."""
    if _is_function_of("dolfinx.fem", u):
        _require_recent(sys.modules["dolfinx"].__version__)
        from replicate.fem.ufl.dolfinx_space import DolfinxSpace

        return DolfinxSpace(u)
    if _is_function_of("dolfin", u):
        from replicate.fem.ufl.dolfin_space import DolfinSpace

        return DolfinSpace(u)
    raise InputError(
        "UFLProblem needs u as one dolfinx.fem.Function or dolfin.Function. "
        "For several fields, give the function of a mixed element."
    )


def _require_recent(version: str) -> None:
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < OLDEST_DOLFINX:
        oldest = ".".join(map(str, OLDEST_DOLFINX))
        raise InputError(f"UFLProblem needs DOLFINx {oldest} or later, and this is {version}.")


def _is_function_of(module: str, u: Any) -> bool:
    """Whoever made u has imported its library, so none needs to be imported to find out."""
    return module in sys.modules and isinstance(u, sys.modules[module].Function)
