"""Traced branches: cutting them at a value of mu, and telling whether a root lies on one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.arclength import Arc, Point
from replicate.branches.newton.damped import damped_newton
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.scaled import ScaledSystem

Branch = Sequence[Point]
"""A stretch of a curve on which mu rises."""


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
    return [
        piece if piece[0].mu < piece[-1].mu else [point.reversed() for point in piece[::-1]]
        for piece in pieces
        if piece[0].mu != piece[-1].mu
    ]


def coexisting(branches: Sequence[Branch], mu: float) -> int:
    return sum(branch[0].mu <= mu <= branch[-1].mu for branch in branches)


def bracket(branch: Branch, mu: float) -> tuple[Point, Point] | None:
    """The neighbouring points on either side of mu."""
    if not branch[0].mu <= mu <= branch[-1].mu:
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
        if end.kind and abs(end.mu - mu) <= 1e-11 * max(abs(mu), system.extent(mu)):
            return replace(end.root, mu=mu)
    arc = Arc(system, *ends)
    guess = arc.at(arc.reaching(mu))
    root = damped_newton(system, mu, guess[:-1].copy(), 40)
    if root.converged and arc.nearest(np.append(root.u, mu))[1] > 0.05 * arc.length:
        return replace(root, failure="left its branch")
    return root


def lies_on(system: ScaledSystem, branches: Sequence[Branch], point: Point) -> bool:
    """Whether a root is on one of the branches, or on the same continuum as one."""
    unit = system.unit(point.root.u)
    for a, b in _arcs_near(branches, point.mu, 1e-3 * system.extent(point.mu)):
        if (
            system.norm(point.root.u - a.root.u)
            > 2 * system.norm(b.root.u - a.root.u) + 0.01 * unit
        ):
            continue
        arc = Arc(system, a, b)
        t, distance = arc.nearest(point.z)
        if distance < 1e-6:
            return True
        if distance < 0.05 * arc.length and 0 < t < 1 and (root := arc.root(t)).converged:
            miss = np.append(root.u, root.mu) - point.z
            along = arc.metric.normalised(point.tangent)
            if (
                arc.metric.norm(miss - (arc.metric.weigh(miss) @ along) * along)
                < 1e-6 + 0.01 * distance
            ):
                return True
    families = (b for b in branches if point.kernel and any(p.on_continuum for p in b))
    roots = (cut(system, branch, point.mu) for branch in families)
    return any(root and root.converged and connected(system, root, point.root) for root in roots)


def connected(system: ScaledSystem, start: Solve, goal: Solve) -> bool:
    """Whether a continuum joins two roots at one mu, by walking along its kernel.

    A curve is walked all the way round. On a surface the walk only descends, so roots of one
    norm count as joined: a symmetry, which is what makes such surfaces, keeps the norm.
    """
    u = start.u
    heading = goal.u - start.u
    step = min(0.3 * system.norm(heading), 0.2 * system.unit(u))
    for taken in range(200):
        distance = system.norm(goal.u - u)
        if distance <= 1e-4 * system.unit(u):
            return True
        kernel = Linearisation(system, u, start.mu).kernel
        if len(kernel) > 1 and np.isclose(system.norm(u), system.norm(goal.u), rtol=1e-6, atol=0):
            return True
        if not len(kernel) or (taken > 8 and system.norm(u - start.u) < 0.6 * step < distance):
            return False
        aim = goal.u - u if len(kernel) > 1 or distance < 1.5 * step else heading
        heading = (kernel @ system.weigh(aim)) @ kernel
        if distance < 1.5 * step and system.norm(heading) < 0.1 * distance:
            return False
        heading = heading / system.norm(heading) if system.norm(heading) else kernel[0]
        root = damped_newton(system, start.mu, u + min(step, distance) * heading, 12)
        u, step = (root.u, step) if root.converged else (u, step / 2)
    return False


def _arcs_near(
    branches: Sequence[Branch], mu: float, margin: float
) -> Iterator[tuple[Point, Point]]:
    for branch in branches:
        yield from ((a, b) for a, b in pairwise(branch) if a.mu - margin <= mu <= b.mu + margin)
