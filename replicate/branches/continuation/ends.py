"""Where a curve ends inside the interval: at infinity, or at the border of what is admissible."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from replicate.branches.admissible import admits, excludes_some
from replicate.branches.continuation.arclength import Arc, Point
from replicate.branches.newton.iteration import ACCURACY
from replicate.branches.systems.scaled import Metric, ScaledSystem

RUN = 0.5
"""A curve is judged by its last stretch of this arclength. Around a fold, mu moves far more."""
SHORT_RUN = 0.1
"""One step of the usual length."""
FLAT = 1e-8
"""If mu moves by less than this share of its range on that stretch, the curve has escaped. The
corrector is only a hundred times as accurate, so a turn beyond could be round-off."""
NEARLY_FLAT = 1e-4
"""Where steps fail, a curve that is as flat as this has escaped too."""
LEAVING = 1e-2
"""A curve that is as flat as this is probably on its way, and gets longer steps."""
BISECTIONS = 30
"""They place the border to 1e-9 of a step."""
AT_POINT = 1e-5
"""A border within this arclength of a point is at that point."""


def has_escaped(system: ScaledSystem, points: Sequence[Point]) -> bool:
    """Where mu dies away exponentially it is lost in round-off within one stretch.

    So a shorter stretch counts too, if mu moves on it by no more than the corrector's error.
    """
    return is_escaping(system, points, FLAT) or is_escaping(system, points, ACCURACY, SHORT_RUN)


def is_escaping(
    system: ScaledSystem, points: Sequence[Point], flat: float, run: float = RUN
) -> bool:
    """Whether the solutions grow all along the last stretch, while mu hardly moves."""
    length = 0.0
    for later, earlier in pairwise(reversed(points)):
        moved = abs(earlier.mu - points[-1].mu) / system.extent(earlier.mu)
        if moved > flat or earlier.kind or _size(system, earlier) >= _size(system, later):
            return False
        length += Metric(system, later.z).norm(later.z - earlier.z)
        if length >= run:
            return True
    return False


def up_to_the_border(system: ScaledSystem, last: Point, points: list[Point]) -> list[Point] | None:
    """The new points of a curve as far as it stays admissible. None if it does all the way."""
    if not excludes_some(system.problem):
        return None
    for k, (inside, point) in enumerate(pairwise([last, *points])):
        if not admits(system, point.root.u, point.mu):
            return points[:k] + _border(system, inside, point)
    return None


def _size(system: ScaledSystem, point: Point) -> float:
    return system.norm(point.root.u - system.units.origin)


def _border(system: ScaledSystem, inside: Point, outside: Point) -> list[Point]:
    """The last admissible point between the two, unless that is the first of them."""
    arc = Arc(system, inside, outside)
    low = 0.0
    high = 1.0
    found = []
    for _ in range(BISECTIONS):
        t = (low + high) / 2
        root = arc.root(t)
        if root.converged and admits(system, root.u, root.mu):
            low = t
            found = [Point(root, arc.slope(t), kernel=outside.kernel * outside.on_continuum)]
        else:
            high = t
        # Curves often leave at a branch point, beside which the corrector cannot be trusted.
        if outside.kind and (1 - low) * arc.length < AT_POINT:
            return [outside]
        if high * arc.length < AT_POINT:
            return []
    return found
