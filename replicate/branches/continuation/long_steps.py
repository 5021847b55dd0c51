"""Long steps along a curve in one unknown, where the residual may be all that takes time.

A point of such a curve costs eight residuals. One is enough to see that nothing happens there. So
a step may leave out some points, if that is checked in their places.
"""

from __future__ import annotations

from math import ceil

import numpy as np

from replicate.branches.continuation.arclength import Arc, Linearised
from replicate.branches.newton.broyden import chord_step

LONGEST_STEP = 0.1
"""In the arclength of `Metric`. No longer part of a curve goes unseen."""
EXCESS = 0.2
"""The metric changes along a step, so at its end one may be this share longer than was planned."""
STEPS_IN_ONE = 3
"""So many of the longest steps make a long one."""
ASIDE = 1e-3
"""The residual is taken at this share of a long step from its cubic."""
AS_EXPECTED = 2.0
"""It may differ by this factor from what the derivatives at the ends of the step predict."""


def longest_step(arc: Arc, to_crossing: float) -> float:
    """After this arc. Only u may move farther than usual, so diagrams keep their points in mu.

    A long step ends well short of a crossing in sight. At a shallow one it could change curves.
    """
    if arc.system.problem.size > 1:
        return LONGEST_STEP
    share_of_mu = abs(arc.slope(1)[-1]) / arc.metric.extent / arc.length
    long_step = LONGEST_STEP / max(float(share_of_mu), 1 / STEPS_IN_ONE)
    return max(LONGEST_STEP, min(long_step, to_crossing / 2))


def hides_nothing(arc: Arc, a: Linearised, b: Linearised) -> bool:
    """Whether a step is short, or else G is as its ends predict wherever it has left out a point.

    Just beside the cubic, G is the distance from the curve times the slope across it. That is
    far off if the curve makes a detour, and has the wrong sign between two branch points.
    """
    if arc.system.problem.size > 1:
        return True
    metric = arc.metric
    distance = ASIDE * arc.length
    parts = ceil(arc.length / LONGEST_STEP - EXCESS)
    for part in range(1, parts):
        t = part / parts
        normal = metric.weigh(arc.slope(t))
        across = metric.normalised(np.array([-normal[1], normal[0]]))
        z = arc.at(t) + distance * across
        residual = arc.system.residual(z[:-1], z[-1])
        ways_back = [-chord_step(end.linear, normal, residual) for end in (a, b)]
        least, most = np.sort(np.array(ways_back) @ metric.weigh(across) / distance)
        if not (0 < least < AS_EXPECTED and most > 1 / AS_EXPECTED):
            return False
    return True
