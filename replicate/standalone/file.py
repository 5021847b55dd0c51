"""A model as one netCDF file, which holds data and no code. docs/model-file.md has the format."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from replicate.arrays import Variables
from replicate.branches.continuation.deflated import Seed
from replicate.errors import InputError
from replicate.problem.box import Others
from replicate.rom.online.reduced_branches import ReducedBranch
from replicate.rom.online.trained import TrainedLine, TrainedModel
from replicate.standalone.data import ModelData, NodalBasis
from replicate.standalone.description import Description, described, from_description
from replicate.store.files import netcdf
from replicate.version import __version__

FORMAT = 1
"""Raise it when a release writes what earlier ones would misread. Every format stays readable."""
MARK = "replicate_model_format"


def to_bytes(data: ModelData) -> bytes:
    """The file of a `portable` model."""
    description, arrays = described(data)
    lines, line_arrays = _described_lines(data.trained)
    nodal = data.nodal()
    arrays |= data.trained.model.variables() | line_arrays
    arrays |= {f"basis_{name}": item for name, item in nodal.vectors.items()}
    arrays |= {f"mesh_{name}": item for name, item in nodal.geometry.items()}
    text = json.dumps({**description, "lines": lines})
    attributes = {
        MARK: FORMAT,
        "replicate_version": __version__,
        "description": text,
        "checksum": _checksum(text, arrays),
    }
    return netcdf.encode(arrays, attributes=attributes)


def read(path: Path) -> ModelData:
    """The model in a file, or an `InputError` that says why there is none."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the model {path}: {error.strerror}.") from error
    if MARK.encode() not in content:
        raise InputError(
            f"{path} is not a saved model. `export --model` and `Study.model().save` write one."
        )
    damaged = InputError(f"{path} is damaged, or another program has rewritten it. Save it again.")
    try:
        own_format = int(netcdf.attributes(content, [MARK])[MARK])
        if own_format <= FORMAT:
            attributes = netcdf.attributes(content, ["description", "checksum"])
            arrays = netcdf.by_position(content)(0)
    except Exception as error:  # A damaged header can make the reader fail in any way.
        raise damaged from error
    if own_format > FORMAT:
        raise InputError(
            f"{path} is a model of format {own_format}, and this release reads up to "
            f"{FORMAT}. Upgrade the package."
        )
    if attributes["checksum"] != _checksum(attributes["description"], arrays):
        raise damaged
    description = json.loads(attributes["description"])
    nodal = NodalBasis(_starting_with("basis_", arrays), _starting_with("mesh_", arrays))
    return from_description(description, arrays, _lines(description, arrays), lambda: nodal)


def _checksum(text: str, arrays: Variables) -> str:
    content = hashlib.sha256(text.encode())
    for name, (dimensions, values) in arrays.items():
        content.update(json.dumps([name, dimensions, values.shape, values.dtype.name]).encode())
        content.update(np.ascontiguousarray(values, dtype="<f8").tobytes())
    return content.hexdigest()


def _starting_with(prefix: str, arrays: Variables) -> Variables:
    return {n.removeprefix(prefix): item for n, item in arrays.items() if n.startswith(prefix)}


def _described_lines(trained: TrainedModel) -> tuple[list[Any], Variables]:
    """The states follow each other in one array, in the order in which the lines list them."""
    lines = [
        {
            "at": at,
            "complete": line.complete,
            "roots": [[mu, [seed.branch for seed in seeds]] for mu, seeds in line.roots.items()],
            "branches": [
                {"values": list(branch.values), "continuum": branch.on_continuum}
                for branch in line.branches.values()
            ],
        }
        for at, line in trained.lines.items()
    ]
    return lines, {"states": (("state", "mode"), trained.states)}


def _lines(description: Description, arrays: Variables) -> Mapping[Others, TrainedLine]:
    states = iter(arrays["states"][1])
    lines = {}
    for line in description["lines"]:
        roots = {mu: [Seed(mu, next(states), k) for k in numbers] for mu, numbers in line["roots"]}
        branches = {}
        for number, branch in enumerate(line["branches"]):
            rows = np.array([next(states) for _ in branch["values"]])
            branches[number] = ReducedBranch(branch["values"], rows, None, branch["continuum"])
        lines[tuple(line["at"])] = TrainedLine(roots, line["complete"], branches)
    return lines
