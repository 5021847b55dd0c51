"""Telling the two versions of FEniCS apart."""

from __future__ import annotations

import re
import sys
from typing import Any

from replicate.errors import InputError
from replicate.fem.ufl.space import Space

OLDEST_DOLFINX = (0, 9)
"""Earlier versions have no `DirichletBC.set`."""
OLDEST_FOR_ORIENTED_DOFS = (0, 11)
"""With earlier versions, such a field gets wrong values at the nodes if its dofs depend on the
orientation of edges or faces."""


def space_of(u: Any) -> Space:
    """The space of a function of either version."""
    if _is_function_of("dolfinx.fem", u):
        _require_dolfinx(OLDEST_DOLFINX, "UFLProblem")
        from replicate.fem.ufl.dolfinx_space import DolfinxSpace

        space = DolfinxSpace(u)
        if any(field.space.element.needs_dof_transformations for field in space.fields):
            _require_dolfinx(OLDEST_FOR_ORIENTED_DOFS, "An element such as RT or N1curl")
        return space
    if _is_function_of("dolfin", u):
        from replicate.fem.ufl.dolfin_space import DolfinSpace

        return DolfinSpace(u)
    raise InputError(
        "UFLProblem needs u as one dolfinx.fem.Function or dolfin.Function. "
        "For several fields, give the function of a mixed element."
    )


def _require_dolfinx(oldest: tuple[int, int], subject: str) -> None:
    version = sys.modules["dolfinx"].__version__
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < oldest:
        needed = ".".join(map(str, oldest))
        raise InputError(f"{subject} needs DOLFINx {needed} or later, and this is {version}.")


def _is_function_of(module: str, u: Any) -> bool:
    """Whoever made u has imported its library, so none needs to be imported to find out."""
    return module in sys.modules and isinstance(u, sys.modules[module].Function)
