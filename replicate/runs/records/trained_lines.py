"""What the training of a stored model showed of the branches."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from replicate.branches.continuation.deflated import Seed
from replicate.problem.box import Others
from replicate.rom.basis.orthonormal import padded
from replicate.rom.online.reduced_branches import ReducedBranch
from replicate.rom.online.trained import TrainedLine
from replicate.runs.records.convert import coefficients
from replicate.store import RootRecord, RunInfo, Store


def trained_lines(store: Store, run: RunInfo) -> dict[Others, TrainedLine]:
    """The lines of a finished `reduce` run, in the coefficients of its final basis."""
    last = store.bases(run=run)[-1]
    roots = roots_by_line(store, run, last.iteration)
    searched = roots_by_line(store, run, 0)
    # The paper's algorithms, and release 916805c in one parameter, stored no outline.
    only_line = {"at": (), "branches": run.summary.get("branches", ())}
    lines = {}
    for outline in last.details.get("lines", [only_line]):
        at = tuple(outline["at"])
        lines[at] = _line(outline, roots.get(at, ()), searched.get(at, ()), last.dimension)
    return lines


def roots_by_line(store: Store, run: RunInfo, iteration: int) -> dict[Others, list[RootRecord]]:
    """The roots of an iteration. Those of iteration 0 are the search's points, projected."""
    lines = defaultdict(list)
    for root in store.roots(run=run, iteration=iteration, arrays=True):
        at = tuple(root.parameters.values())[1:] if run.settings.get("others") else ()
        lines[at].append(root)
    return dict(lines)


def seed_from(root: RootRecord, dimension: int) -> Seed:
    prefix, _, number = root.branch.partition("-")
    branch = int(number) if prefix == "branch" and number.isdigit() else None
    return Seed(root.mu, padded(coefficients(root.coefficients), dimension), branch)


def _line(
    outline: Mapping[str, Any],
    roots: Iterable[RootRecord],
    points: Sequence[RootRecord],
    dimension: int,
) -> TrainedLine:
    seeds: dict[float, list[Seed]] = {}
    for root in roots:
        seeds.setdefault(root.mu, []).append(seed_from(root, dimension))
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
