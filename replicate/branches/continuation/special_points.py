"""The folds and branch points on one step of a curve."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from replicate.branches.continuation.arclength import Arc, Linearised, Point, linearised
from replicate.branches.continuation.crossings import (
    SAME_POINT,
    BranchPoint,
    Crossings,
    crossings,
    locate,
)

SHORT_ARC = 0.01
"""The cubic over this arclength is exact to about 1e-10, so special points are read off it."""
DEEPEST = 20
"""An arc that must be cut more often than this holds no one curve."""
NEAR_TURN = 0.2
"""A crossing within this share of a short arc from a turn may be that turn."""
MARGIN = 0.4 * SHORT_ARC
"""An arc is cut this far on each side of an event, so that the part between is safely short."""
WIDEST_MARGIN = 0.25
"""But no farther than this share of the arc, so that each cut at least halves it."""


@dataclass
class Trace:
    """The points after a start, in order. Branch points have the kind `pitchfork` for now."""

    points: list[Point] = field(default_factory=list)
    branch_points: dict[Point, BranchPoint] = field(default_factory=dict)
    near_misses: list[int] = field(default_factory=list)
    """Places in `points` where A came close to singular, as it does beside a detached curve."""
    degenerate: list[float] = field(default_factory=list)
    """Values of mu beside singular points that are degenerate, or too close to tell apart."""
    closed: bool = False
    escapes: bool = False
    """Whether the curve runs off to infinity."""
    cut_short: str = ""
    """Why the curve was left before its end, if it was."""

    def join(self, other: Trace) -> None:
        self.points += other.points
        self.branch_points |= other.branch_points
        self.degenerate += other.degenerate


def resolve(
    arc: Arc, a: Linearised, b: Linearised, seen: Crossings, depth: int = 0
) -> Trace | None:
    """The points of an arc after its first, with its special points. None if it is no one curve."""
    turns = arc.turns()
    events = sorted([*seen.within, *turns])
    if not events:
        return Trace([b.point])
    if arc.length <= SHORT_ARC and len(turns) < 2:
        return _on_short_arc(arc, b, seen.within, turns)

    # Cut a short arc out around the first event, and resolve each part.
    margin = min(MARGIN / arc.length, WIDEST_MARGIN)
    cuts = [t for t in (events[0] - margin, events[0] + margin) if margin / 4 < t < 1 - margin / 4]
    if depth > DEEPEST or not cuts:
        return None
    inner = [linearised(arc.system, arc.root(t, a.linear), arc.slope(t)) for t in cuts]
    found = Trace()
    for first, second in pairwise([a, *inner, b]):
        if first is None or second is None:
            return None
        part = Arc(arc.system, first.point, second.point)
        within = crossings(part, first, second)
        if within is None:
            return None
        resolved = resolve(part, first, second, within, depth + 1)
        if resolved is None:
            return None
        found.join(resolved)
    return found


def _on_short_arc(arc: Arc, b: Linearised, within: list[float], turns: list[float]) -> Trace | None:
    found = Trace()
    places: dict[float, Point] = {}
    for guess in within:
        at_turn = None
        if turns and abs(turns[0] - guess) < NEAR_TURN:
            at_turn = locate(arc, b, turns[0], turn=True)
        located = at_turn or locate(arc, b, guess)
        if not located:
            return None
        t, _ = arc.nearest(np.append(located.root.u, located.root.mu))
        if any(abs(t - other) < SAME_POINT for other in places):
            continue
        tangent = located.tangent.copy()
        if at_turn:  # The curve turns at the branch point, so this turn is no fold.
            tangent[-1] = 0.0
            turns = []
        places[t] = Point(located.root, tangent, "pitchfork", len(located.kernel) + b.point.kernel)
        found.branch_points[places[t]] = located
        if not located.is_simple:
            found.degenerate.append(located.root.mu)
    for t in turns:
        root = arc.root(t, b.linear)
        if not root.converged:
            return None
        places[t] = Point(root, np.append(arc.slope(t)[:-1], 0.0), "fold", 1 + b.point.kernel)
    found.points = [*(places[t] for t in sorted(places)), b.point]
    return found
