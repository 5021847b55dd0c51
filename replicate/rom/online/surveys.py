"""The two atlases of a model: that of its training lines, and a denser one that it makes itself."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from replicate.arrays import Mask, Matrix
from replicate.branches.continuation.deflated import MAX_ROOTS, Seed
from replicate.rom.models.many_roots import Roots
from replicate.rom.online.atlas import SAMPLES, Atlas, sample_points
from replicate.rom.online.box_roots import BoxRoots, Filter, completed
from replicate.rom.online.diagrams import LOOSE, UNSOLVED, Diagrams
from replicate.rom.online.equations import BoxEquations
from replicate.rom.online.landmarks import LOOSE_END, landmarks, suspected_landmarks
from replicate.rom.online.special_points import (
    Owned,
    SpecialPoints,
    guessed,
    located,
    with_tangents,
)
from replicate.rom.online.trained import TrainedLine

MARGIN = 3.0
"""A special point may be so many times as far from the true one as any is on a training line."""
LEAST_UNCERTAINTY = 1e-7
"""As a share of the range. Nearer than this, Newton's method cannot tell two roots apart."""
UNSEARCHED = 1 / 300
"""The same where no search has located the true one: training values keep so far from it."""
ASTRAY = 0.1
"""A special point that lands this share of the range from the true one is another."""
BRACKETS = 2
"""Without a search, the roots at so many training values on either side are the guesses."""
MOST_LINES = 256
"""A dense atlas has no more lines than this, with which a guess has about three digits."""
LINES_ACROSS = 32
"""Nor more than so many across each parameter."""
WORK = 2e9
"""Nor more than these multiplications pay for, at one Jacobian for each sample of a segment."""


def trained_diagrams(equations: BoxEquations) -> Diagrams:
    """The edges that the search has found, with the model's own special points beside them."""
    trained = equations.trained
    box = trained.box
    points = np.concatenate([trained.points(box.interval[:1], at) for at in trained.lines])
    lines = list(trained.lines.values())
    is_searched = any(line.branches for line in lines)
    marks = [
        (k, mark)
        for k, line in enumerate(lines)
        for mark in (
            landmarks(line, box.interval, trained.scale)
            if is_searched
            else suspected_landmarks(line)
        )
    ]
    owners = np.array([k for k, _ in marks], dtype=int)
    true = points[owners]
    true[:, 0] = [mark.mu for _, mark in marks]
    states = np.reshape([mark.state for _, mark in marks], (len(marks), trained.model.dimension))
    kinds = [mark.kind for _, mark in marks]
    tried = np.flatnonzero([kind != LOOSE_END and bool(states.size) for kind in kinds])
    guesses = guessed(
        equations, owners[tried], [kinds[k] for k in tried], true[tried], states[tried]
    )
    special, converged = located(equations, guesses)
    places = box.in_shares(true)[:, 0]
    errors = np.abs(box.in_shares(special.points)[:, 0] - places[tried])
    converged &= errors < ASTRAY
    special = with_tangents(equations, special[converged])
    if not is_searched:
        return _of_special_points(
            equations, points, _without_imperfections(equations, special), UNSEARCHED
        )
    rows = np.full(len(marks), LOOSE)
    rows[tried] = UNSOLVED
    rows[tried[converged]] = np.arange(len(special))
    edges = [
        list(zip(places[owners == k], rows[owners == k], strict=True)) for k in range(len(lines))
    ]
    uncertainty = max(LEAST_UNCERTAINTY, MARGIN * errors[converged].max(initial=0.0))
    return Diagrams(equations, points, edges, special, uncertainty)


def trained_atlas(diagrams: Diagrams, keep: Filter) -> Atlas:
    """Release 916805c stored no branches of a box, so its lines start from their roots."""
    equations = diagrams.equations
    lines = list(equations.trained.lines.values())
    points, numbers = sample_points(diagrams)
    own_lines = [lines[number] for number in numbers]
    if any(line.branches for line in lines):
        roots = _on_branches(equations, own_lines, points)
    else:
        roots = from_training_roots(equations, keep, own_lines, points)
    return Atlas(diagrams, roots, np.array([line.complete for line in lines]))


