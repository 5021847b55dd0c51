"""The deflated greedy over a box of parameters: where it samples, and when it stops."""

from __future__ import annotations

from collections.abc import Iterator
from math import inf

from replicate.branches.systems.full import CHEAP_SIZE
from replicate.rom.greedy.box_model import AIM, BoxIteration, BoxModel
from replicate.rom.greedy.training import Others, Point, broken_ends, lines_between

VALIDATION = 4
"""A model is tried on this many unseen lines for each parameter after the first."""
VISITS = 6
"""Each visit to a point asks for its snapshots more closely. After so many, they are exact."""


def box_greedy(model: BoxModel) -> Iterator[BoxIteration]:
    """Algorithm 6 in several parameters, with the relative Newton correction as its estimator.

    It samples all the worst points at once, since a sweep of the box costs more than they do.
    """
    while now := model.begin_iteration():
        if now.lines:
            samples = model.every_snapshot(next_samples(model))
            model.estimate(model.extend(samples))
        else:
            model.extend(model.search(lines := first_lines(model)))
            model.estimate(lines + model.box.farthest(lines, VALIDATION * len(model.box.others)))
        while not next_samples(model) and (lines := further_lines(model)):
            model.estimate(lines)
        now.stop = stop_reason(model)
        yield now


def first_lines(model: BoxModel) -> list[Others]:
    """The edges of the box and lines inside it, of which a small problem can afford more."""
    box, each = model.box, 3 if model.problem.size < CHEAP_SIZE else 1
    return box.corners() + box.farthest(box.corners(), each * len(box.others))


def further_lines(model: BoxModel) -> list[Others]:
    """Lines where the diagram changes its form, and then unseen ones to validate the basis on."""
    now, box = model.now, model.box
    if (lines := lines_between(box, now.lines)) or now.validated:
        return lines
    now.validated = True
    return box.farthest(list(now.lines), VALIDATION * len(box.others))


def errors(model: BoxModel) -> dict[Point, float]:
    """The largest estimate at each training point; infinite where a snapshot has no root."""
    return {
        point: max((estimate.relative for estimate in estimates), default=0.0)
        if len(estimates) >= len(model.snapshots.get(point, ()))
        else inf
        for point, estimates in model.now.estimates.items()
    }


def next_samples(model: BoxModel) -> list[Point]:
    """The worst point between each two bifurcations of a line, and any that may lack a root."""
    now, error = model.now, errors(model)
    empty = [point for point, estimates in now.estimates.items() if not estimates]
    samples = {
        point
        for point in (*empty, *broken_ends(model.box, model.now.lines))
        if not model.visits[point]
    }
    candidates = [point for point in sorted(error) if model.visits[point] < VISITS]
    if any(error[point] > model.goal.tolerance for point in candidates):
        ranked = sorted(candidates, key=lambda point: float(f"{error[point]:.5g}"))
        worst = {(at, now.lines[at].segment(mu)): (mu, at) for mu, at in ranked}
        samples |= {point for point in worst.values() if error[point] > AIM * model.goal.tolerance}
    return sorted(samples)


def unresolved(model: BoxModel) -> list[Point]:
    """The training points at which a root misses the tolerance, or a branch has no estimate."""
    missed = {point for point, error in errors(model).items() if error > model.goal.tolerance}
    return sorted(missed.union(broken_ends(model.box, model.now.lines)))


def stop_reason(model: BoxModel) -> str:
    """Nothing, while there is more to try."""
    if not model.snapshots:
        return "no new snapshot"
    if model.basis.size >= model.goal.max_size and unresolved(model):
        return "size limit"
    if next_samples(model):
        return ""
    if unresolved(model):
        return "no new snapshot"
    return "incomplete search" if model.warnings else "converged"
