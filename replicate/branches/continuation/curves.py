"""Traced branches: cutting them at a value of mu, and telling whether a root lies on one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.arclength import Arc, Point
from replicate.branches.continuation.continua import on_one_continuum
from replicate.branches.newton.damped import FROM_NEARBY, damped_newton
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.scaled import ScaledSystem

Branch = Sequence[Point]
"""A stretch of a curve on which mu rises."""

ON_CURVE = 1e-6
"""A root within this arclength of a curve lies on it."""
OFF_CUBIC = 0.05
"""A curve strays from the cubic through two of its points by less than this share of their arc."""
OFF_CORNER = 0.5
"""The same share for an arc with a kink, whose corner is no sharper than a right angle."""
OVERHANG = 1e-3
"""Around a fold an arc may pass its ends by this share of the range."""
AT_SPECIAL = 1e-11
"""A value this near a special point, relative to it, is that point to the digits of the store."""
SLACK = 0.01
"""A distance that only screens or compares is allowed this share of what it is measured against."""


def split(curve: Sequence[Point]) -> list[list[Point]]:
    """The branches of a curve. A point at which it turns belongs to the two that meet there."""
    pieces = [[curve[0]]]
    rising = 0.0
    for before, point in pairwise(curve):
        if (point.mu - before.mu) * rising < 0:
            pieces.append([before])
        pieces[-1].append(point)
        rising = point.mu - before.mu or rising
    if len(pieces) > 1 and curve[0].root is curve[-1].root and not curve[0].kind:
        pieces[0] = pieces.pop() + pieces[0][1:]
    return [_rising(piece) for piece in pieces if piece[0].mu != piece[-1].mu]


def _rising(piece: list[Point]) -> list[Point]:
    if piece[0].mu < piece[-1].mu:
        return piece
    return [point.reversed() for point in reversed(piece)]


def reaches(branch: Branch, mu: float) -> bool:
    return branch[0].mu <= mu <= branch[-1].mu


def coexisting(branches: Sequence[Branch], mu: float) -> int:
    return sum(reaches(branch, mu) for branch in branches)


def has_continuum(branch: Branch) -> bool:
    """Whether anywhere the branch stands for a continuum of solutions."""
    return any(point.on_continuum for point in branch)


def bracket(branch: Branch, mu: float) -> tuple[Point, Point] | None:
    """The neighbouring points on either side of mu."""
    if not reaches(branch, mu):
        return None
    return next(((a, b) for a, b in pairwise(branch) if a.mu <= mu <= b.mu and a.mu < b.mu), None)


def interpolated(system: ScaledSystem, branch: Branch, mu: float) -> Vector | None:
    """The branch's solution at mu, to four digits or more and without a solve."""
    ends = bracket(branch, mu)
    if ends is None:
        return None
    arc = Arc(system, *ends)
    return arc.at(arc.reaching(mu))[:-1]


def cut(system: ScaledSystem, branch: Branch, mu: float) -> Solve | None:
    """The branch's solution at mu. It is marked as failed if Newton's method left the branch."""
    ends = bracket(branch, mu)
    if ends is None:
        return None
    for end in ends:
        if end.kind and abs(end.mu - mu) <= AT_SPECIAL * max(abs(mu), system.extent(mu)):
            return replace(end.root, mu=mu)
    arc = Arc(system, *ends)
    guess = arc.at(arc.reaching(mu))
    root = damped_newton(system, mu, guess[:-1].copy(), FROM_NEARBY)
    if root.converged and not _is_near(arc, arc.nearest(np.append(root.u, mu))[1]):
        return replace(root, failure="left its branch")
    return root


def _is_near(arc: Arc, distance: float) -> bool:
    """Whether the curve itself can be so far from its cubic."""
    if distance <= OFF_CUBIC * arc.length:
        return True
    return distance <= OFF_CORNER * arc.length and arc.has_kink


def lies_on(system: ScaledSystem, branches: Sequence[Branch], point: Point) -> bool:
    """Whether a root is on one of the branches, or on the same continuum as one."""
    for a, b in _arcs_near(branches, point.mu, OVERHANG * system.extent(point.mu)):
        reach = 2 * system.norm(b.root.u - a.root.u) + SLACK * system.unit(point.root.u)
        if system.norm(point.root.u - a.root.u) <= reach and _on_arc(Arc(system, a, b), point):
            return True
    if not point.kernel:
        return False
    for branch in branches:
        if not has_continuum(branch):
            continue
        root = cut(system, branch, point.mu)
        if root and root.converged and on_one_continuum(system, root, point.root, branch):
            return True
    return False


def _on_arc(arc: Arc, point: Point) -> bool:
    t, distance = arc.nearest(point.z)
    if distance < ON_CURVE:
        return True
    if not (0 < t < 1 and _is_near(arc, distance)):
        return False
    root = arc.root(t)
    miss = np.append(root.u, root.mu) - point.z
    along = arc.metric.normalised(point.tangent)
    across = miss - (arc.metric.weigh(miss) @ along) * along
    return root.converged and arc.metric.norm(across) < ON_CURVE + SLACK * distance


def _arcs_near(
    branches: Sequence[Branch], mu: float, margin: float
) -> Iterator[tuple[Point, Point]]:
    for branch in branches:
        yield from ((a, b) for a, b in pairwise(branch) if a.mu - margin <= mu <= b.mu + margin)
