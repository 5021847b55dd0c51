"""The fields that a picture is asked to show."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from replicate.arrays import Variables
from replicate.errors import InputError

Choice = str | Sequence[str] | Mapping[str, Callable[[dict[str, Any]], Any]]
"""Names of fields, or by name the functions that derive new ones from the values of all."""


def chosen(fields: Variables, choice: Choice) -> Variables:
    """The fields of one solution that a choice names or derives."""
    named = {name.removesuffix("_field"): field for name, field in fields.items()} | fields
    if isinstance(choice, Mapping):
        return {name: _derived(name, function, named) for name, function in choice.items()}
    names = [choice] if isinstance(choice, str) or not isinstance(choice, Sequence) else choice
    for name in names:
        if not isinstance(name, str) or name not in named:
            raise InputError(f"There is no field {name!r} to draw. Choose {', '.join(fields)}.")
    return {name: named[name] for name in names}


def _derived(name: str, function: Any, fields: Variables) -> tuple[tuple[str, ...], Any]:
    """It has the dimensions of the first field that begins with its shape."""
    try:
        values = np.asarray(function({key: array for key, (_, array) in fields.items()}))
    except Exception as error:
        raise InputError(
            f"The field {name!r} must be a function of a dict with {', '.join(fields)}. "
            f"It raised {error!r}."
        ) from error
    for dims, array in fields.values():
        if values.ndim and np.shape(array)[: values.ndim] == values.shape:
            return tuple(dims[: values.ndim]), values
    raise InputError(f"The field {name!r} has the shape {values.shape}, which no other field has.")
