"""What the training of a stored model showed of the branches."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np

from replicate.branches.continuation.deflated import Seed
from replicate.problem.box import Others
from replicate.rom.basis.orthonormal import padded
from replicate.rom.online.reduced_branches import ReducedBranch
from replicate.rom.online.trained import TrainedLine
from replicate.runs.records.convert import coefficients
from replicate.store import Record, RootRecord, RunInfo, Store
from replicate.store.sql.tables import TABLES


def trained_lines(store: Store, run: RunInfo) -> dict[Others, TrainedLine]:
    """The lines of a finished `reduce` run, in the coefficients of its final basis."""
    last = store.bases(run=run)[-1]
    outlines = last.details.get("lines", ())
    is_numbered = any("numbers" in outline for outline in outlines)
    roots = roots_by_line(store, run, last.iteration, as_found=is_numbered)
    searched = roots_by_line(store, run, 0)
    # The paper's algorithms, and release 916805c in one parameter, stored no outline.
    only_line = {"at": (), "branches": run.summary.get("branches", ())}
    lines = {}
    for outline in last.details.get("lines", [only_line]):
        at = tuple(outline["at"])
        lines[at] = _line(outline, roots.get(at, ()), searched.get(at, ()), last.dimension)
    return lines


def roots_by_line(
    store: Store, run: RunInfo, iteration: int, as_found: bool = False
) -> dict[Others, list[RootRecord]]:
    """The roots of an iteration. Those of iteration 0 are the search's points, projected.

    They are sorted by mu and by name, or else left in the order in which they were found.
    """
    table = TABLES["roots"]
    rows = store.rows(table, {"run": run, "iteration": iteration}, table.arrays)
    if as_found:
        rows = sorted(rows, key=itemgetter("position"))
    lines = defaultdict(list)
    for root in store.records(table, rows, table.arrays):
        lines[line_of(run, root)].append(root)
    return dict(lines)


def line_of(run: RunInfo, record: Record) -> Others:
    """The values of the other parameters that the run trains on."""
    return tuple(record.parameters.values())[1:] if run.settings.get("others") else ()


def number_in(name: str) -> int | None:
    """The number of a branch that has no name of the user's."""
    prefix, _, number = name.partition("-")
    return int(number) if prefix == "branch" and number.isdigit() else None


def seed_from(root: RootRecord, dimension: int) -> Seed:
    return Seed(root.mu, padded(coefficients(root.coefficients), dimension), number_in(root.branch))


def _line(
    outline: Mapping[str, Any],
    roots: Iterable[RootRecord],
    points: Sequence[RootRecord],
    dimension: int,
) -> TrainedLine:
    seeds: dict[float, list[Seed]] = {}
    for k, root in enumerate(roots):
        seed = seed_from(root, dimension)
        if "numbers" in outline:  # Then nothing here depends on the names that the roots had.
            seed = replace(seed, branch=outline["numbers"][k])
        seeds.setdefault(root.mu, []).append(seed)
    branches = {}
    for number, name in enumerate(outline.get("branches", ())):
        own = [point for point in points if point.branch == name]
        rows = np.array([coefficients(point.coefficients) for point in own])
        branches[number] = ReducedBranch(
            [point.mu for point in own],
            rows,
            on_continuum=number in outline.get("continua", ()),
        )
    return TrainedLine(dict(sorted(seeds.items())), outline.get("complete", False), branches)
