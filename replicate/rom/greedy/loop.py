"""The greedy algorithm that `reduce` runs, for one parameter or for many.

It is the paper's Algorithm 6 with three changes. The branches come from a search and not from
deflation in the reduced model, so none is invented or forgotten. The estimator is the Newton
correction, which is the error to first order. And the worst points of all segments are sampled
at once, since a sweep of the training set costs more than their snapshots.

In a box the training set grows until the model passes at random points that it has never seen.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby

from replicate.problem.box import Others
from replicate.rom.greedy.state import AIM, GreedyState
from replicate.rom.greedy.training import TrainingPoint
from replicate.rom.greedy.validation import validate, weakest_edge

UNSEEN_LINES = 4
"""A model is tried on so many further lines for each of up to two parameters after the first."""
SEARCHED_AMISS = 3
"""So many validations may each have the slices of so many points searched that they found amiss."""
MOST_VISITS = 6
"""Each visit to a point asks for its snapshots more closely. After so many, they are exact."""


def greedy(state: GreedyState) -> Iterator[GreedyState]:
    """Yield after each iteration. A state that has replayed stored iterations resumes."""
    while not state.stop:
        state.begin_iteration()
        if state.lines:
            state.take_snapshots(worst_points(state))
        else:
            state.add_lines(state.box.first_lines())
            state.add_lines(weakest_edge(state))
            state.take_snapshots(state.first_points())
        state.extend_basis()
        state.estimate(state.places())
        while not worst_points(state) and not state.unresolved():
            lines = _further_lines(state)
            if lines:
                state.add_lines(lines)
                state.estimate(lines)
            elif _needs_validation(state):
                state.validations.append(validate(state))
            else:
                break
        state.stop = _stop_reason(state)
        yield state


def worst_points(state: GreedyState) -> list[TrainingPoint]:
    """Where the error peaks between each two special points of a line. None, if all is well."""
    if state.basis.size >= state.target.max_size:
        return []
    shortfall = {
        point: float(f"{state.shortfall(point):.5g}")  # Round-off must not break a tie.
        for point in sorted(state.estimates, key=lambda point: point[::-1])
        if state.visits[point] < MOST_VISITS
    }
    if max(shortfall.values(), default=0.0) <= 1:
        return []

    def segment(point: TrainingPoint) -> tuple[Others, float]:
        mu, at = point
        return at, state.lines[at].segment(mu) if at in state.lines else mu

    peaks = []
    for _, group in groupby(shortfall, segment):
        points = list(group)
        values = [0.0, *(shortfall[point] for point in points), 0.0]
        for point, before, here, after in zip(points, values, values[1:], values[2:], strict=False):
            if here > AIM and before <= here > after:
                peaks.append(point)
    return peaks


def _further_lines(state: GreedyState) -> list[Others]:
    """Lines where the diagram changes its form, then unseen ones, then through points amiss."""
    box = state.box
    lines = state.unused_lines()
    if lines or not box.others:
        return lines
    if not state.has_met_unseen_lines:
        state.has_met_unseen_lines = True
        return box.farthest(list(state.lines), UNSEEN_LINES * min(len(box.others), 2))
    troubled = sum(bool(validation.amiss) for validation in state.validations)
    if _needs_validation(state) or not state.validations or troubled > SEARCHED_AMISS:
        return []
    slices = dict.fromkeys(at for _, at in state.validations[-1].amiss)
    return [at for at in slices if at not in state.places()][:SEARCHED_AMISS]


def _needs_validation(state: GreedyState) -> bool:
    """On a continuum a Newton correction is no error, unless a searched branch is there to cut."""
    if not state.box.others or any(line.continua for line in state.lines.values()):
        return False
    now = len(state.basis.vectors), len(state.lines)
    return not any((last.dimension, last.lines) == now for last in state.validations[-1:])


def _stop_reason(state: GreedyState) -> str:
    """Nothing, while there is more to try."""
    if worst_points(state):
        return ""
    if state.target.certified:
        state.certify()
    last = state.validations[-1:]
    if state.unresolved() or any(done.worst > state.target.tolerance for done in last):
        return "size limit" if state.basis.size >= state.target.max_size else "no new snapshot"
    may_lack_branches = any(line.warnings for line in state.lines.values())
    return (
        "incomplete search"
        if may_lack_branches or any(done.amiss for done in last)
        else "converged"
    )
