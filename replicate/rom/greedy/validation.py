"""Where a model of a box may fail between its lines: at random points, and on a further edge."""

from __future__ import annotations

from collections import defaultdict
from math import inf

import numpy as np

from replicate.arrays import Matrix
from replicate.branches.continuation.deflated import Seed
from replicate.branches.systems.interface import Solve
from replicate.branches.units import solution_scale
from replicate.problem.box import ALL_CORNERS, Box, Others
from replicate.rom.certify.estimators import Estimate
from replicate.rom.greedy.full_order import least_beta
from replicate.rom.greedy.state import AIM, GreedyState
from replicate.rom.greedy.training import CLEARANCE, TrainingPoint, Validation
from replicate.rom.models.reducer import held_values
from replicate.rom.online.finder import RootFinder, admits_of
from replicate.rom.online.trained import TrainedLine, TrainedModel
from replicate.rounding import round_mu

POINTS = (20, 100)
"""At least and at most so many for each parameter."""
UNKNOWNS = 1_000_000
"""Within those limits, the points have about this many unknowns between them."""
ADOPTED = 10
"""So many points for each parameter may join the training set at once."""
OVERSHOOT = 0.1
"""Shares are drawn from this far beyond each range, and clipped. A model is worst on the faces."""


def trained_model(state: GreedyState) -> TrainedModel:
    """The model as it stands, with the roots that its last estimates were made at."""
    roots: dict[Others, dict[float, list[Seed]]] = {at: {} for at in state.lines}
    for (mu, at), estimates in sorted(state.estimates.items()):
        if estimates and at in roots:
            roots[at][mu] = [Seed(mu, e.root.u, e.branch) for e in estimates]
    lines = {
        at: TrainedLine(roots[at], not line.warnings, line.projected(state.basis))
        for at, line in state.lines.items()
    }
    error = state.largest_error()
    accuracy = error if error < inf else state.target.tolerance
    scale = solution_scale(state.problem)
    held = held_values(state.problem)
    return TrainedModel(state.reducer.model(), state.box, held, lines, scale, accuracy, True)


def validate(state: GreedyState) -> Validation:
    """Estimate every root at fresh points. If any fails, the worst become training points.

    Points next to a special point are left out, since no tolerance is promised there.
    """
    trained = trained_model(state)
    admits = admits_of(state.problem, lambda: state.basis, trained.accuracy)
    random = np.random.default_rng(len(state.validations))
    rows = _random_points(state.box, state.problem.size, random)
    rows = rows[[tuple(row[1:]) not in state.lines for row in rows.tolist()]]
    found = RootFinder(trained, lambda _: (), admits).roots(rows, clearance=CLEARANCE)
    points: list[TrainingPoint] = [(mu, tuple(at)) for mu, *at in rows.tolist()]
    is_new = np.array([point not in state.estimates for point in points], dtype=bool)
    is_kept = is_new & ~found.uncertain

    roots = found.roots[is_kept[found.roots.owners]]
    numbers = np.arange(len(roots)) - np.searchsorted(roots.owners, roots.owners)
    groups = [
        (points[owner][1], number, [Solve(points[owner][0], a)])
        for owner, number, a in zip(roots.owners, numbers.tolist(), roots.states, strict=True)
    ]
    estimates: dict[TrainingPoint, list[Estimate]] = defaultdict(list)
    for point, estimate in state.estimated(groups, with_beta=False):
        estimates[point].append(estimate)
    errors = {point: max(e.field_error or 0.0 for e in own) for point, own in estimates.items()}
    worst = max(errors.values(), default=0.0)

    tolerance = state.target.tolerance
    if worst > tolerance:
        poor = sorted((p for p in errors if errors[p] > AIM * tolerance), key=errors.__getitem__)
        poor = poor[-ADOPTED * len(state.box.intervals) :]
        state.estimates.update((point, estimates[point]) for point in poor)
        state.estimate(list(dict.fromkeys(at for _, at in poor)))
    amiss = [points[k] for k in np.flatnonzero(is_kept & found.amiss)]
    return Validation(len(state.basis.vectors), len(state.lines), int(is_kept.sum()), worst, amiss)


def weakest_edge(state: GreedyState) -> list[Others]:
    """The edge of the box towards which the Jacobian comes nearest to singular, if it is new.

    Where not every edge is searched, a bifurcation may lie on that one alone. It comes from a
    linear fit to the logarithm of each line's least beta.
    """
    box = state.box
    lines = {at: line for at, line in state.lines.items() if line.branches}
    if len(box.others) <= ALL_CORNERS or not lines:
        return []
    tasks = (
        (
            at,
            [
                *line.middles,
                *((b[end].root.u, b[end].mu) for b in line.branches for end in (0, -1)),
            ],
        )
        for at, line in lines.items()
    )
    betas = np.maximum(np.nan_to_num(list(state.map(least_beta, tasks))), np.finfo(float).tiny)
    places = np.column_stack([box.shares(list(lines)), np.ones(len(lines))])
    slopes = np.linalg.lstsq(places, np.log(betas), rcond=None)[0][:-1]
    edge = box.line_at([float(slope < 0) for slope in slopes])
    return [] if edge in state.lines else [edge]


def _random_points(box: Box, unknowns: int, random: np.random.Generator) -> Matrix:
    parameters = len(box.intervals)
    least, most = (parameters * limit for limit in POINTS)
    count = int(np.clip(UNKNOWNS / unknowns, least, most))
    shares = random.uniform(-OVERSHOOT, 1 + OVERSHOOT, (count, parameters)).clip(0.0, 1.0)
    points = box.nearest(np.vectorize(round_mu)(box.at_shares(shares)))
    return np.unique(points, axis=0)
