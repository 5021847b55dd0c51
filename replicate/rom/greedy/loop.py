"""The greedy algorithm that `reduce` runs, for one parameter or for many.

It is the paper's Algorithm 6 with three changes. The branches come from a search and not from
deflation in the reduced model, so none is invented or forgotten. The estimator is the Newton
correction, which is the error to first order. And the worst points of all segments are sampled
at once, since a sweep of the training set costs more than their snapshots.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby

from replicate.problem.box import Others
from replicate.rom.greedy.box_search import lines_between
from replicate.rom.greedy.state import AIM, GreedyState
from replicate.rom.greedy.training import TrainingPoint

VALIDATION_LINES = 4
"""A model is tried on this many unseen lines for each parameter after the first."""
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
            state.take_snapshots(state.first_points())
        state.extend_basis()
        state.estimate(list(state.lines))
        while not worst_points(state):
            lines = _further_lines(state)
            if not lines:
                break
            state.add_lines(lines)
            state.estimate(lines)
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

    def segment(point: TrainingPoint) -> tuple[Others, int]:
        mu, at = point
        return at, state.lines[at].segment(mu)

    peaks = []
    for _, group in groupby(shortfall, segment):
        points = list(group)
        values = [0.0, *(shortfall[point] for point in points), 0.0]
        for point, before, here, after in zip(points, values, values[1:], values[2:], strict=False):
            if here > AIM and before <= here > after:
                peaks.append(point)
    return peaks


def _further_lines(state: GreedyState) -> list[Others]:
    """Lines where the diagram changes its form, and then unseen ones to validate the basis on."""
    lines = lines_between(state.box, state.lines)
    if lines or state.validated or state.unresolved():
        return lines
    state.validated = True
    return state.box.farthest(list(state.lines), VALIDATION_LINES * len(state.box.others))


def _stop_reason(state: GreedyState) -> str:
    """Nothing, while there is more to try."""
    if worst_points(state):
        return ""
    if state.target.certified:
        state.certify()
    if state.unresolved():
        return "size limit" if state.basis.size >= state.target.max_size else "no new snapshot"
    return (
        "incomplete search" if any(line.warnings for line in state.lines.values()) else "converged"
    )
