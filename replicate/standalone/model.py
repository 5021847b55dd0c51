"""The public face of a reduced model."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from sys import intern
from typing import TYPE_CHECKING, Any

import numpy as np

from replicate.arrays import Matrix
from replicate.errors import InputError
from replicate.problem.ranges import Interval
from replicate.rom.models.many_roots import Roots
from replicate.rom.online.finder import RootFinder
from replicate.standalone import file
from replicate.standalone.data import ModelData
from replicate.standalone.points import checked_points
from replicate.standalone.tables import PaddedTable, free_name, require_room
from replicate.store.files.folder import write_whole
from replicate.store.values import by_number

if TYPE_CHECKING:
    import xarray as xr

BATCH = 2**14
"""Points are taken so many at a time, so that the memory does not grow with their number."""


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=3)


class Model:
    """A reduced model that answers at many points at once.

    `Study.model` and `load_model` give one. Its points are a mapping from the names of parameters
    to numbers or arrays, such as a dict or a DataFrame. The arrays broadcast against each other,
    and each entry is one point.

    Attributes
    ----------
    name
        That of its problem.
    parameters
        By name, the range of each parameter that it was trained on.
    outputs
        The names of its outputs.
    """

    def __init__(
        self, data: ModelData, warn: Callable[[str], None], finder: RootFinder | None = None
    ) -> None:
        self._data = data
        self._warn = warn
        self._finder = finder or RootFinder(data.trained, data.names_on_line, data.admits)
        self._box = data.trained.box
        self.name = data.name
        self.parameters: Mapping[str, Interval] = dict(
            zip(data.parameters, self._box.intervals, strict=False)
        )
        self.outputs = [free_name(name, data.parameters, "_output") for name in data.outputs.names]

    def __repr__(self) -> str:
        spans = ", ".join(f"{name} in [{a:g}, {b:g}]" for name, (a, b) in self.parameters.items())
        return f"<Model of {self.name}: {spans}; outputs {', '.join(self.outputs) or 'none'}>"

    def predict(self, points: Any, *, gradients: bool = False, states: bool = False) -> xr.Dataset:
        """Give every root at each point.

        Parameters
        ----------
        points
            The values of every parameter, by name.
        gradients
            Whether to add each output's derivatives by the parameters, as ``OUTPUT_gradient``.
        states
            Whether to add the nodal values of each field.

        Returns
        -------
        xarray.Dataset
            By ``point``, it has the ``count`` of roots, and ``doubtful`` where one may be missing
            or the point is outside the box. By ``point`` and ``root``, padded with NaN, it has each
            output, the name of the ``branch``, and in ``unstable`` the number of growing modes,
            which is NaN where it is not clear.
        """
        data = self._data
        rows = checked_points(data, points, data.parameters)
        coordinates = self._coordinates(rows, list(self.parameters) if gradients else None)
        nodal = data.nodal() if states else None
        if nodal:
            require_room(len(rows), sum(values.size for _, values in nodal.origins.values()))
            taken = [*coordinates, *self.outputs]
            coordinates |= {free_name(n, taken, "_mesh"): x for n, x in nodal.geometry.items()}
        table = PaddedTable("root", len(rows))
        for batch in _batches(rows):
            found = self._finder.roots(batch, many=True)
            roots = found.roots[~self._finder.is_far(found.roots.states)]
            roots, names, outputs = self._in_order(roots)
            table.add_points(roots.owners, found.amiss | found.uncertain)
            table.add("branch", names)
            table.add("unstable", self._unstable(roots))
            for name, values in zip(self.outputs, outputs.T, strict=True):
                table.add(name, values)
            if gradients:
                for name, values in zip(self.outputs, self._gradients(roots), strict=True):
                    table.add(f"{name}_gradient", values, ["parameter"])
            for name, (axes, _) in nodal.origins.items() if nodal else ():
                own = free_name(name, [*coordinates, *self.outputs], "_field")
                table.add(own, nodal and nodal.field(name, roots.states), axes)
        return table.dataset(coordinates)

    def critical(self, points: Any = None, *, gradients: bool = False) -> xr.Dataset:
        """Give the folds and branch points along the first parameter, within its range.

        Parameters
        ----------
        points
            The values of the other parameters, by name. A model in one parameter needs none.
        gradients
            Whether to add how each moves with the others, as ``PARAMETER_gradient``.

        Returns
        -------
        xarray.Dataset
            By ``point``, it has the ``count`` of special points, and ``doubtful`` where one may be
            missing, of which it also warns. By ``point`` and ``special``, in rising order and
            padded with NaN, it has the first parameter, the ``kind`` and each output.
        """
        data = self._data
        first, *others = data.parameters
        given = checked_points(data, {} if points is None else points, others)
        rows = np.insert(given, 0, self._box.interval[0], axis=1)
        coordinates = self._coordinates(rows, list(self.parameters)[1:] if gradients else None)
        first = free_name(first, (), "_parameter")
        del coordinates[first]
        table = PaddedTable("special", len(rows))
        for batch in _batches(rows):
            special, doubtful = self._finder.special_points(batch, gradients)
            table.add_points(special.owners, doubtful)
            table.add(first, special.points[:, 0])
            table.add("kind", special.kinds)
            outputs = data.outputs(special.states, special.points)
            for name, values in zip(self.outputs, outputs.T, strict=True):
                table.add(name, values)
            if gradients:
                extents = self._box.extents(special.points)
                slopes = special.tangents[:, -1] * extents[:, :1] / extents[:, 1:]
                table.add(f"{first}_gradient", slopes, ["parameter"])
        result = table.dataset(coordinates)
        if result["doubtful"].any():
            count = int(result["doubtful"].sum())
            self._warn(
                f"A special point may be missing at {count} of {len(rows)} points, which "
                "`doubtful` marks. `diagram` settles it."
            )
        return result

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the model to a netCDF file, which `load_model` reads without problem or store.

        What needs the problem's code, such as an output that cannot be traced, is left out with a
        warning. A model that needs the mesh is refused.

        Parameters
        ----------
        path
            The file to write.

        Returns
        -------
        Path
            The file.
        """
        target = _checked_path(path)
        portable, losses = self._data.portable()
        write_whole(target, file.to_bytes(portable))
        for text in losses:
            self._warn(text)
        return target

    def _coordinates(self, rows: Matrix, varied: list[str] | None) -> dict[str, Any]:
        names = [free_name(name, (), "_parameter") for name in self._data.parameters]
        coordinates: dict[str, Any] = {n: ("point", x) for n, x in zip(names, rows.T, strict=True)}
        return coordinates if varied is None else coordinates | {"parameter": varied}

    def _in_order(self, roots: Roots) -> tuple[Roots, Any, Matrix]:
        """The roots of each point in the order of their names, with those and their outputs."""
        data = self._data
        outputs = data.outputs(roots.states, roots.points)
        counts = np.bincount(roots.owners)
        firsts = np.cumsum(counts) - counts
        order = np.arange(len(roots))
        names = np.empty(len(roots), dtype=object)
        names.fill("branch-0")  # An assignment would make a string for each root.
        is_plain = data.naming.by_outputs and not data.naming.own
        for owner in np.flatnonzero(counts > int(is_plain)).tolist():
            own = slice(firsts[owner], firsts[owner] + counts[owner])
            found = data.names(roots.branches[own].tolist(), outputs[own], roots.states[own])
            places = sorted(range(len(found)), key=lambda k: _sort_key(found[k]))
            names[own] = [intern(found[k]) for k in places]  # A million copies would add up.
            order[own] = order[own][places]
        return roots[order], names, outputs[order]

    def _unstable(self, roots: Roots) -> Matrix:
        modes = self._data.modes
        if modes is None:
            return np.full(len(roots), np.nan)
        if np.isnan(roots.signs).any():
            roots = replace(roots, signs=self._finder.equations.corrected(roots).signs)
        is_inside = (self._box.nearest(roots.points) == roots.points).all(axis=1)
        return np.where(is_inside, modes.at(self._data.trained, roots), np.nan)

    def _gradients(self, roots: Roots) -> Matrix:
        """By output, root and parameter: central differences along each root's tangents."""
        equations = self._finder.equations
        count = len(self.parameters)
        tangents = equations.tangents(roots)
        settings, steps = equations.differences(roots.points, count)
        extents = self._box.extents(roots.points)
        gradients = np.empty((len(self.outputs), len(roots), count))
        for k in range(count):
            ends = []
            for points in settings[:, k]:
                shares = (points[:, k] - roots.points[:, k]) / extents[:, k]
                states = roots.states + shares[:, None] * tangents[..., k]
                ends.append(self._data.outputs(states, points))
            gradients[..., k] = (ends[0] - ends[1]).T / (steps[k] * extents[:, k])
        return gradients


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a saved model. It needs neither the problem's code nor a store.

    Parameters
    ----------
    path
        A file that `Model.save` or ``export --model`` has written, in this or an earlier release.

    Returns
    -------
    Model
        It repeats the warnings of its training, if there were any.
    """
    data = file.read(_checked_path(path))
    for text in data.warnings:
        _warn(text)
    return Model(data, _warn)


_sort_key = lru_cache(by_number)


def _checked_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A model needs a file name such as 'model.nc', not {path!r}.")
    return Path(path).expanduser()


def _batches(rows: Matrix) -> Iterator[Matrix]:
    """There is one even without any rows, so that an empty result has all its variables."""
    return (rows[start : start + BATCH] for start in range(0, max(1, len(rows)), BATCH))
