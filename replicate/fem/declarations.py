"""Checks of the arguments that describe a problem by its forms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np
import skfem

from replicate.errors import InputError
from replicate.fem.bases import mended
from replicate.problem.ranges import Interval

RESERVED = ("x", "y", "z", "h", "n", "cells", "node", "mode", "mu", "branch", "component")
"""Names that `w` or an exported file has for something else than a field."""


def declared_parameters(
    parameters: Mapping[str, Interval] | None, parameter_range: Interval | None
) -> dict[str, Interval]:
    """The ranges by name, from whichever of the two arguments was given."""
    declared: Any = {"mu": parameter_range} if parameters is None else parameters
    try:
        ends = np.array([*declared.values()], dtype=float)
    except (AttributeError, TypeError, ValueError):
        ends = np.zeros(0)
    both = parameters is not None and parameter_range is not None
    if both or ends.shape[1:] != (2,) or not np.isfinite(ends).all():
        raise InputError(
            "Give either `parameters`, such as {'load': (1.0, 7.0)}, or `parameter_range`."
        )
    return dict(declared)


def checked_scalars(scalars: Any, parameters: Mapping[str, Interval]) -> dict[str, float]:
    """The guess of each unknown number, by name."""
    if not isinstance(scalars, Mapping) or not all(
        isinstance(name, str) and isinstance(guess, Real) and isfinite(guess)
        for name, guess in scalars.items()
    ):
        raise InputError(
            "`scalars` must map the name of each unknown number to its guess, as {'p': 1.0} does."
        )
    taken = scalars.keys() & {*RESERVED, *parameters}
    if taken:
        raise InputError(
            f"`scalars` cannot have the name {min(taken)!r}: no parameter's, and none of "
            f"{', '.join(RESERVED)}."
        )
    return {name: float(guess) for name, guess in scalars.items()}


def checked_outputs(outputs: Any, basis: Any) -> dict[str, Any]:
    """By name: functions, Functionals, and pairs of a Functional and the basis of its integral."""
    complaint = InputError(
        "`outputs` must map names to functions of all dofs, or to Functionals, or to pairs of a "
        "Functional and a basis with the same dofs, such as (flux, basis.boundary('left'))."
    )
    if not isinstance(outputs, Mapping):
        raise complaint
    checked = {}
    for name, output in outputs.items():
        match output:
            case [skfem.Functional() as functional, part] if _has_the_dofs(part, basis):
                checked[name] = functional, mended(part)
            case _ if callable(output):
                checked[name] = output
            case _:
                raise complaint
    return checked


def _has_the_dofs(part: Any, basis: Any) -> bool:
    return isinstance(part, skfem.CellBasis | skfem.FacetBasis) and part.N == basis.N


def checked_bases(basis: Any, boundary: Any) -> list[tuple[Any, Any]]:
    """The pairs of a form and its basis in `boundary`, if all bases fit together."""
    if not isinstance(basis, skfem.CellBasis):
        raise InputError(
            "FormProblem needs a skfem.Basis(mesh, element). For several fields multiply their "
            "elements, as in ElementVector(ElementTriP2()) * ElementTriP1()."
        )
    pairs = (
        [boundary]
        if isinstance(boundary, tuple) and boundary and callable(boundary[0])
        else boundary
    )
    for pair in pairs if isinstance(pairs, Sequence) else [None]:
        if not (
            isinstance(pair, Sequence) and len(pair) == 2 and getattr(pair[1], "N", 0) == basis.N
        ):
            raise InputError(
                "`boundary` must list pairs of a form and a basis with the same dofs, such as "
                "[(form, basis.boundary('left'))]."
            )
    return [(getattr(form, "form", form), part) for form, part in pairs]


def checked_function(admissible: Any) -> Any:
    """The argument `admissible`, which is called as an output is."""
    if not callable(admissible):
        raise InputError(
            f"`admissible` must be a function that gives True or False, not {admissible!r}."
        )
    return admissible
