"""Checks of the arguments that describe a problem by its forms."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import skfem

from replicate.errors import InputError
from replicate.problem.ranges import Interval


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


def checked_outputs(outputs: Any) -> dict[str, Any]:
    """Functions or Functionals by name."""
    if not (isinstance(outputs, Mapping) and all(map(callable, outputs.values()))):
        raise InputError("`outputs` must map names to functions of all dofs, or to Functionals.")
    return dict(outputs)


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