def from_training_roots(
    equations: BoxEquations, keep: Filter, lines: Sequence[TrainedLine], points: Matrix
) -> Roots:
    """Every root at points on lines that had no search, from the roots at the values nearby."""
    dimension = equations.model.dimension
    owners = []
    seeds = []
    most = np.full(len(points), MAX_ROOTS)
    for k, (line, mu) in enumerate(zip(lines, points[:, 0].tolist(), strict=True)):
        values = list(line.roots)
        after = bisect(values, mu)
        near = sorted(
            values[max(after - BRACKETS, 0) : after + BRACKETS], key=lambda x: abs(x - mu)
        )
        own = [seed for value in near for seed in line.roots[value]] or [
            Seed(mu, np.zeros(dimension))
        ]
        seeds += own
        owners += [k] * len(own)
        if equations.trained.every_branch:
            most[k] = max((len(line.roots[value]) for value in near), default=0)
    states = np.reshape([seed.u for seed in seeds], (len(seeds), dimension))
    branches = [-1 if seed.branch is None else seed.branch for seed in seeds]
    guesses = Roots.at(np.array(owners, dtype=int), points, states, branches)
    return completed(equations, keep, keep(equations.roots(guesses)), most)


def _on_branches(equations: BoxEquations, lines: Sequence[TrainedLine], points: Matrix) -> Roots:
    """Where the model has no root near a searched branch, the branch's projection stands in."""
    owners = []
    states = []
    for k, (line, mu) in enumerate(zip(lines, points[:, 0].tolist(), strict=True)):
        for branch in line.branches.values():
            if branch.covers(mu):
                owners.append(k)
                states.append(branch.at(mu))
    shape = len(states), equations.model.dimension
    projections = Roots.at(np.array(owners, dtype=int), points, np.reshape(states, shape))
    roots = equations.corrected(projections)
    counts = roots[~np.isnan(roots.signs)].distinct(equations.scale).counts(len(points))
    failed = (counts != projections.counts(len(points)))[roots.owners]
    roots[failed] = projections[failed]
    return roots


def dense_atlas(atlas: Atlas, keep: Filter) -> Atlas:
    """More lines, on which the model is solved. They only make guesses better and doubts rarer.

    It is the same atlas where they would cost too much, or where a branch has a loose end.
    """
    diagrams = atlas.diagrams
    equations = diagrams.equations
    box = equations.box
    affordable = WORK / (SAMPLES * (1 + equations.model.work))
    count = min(MOST_LINES, LINES_ACROSS ** len(box.others), affordable)
    if count < 2 * len(diagrams.points) or diagrams.is_loose.any() or not atlas.complete.all():
        return atlas
    places = qmc.Sobol(len(box.others), seed=0).random_base2(int(np.log2(count)))
    new = box.at_shares(np.column_stack([np.zeros(len(places)), places]))
    points = np.concatenate([diagrams.points, new])

    followed = diagrams.followed(points, diagrams.neighbours(box.in_shares(points)[:, 1:]))
    special = with_tangents(equations, followed.special)
    dense = _of_special_points(equations, points, special, diagrams.uncertainty)
    samples, lines = sample_points(dense)
    found = BoxRoots(atlas, keep, samples).found(caution=None)
    is_sound = (followed.lines >= 0) & ~np.isin(np.arange(len(points)), lines[found.amiss])
    if not is_sound[: len(diagrams.points)].all():
        return atlas  # The model does not repeat its own training.
    special = _renumbered(special, is_sound)
    dense = _of_special_points(equations, points[is_sound], special, diagrams.uncertainty)
    roots = _renumbered(found.roots, is_sound[lines])
    return Atlas(dense, roots, np.ones(len(dense.points), dtype=bool))


def _of_special_points(
    equations: BoxEquations, points: Matrix, special: SpecialPoints, uncertainty: float
) -> Diagrams:
    """Lines whose edges are the model's own special points, which are given in order."""
    edges: list[list[tuple[float, int]]] = [[] for _ in points]
    for row, place in enumerate(equations.box.in_shares(special.points)[:, 0].tolist()):
        edges[special.owners[row]].append((place, row))
    return Diagrams(equations, points, edges, special, uncertainty)


def _without_imperfections(equations: BoxEquations, special: SpecialPoints) -> SpecialPoints:
    """In order. A fold beside a branch point is that, as an inexact basis sees it."""
    places = equations.box.in_shares(special.points)[:, 0]
    kept: list[int] = []
    for k in np.argsort(special.is_fold, kind="stable"):
        rivals = [
            j for j in kept if special.owners[j] == special.owners[k] and not special.is_fold[j]
        ]
        if all(abs(places[k] - places[j]) > UNSEARCHED for j in rivals):
            kept.append(k)
    return special[np.array(sorted(kept, key=places.__getitem__), dtype=int)]


def _renumbered(things: Owned, kept: Mask) -> Owned:
    """Those whose owners are kept, with the numbers that these have among the kept ones."""
    things = things[kept[things.owners]]
    return replace(things, owners=np.cumsum(kept)[things.owners] - 1)
