"""The points that a user asks a model about, checked."""

from __future__ import annotations

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.errors import InputError
from replicate.limits import MOST_SCATTERED_POINTS
from replicate.standalone.data import ModelData

SAME_VALUE = 1e-11
"""A value that agrees with a held one to this share is that one, to the digits of the store."""


def checked_points(data: ModelData, points: Any, wanted: Sequence[str]) -> Matrix:
    """A row for each point, and a column for each of the `wanted` parameters."""
    if not hasattr(points, "keys"):
        example = ", ".join(f'"{name}": ...' for name in wanted)
        raise InputError(
            f"The points must map names to values, as {{{example}}} or a DataFrame does, "
            f"and not be a {type(points).__name__}."
        )
    count = len(data.trained.box.intervals)
    held = dict(zip(data.parameters[count:], data.trained.held, strict=True))
    given = {name: _numbers(name, points[name]) for name in _known_names(data, points, wanted)}
    for name in given.keys() & held.keys():
        if not np.allclose(given[name], held[name], SAME_VALUE, 0.0):
            raise InputError(
                f"This model was trained at {name} = {held[name]:g} only. To vary {name}, "
                "reduce the problem without setting it."
            )
    values: dict[str, Any] = {**data.defaults, **held, **given}
    missing = [name for name in wanted if name not in values]
    if missing:
        raise InputError(f"The points lack {', '.join(missing)}. They need {', '.join(wanted)}.")
    try:
        shape = np.broadcast_shapes(*(array.shape for array in given.values()))
    except ValueError as error:
        shapes = ", ".join(f"{name} has {array.shape}" for name, array in given.items())
        raise InputError(
            f"Each entry is one point, so the arrays' shapes must broadcast, but {shapes}."
        ) from error
    if prod(shape) > MOST_SCATTERED_POINTS:
        raise InputError(
            f"One request takes at most {MOST_SCATTERED_POINTS:,} points, not {prod(shape):,}. "
            "Ask in several parts."
        )
    columns = np.empty((*shape, len(wanted)))
    for k, name in enumerate(wanted):
        columns[..., k] = values[name]
    return columns.reshape(prod(shape), len(wanted))


def _known_names(data: ModelData, points: Any, wanted: Sequence[str]) -> list[str]:
    names = list(points.keys())
    for name in names:
        if name not in data.parameters:
            raise InputError(
                f"{data.name} has no parameter {name!r}. It has {', '.join(data.parameters)}."
            )
        if name not in wanted:
            raise InputError(f"{name} is the parameter that is sought, so it cannot be given.")
        if names.count(name) > 1:
            raise InputError(f"The points have {name} twice.")
    return names


def _numbers(name: str, values: Any) -> Vector:
    if np.ma.is_masked(values):
        raise InputError(f"Some values of {name} are masked. Leave those points out.")
    try:
        array = np.asarray(values)
        is_real = array.dtype.kind in "iufO"
        array = np.asarray(array, dtype=float) if is_real else array
    except (TypeError, ValueError):
        is_real = False
    if not is_real:
        raise InputError(f"The values of {name} must be real numbers, in an array of one shape.")
    bad = np.flatnonzero(~np.isfinite(array))
    if len(bad):
        raise InputError(f"{name} must be finite, but its entry {bad[0]} is {array.flat[bad[0]]}.")
    return array
