"""The fields of many solutions as a few modes, which the page adds up for each solution."""

from __future__ import annotations

from base64 import b64encode
from typing import Any

import numpy as np
from matplotlib import colormaps
from numpy.typing import NDArray

from replicate.arrays import Matrix, Variables, Vector
from replicate.linalg.inner_product import gram_schmidt
from replicate.plots.maps import colour_scale
from replicate.plots.style import limits
from replicate.plots.views import Curves, Maps, repeats_a_field, views

NEW = 1e-8
"""A field adds a mode if more than this share of its norm lies outside the earlier ones."""
CURVE_ERROR = 1e-5
MAP_ERROR = 1e-3
"""Modes are left out while no value changes by more than this share of the field's largest. A
curve's values can be read by hovering over it, while a map has only 256 shades."""


class FieldBasis:
    """Orthonormal modes of one field, which grow by Gram-Schmidt as solutions are added.

    The solutions of a reduced model span few dimensions, so they need never be held all at once.
    """

    def __init__(self, dimensions: tuple[str, ...], example: NDArray[Any]) -> None:
        self._dimensions = dimensions
        self._shape = example.shape
        self._type = complex if example.dtype.kind == "c" else float
        self._is_missing = np.zeros(len(self._flat(example)), dtype=bool)
        self._modes = np.zeros((0, len(self._is_missing)))
        self._weights: list[Vector] = []

    def add(self, values: NDArray[Any]) -> None:
        field = self._flat(values)
        self._is_missing |= ~np.isfinite(field)
        field[~np.isfinite(field)] = 0.0
        weights, rest = gram_schmidt(field, self._modes, self._modes.dot)
        length = np.linalg.norm(rest)
        if length > NEW * np.linalg.norm(field):
            self._modes = np.vstack([self._modes, rest / length])
            weights = np.append(weights, length)
        self._weights.append(weights)

    def principal(self) -> tuple[Matrix, list[tuple[tuple[str, ...], NDArray[Any]]]]:
        """The weights of each solution, and the modes, the most important first."""
        modes = self._modes if len(self._modes) else np.zeros((1, len(self._is_missing)))
        weights = np.array([np.pad(w, (0, len(modes) - len(w))) for w in self._weights])
        left, sizes, right = np.linalg.svd(weights, full_matrices=False)
        modes = (sizes[:, None] * right) @ modes
        modes[0, self._is_missing] = np.nan
        shaped = [(self._dimensions, m.view(self._type).reshape(self._shape)) for m in modes]
        return left, shaped

    def _flat(self, values: NDArray[Any]) -> Vector:
        return np.array(values, dtype=self._type).ravel().view(float)


class FieldModes:
    """Collects the fields of solutions, and describes them to the page."""

    def __init__(self, geometry: Variables) -> None:
        self._geometry = geometry
        self._spans: dict[str, FieldBasis] = {}

    def add(self, fields: Variables) -> None:
        for name, (dimensions, values) in fields.items():
            array = np.asarray(values)
            if array.dtype.kind in "biufc" and array.size and not repeats_a_field(name, fields):
                if name not in self._spans:
                    self._spans[name] = FieldBasis(tuple(dimensions), array)
                self._spans[name].add(array)

    def described(self) -> dict[str, Any]:
        """The `curves`, the `maps`, and the `meshes` that the maps share."""
        curves = []
        maps = []
        meshes: list[dict[str, Any]] = []
        for name, span in self._spans.items():
            weights, modes = span.principal()
            # A view is linear in its field, so the views of the modes add up as the modes do.
            for view in views(self._geometry, [{name: mode} for mode in modes]):
                if isinstance(view, Curves):
                    curves.append(_curves(view, weights))
                    continue
                mesh = _mesh(view)
                if mesh not in meshes:
                    meshes.append(mesh)
                maps.append(_maps(view, weights) | {"mesh": meshes.index(mesh)})
        return {"curves": curves, "maps": maps, "meshes": meshes}


def _curves(view: Curves, weights: Matrix) -> dict[str, Any]:
    extremes = _extremes(view.values, weights)
    return {
        "name": view.name,
        "axis": view.axis,
        "x": view.x.tolist(),
        "range": limits(extremes),
        **_expansion(view.values, weights, CURVE_ERROR * np.abs(extremes).max()),
    }


def _maps(view: Maps, weights: Matrix) -> dict[str, Any]:
    extremes = _extremes(view.values, weights)
    low, high, colours = colour_scale(extremes, view.is_vector)
    return {
        "name": f"|{view.name}|" if view.is_vector else view.name,
        "plane": view.plane,
        "components": view.values.shape[2] if view.is_vector else 1,
        "isVector": view.is_vector,
        "byCell": view.by_cell,
        "range": [low, high],
        "shades": colormaps[colours](np.linspace(0, 1, 256), bytes=True)[:, :3].tolist(),
        **_expansion(view.values, weights, MAP_ERROR * np.abs(extremes).max()),
    }


def _mesh(view: Maps) -> dict[str, Any]:
    """Points in the unit square, with y downwards as on a screen. Scattered ones have no cells."""
    low = view.points.min(axis=0)
    extent = np.ptp(view.points, axis=0)
    x, y = ((view.points - low) / np.where(extent > 0, extent, 1.0)).T
    triangles = view.pieces.simplices if view.pieces else np.zeros((0, 3))
    return {
        "axes": view.axes,
        "low": low.tolist(),
        "extent": extent.tolist(),
        "points": _packed(np.column_stack([x, 1 - y]), "<f4"),
        "triangles": _packed(triangles, "<u4"),
    }


def _extremes(modes: NDArray[Any], weights: Matrix) -> Matrix:
    """The least and the largest value in each solution; of a vector, those of its length."""
    extremes = []
    for row in weights:
        values = np.tensordot(row, modes, 1)
        values = np.linalg.norm(values, axis=1) if values.ndim == 2 else values
        finite = values[np.isfinite(values)]
        extremes.append([finite.min(), finite.max()] if finite.size else [0.0, 0.0])
    return np.array(extremes)


def _expansion(modes: NDArray[Any], weights: Matrix, error: float) -> dict[str, Any]:
    """The leading modes with their weights: enough to keep every value within `error`."""
    modes = modes.reshape(len(modes), -1)
    effects = np.abs(weights) * np.abs(np.nan_to_num(modes)).max(axis=1)
    tails = np.cumsum(effects[:, ::-1], axis=1).max(axis=0)
    rank = max(int(np.count_nonzero(tails > error)), 1)
    # Single precision has too small a range for some units, so the unit is kept apart.
    unit = float(np.abs(np.nan_to_num(modes)).max()) or 1.0
    return {
        "rank": rank,
        "unit": unit,
        "modes": _packed(modes[:rank] / unit, "<f4"),
        "weights": _packed(weights[:, :rank], "<f4"),
    }


def _packed(values: NDArray[Any], dtype: str) -> str:
    return b64encode(np.ascontiguousarray(values, dtype=dtype).tobytes()).decode()
