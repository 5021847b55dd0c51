"""The paper's greedy algorithms, and the certified one that joins them.

    for iteration in deflated_greedy(model, goal):
        print(iteration.size, max(estimate.linear for estimate in iteration.estimates))

Each goes on from where its model stands, so one that has replayed stored iterations resumes.
A value with no new snapshot gives way to the next worst, as in Remark 2.
"""

from __future__ import annotations

from collections.abc import Iterator

from replicate.rom.greedy.printed.growing_model import (
    Estimator,
    GrowingModel,
    deflated_estimator,
    plain_estimator,
)
from replicate.rom.greedy.printed.iteration import Iteration
from replicate.rom.greedy.printed.refinement import Adaptivity, midpoints, new_training_values
from replicate.rom.greedy.printed.selection import (
    Goal,
    estimate,
    next_samples,
    spurious_root,
    stop_reason,
    unmet,
)


def vanilla_greedy(
    model: GrowingModel, goal: Goal, estimator: Estimator = plain_estimator
) -> Iterator[Iteration]:
    """Algorithm 2: one root for each mu, and one snapshot where the estimator is largest."""
    while model.begin_iteration():
        for mu in next_samples(model, goal):
            if model.enrich(mu, model.one_snapshot(mu), goal.max_size):
                break
        estimate(model, goal, estimator)
        yield model.end_iteration(stop_reason(model, goal))


def adaptive_greedy(
    model: GrowingModel, goal: Goal, adaptivity: Adaptivity, estimator: Estimator = plain_estimator
) -> Iterator[Iteration]:
    """Algorithm 4: the vanilla greedy on a training set that closes in on the bifurcations."""
    while model.begin_iteration():
        for mu in next_samples(model, goal):
            if model.enrich(mu, model.one_snapshot(mu), goal.max_size):
                break
        estimate(model, goal, estimator, lowest=2)
        if model.refine(new_training_values(model.last, model.trusted, adaptivity)):
            estimate(model, goal, estimator, lowest=2)
        yield model.end_iteration(stop_reason(model, goal))


def deflated_greedy(
    model: GrowingModel, goal: Goal, estimator: Estimator = deflated_estimator
) -> Iterator[Iteration]:
    """Algorithm 6: every root for each mu, and every snapshot where the estimator is largest."""
    while model.begin_iteration():
        for mu, probe in next_samples(model, goal, probes=True).items():
            if model.enrich(mu, model.every_snapshot(mu), goal.max_size, probe):
                break
        else:
            model.remove_spurious(spurious_root(model, goal), goal.max_size)
        estimate(model, goal, estimator)
        yield model.end_iteration(stop_reason(model, goal, probes=True))


def certified_greedy(
    model: GrowingModel,
    goal: Goal,
    adaptivity: Adaptivity,
    estimator: Estimator = deflated_estimator,
) -> Iterator[Iteration]:
    """Algorithms 4 and 6 joined, driven by the Newton-Kantorovich bound, and validated.

    Validation must stop at some width: as beta tends to zero, round-off alone makes h large.
    """
    while now := model.begin_iteration():
        for mu, probe in next_samples(model, goal, probes=True).items():
            if model.enrich(mu, model.every_snapshot(mu), goal.max_size, probe):
                break
        else:
            model.remove_spurious(spurious_root(model, goal), goal.max_size)
        estimate(model, goal, estimator, lowest=2)
        added = new_training_values(model.last, model.trusted, adaptivity)
        if now.saturated and not added:
            validation = midpoints(now.training, adaptivity.tolerance / 2)
            estimate(model, goal, estimator, lowest=2, also=validation)
            added = set() if now.full else {e.root.mu for e in unmet(model, goal)} & validation
        if model.refine(added):
            estimate(model, goal, estimator, lowest=2)
        yield model.end_iteration(stop_reason(model, goal, probes=True))
