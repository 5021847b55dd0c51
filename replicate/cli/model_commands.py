"""What `predict` and `export` do with a model that stands alone, and with a file of points."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from replicate.cli.output import note, parse_mu, print_rows
from replicate.errors import InputError, NotStoredError, ReplicateError
from replicate.limits import require_few_points
from replicate.words import counted

if TYPE_CHECKING:
    from replicate.standalone.model import Model

DELIMITERS = ",;\t"
"""Spreadsheets part cells by one of these, according to their language."""


def warn(text: str) -> None:
    note(f"Warning: {text}")


def is_model_file(name: str) -> bool:
    """Whether the argument of `predict` names a saved model, and not a problem."""
    return ".py:" not in name.lower() and Path(name).suffix.lower() not in ("", ".py")


def saved_model(name: str) -> Model:
    from replicate.standalone import file
    from replicate.standalone.model import Model

    data = file.read(Path(name).expanduser())
    for text in data.warnings:
        warn(text)
    return Model(data, warn)


def read_points(path: Path) -> dict[str, list[float]]:
    """The columns of a CSV file by their headers."""
    try:
        lines = path.expanduser().read_text(encoding="utf-8-sig").splitlines()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as CSV UTF-8.") from error
    header = next((line for line in lines if line.strip()), "")
    # With a single column, a comma in a row can only be a decimal one.
    delimiter = next((mark for mark in DELIMITERS if mark in header), ";")
    try:
        cells = ([cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter))
        rows = [(number, row) for number, row in enumerate(cells, 1) if any(row)]
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}.") from error
    if len(rows) < 2:
        raise InputError(
            f"{path} needs a header of parameter names, and then a row for each point."
        )
    require_few_points([len(rows) - 1])
    (_, names), *points = rows
    columns: dict[str, list[float]] = {name: [] for name in names if name}
    if len(columns) < sum(map(bool, names)):
        raise InputError(f"The header of {path} names a column twice.")
    for number, row in points:
        for name, cell in zip_longest(names, row, fillvalue=""):
            if name and cell:
                columns[name].append(parse_mu(cell, f"{name} in row {number} of {path}"))
            elif name:
                raise InputError(f"Row {number} of {path} has an empty cell for {name}.")
            elif cell:
                raise InputError(f"Row {number} of {path} has the cell {cell!r} under no header.")
    return columns


def asked_points(
    model: Model, file: Path | None, mu: Sequence[float], at: Mapping[str, Sequence[float]]
) -> dict[str, Any]:
    """The rows of a file and the values of mu, in every combination with those that are set."""
    import numpy as np

    first = next(iter(model.parameters))
    scattered = read_points(file) if file else {}
    crossed = {first: mu, **at} if mu else dict(at)
    for name in [*scattered.keys() & crossed.keys(), *([first] * (bool(mu) and first in at))]:
        raise InputError(f"{name} is given twice. Leave it out of the file, or of the options.")
    rows = len(next(iter(scattered.values()), [0.0]))
    require_few_points([rows, *map(len, crossed.values())])
    *settings, _ = np.ix_(*reversed(crossed.values()), [0.0])  # The last axis is the file's.
    return {**scattered, **dict(zip(reversed(crossed), settings, strict=True))}


def print_predictions(model: Model, points: Mapping[str, Any], json: bool, as_csv: bool) -> None:
    """A row for each root. A point that has none makes the command fail, after the others."""
    table = model.predict(points)
    counts = table["count"].values.tolist()
    doubtful = table["doubtful"].values.tolist()
    parameters = {str(name): values.values.tolist() for name, values in table.coords.items()}
    outputs = {name: table[name].values.tolist() for name in model.outputs}
    branches = table["branch"].values.tolist()
    unstable = table["unstable"].fillna(-1).astype(int).values.tolist()

    def rows() -> Iterator[dict[str, Any]]:
        for k, count in enumerate(counts):
            point = {name: values[k] for name, values in parameters.items()}
            for j in range(count):
                yield {
                    "point": k,
                    "mu": next(iter(point.values())),
                    "branch": branches[k][j],
                    "outputs": {name: values[k][j] for name, values in outputs.items()},
                    "unstable": None if unstable[k][j] < 0 else unstable[k][j],
                    "doubtful": doubtful[k],
                } | ({"parameters": point} if len(point) > 1 else {})

    print_rows(rows(), json, as_csv)
    if any(doubtful):
        warn(
            f"At {counted(sum(doubtful), 'point')} a root may be missing, or the model is outside "
            f"the box that it was trained on. The first is point {doubtful.index(True)}."
        )
    if 0 in counts:
        raise ReplicateError(
            f"The reduced model has no root at {counted(counts.count(0), 'point')}, of which the "
            f"first is point {counts.index(0)}. `solve` tells whether the problem has one."
        )


def export_model(
    name: str, method: str | None, at: Mapping[str, float], store: Path | None, out: Path
) -> None:
    """Save the best model of a problem that can be loaded, or else of one that a store names."""
    from replicate.catalogue.loading import CHANNELS, SCALARS
    from replicate.cli.progress import reporting
    from replicate.study import Study

    model = None
    is_file = ".py:" in name.lower()
    if is_file or name in (*CHANNELS, *SCALARS):
        # A built-in problem may have been reduced on another mesh, and then the store has it.
        with reporting() as reporter, nullcontext() if is_file else suppress(NotStoredError):
            model = Study(name, store, reporter=reporter).model(method=method, at=at)
    model = model or _model_in_store(name, method, at, store)
    model.save(out)
    note(f"Wrote the model of {model.name} to {out}.")


def _model_in_store(
    name: str, method: str | None, at: Mapping[str, float], path: Path | None
) -> Model:
    """The best of those that were built for the problem as it was last defined."""
    from replicate.runs.predict.model_choice import serves
    from replicate.runs.records.standalone_models import stored_data
    from replicate.standalone.model import Model
    from replicate.store import default_path
    from replicate.store.lineage import is_model, merit
    from replicate.store.locations import existing_store

    path = path or default_path()
    store = existing_store(path)
    runs = store.runs(name, method, "reduce") if store else []
    runs = [run for run in runs if is_model(run) and (not at or serves(run, at))]
    if not (store and runs):
        raise NotStoredError(f"{path} holds no such model of {name}. Build one with `reduce`.")
    latest = [run for run in runs if run.definition == runs[-1].definition]
    run = max(latest, key=lambda run: (bool(run.settings.get("others")), *merit(run)))
    note(f"Using the {run.method} model with N = {run.summary['n']} from run {run.id}.")
    data, losses = stored_data(store, run)
    for text in [*data.warnings, *losses]:
        warn(text)
    return Model(data.with_defaults(at), warn)
