"""Whether two roots belong to one continuum of solutions, such as a symmetry makes.

A symmetry keeps the norm, so its continua are told apart at once if their norms differ. A mesh
may keep one symmetry, such as a phase, and break another slightly, such as a rotation. What that
leaves of the continuum counts as one too.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.continuation.arclength import Point
from replicate.branches.newton.damped import damped_newton
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.linearisation import SOFTEST, Linearisation, noise
from replicate.branches.systems.scaled import ScaledSystem

EXACT = 1e-4
"""What an exact symmetry makes equal agrees to this share, even beside a branch point."""
BROKEN = 0.02
"""A mesh that resolves a solution changes it by less than this share when it is rotated."""
SOFT = 0.05
"""A mode is a broken symmetry's if this relative change of the solution would make it singular."""
GROWTH = 1e-2
"""The relative change of the solution by which that is measured."""
FAR = 0.3
"""Roots nearer than this, relative to their norm, are no images under a broken symmetry. They may
be the two sides of a bifurcation."""

MOST_STEPS = 200
"""Of a walk along a continuum. One round of a circle takes about 30."""
FEWEST_STEPS = 8
"""A walk that is near its start after no more steps than these has not gone round."""
FIRST_STEP = 0.3
"""Relative to the distance from the goal."""
LONGEST_STEP = 0.2
"""Relative to the solution's unit."""
PASSING = 0.6
"""A walk comes within half a step of each point that it passes, and this leaves a margin."""
LAST_STEPS = 1.5
"""Within so many steps of the goal, a walk heads for it."""
BESIDE = 0.1
"""If less than this share of the way there runs along the continuum, the goal lies beside it."""
NEWTON_STEPS = 12
"""Those back to the continuum. If they are too few, the walk's step is halved."""
TRIAL_ANGLE = 0.1
"""A root is turned this far along a supposed circle. Any other curve has left it by then."""


def on_one_continuum(
    system: ScaledSystem, start: Solve, goal: Solve, branch: Sequence[Point] = ()
) -> bool:
    """Whether a continuum joins two roots at one mu. `branch` is that of `start`, if known."""
    if system.same_root(start.u, goal.u, EXACT):
        return True
    linear = Linearisation(system, start.u, start.mu)
    size = system.norm(start.u)
    if not len(linear.kernel):
        return False
    if not size or np.abs(linear.kernel @ system.weigh(start.u)).max() > EXACT * size:
        return _walks_to(system, start, goal)  # The norm varies, so this is no symmetry.

    difference = abs(system.norm(goal.u) / size - 1)
    span = np.vstack([start.u / size, linear.kernel])
    off_span = system.norm(goal.u - (span @ system.weigh(goal.u)) @ span) / size
    if difference < EXACT:
        if len(linear.kernel) > 1 or off_span < EXACT:
            return True
        if not _is_circle(linear) and _walks_to(system, start, goal):
            return True
    return difference < BROKEN and off_span > FAR and _has_broken_symmetry(system, branch)


def _is_circle(linear: Linearisation) -> bool:
    """Whether the continuum is the circle in the plane of u and the kernel, as that of a phase."""
    system = linear.system
    size = linear.system.norm(linear.u)
    turned = np.cos(TRIAL_ANGLE) * linear.u + np.sin(TRIAL_ANGLE) * size * linear.kernel[0]
    correction = linear.solve(system.residual(turned, linear.mu))
    return system.norm(correction) < EXACT * TRIAL_ANGLE * size


def _has_broken_symmetry(system: ScaledSystem, branch: Sequence[Point]) -> bool:
    """Whether a further mode is nearly singular all along a branch, and not at one bifurcation."""
    ordinary = [point for point in branch if point.on_continuum]
    trials = [ordinary[len(ordinary) * third // 3] for third in (1, 2)] if ordinary else []
    return bool(trials) and all(softness(system, point) < SOFT for point in trials)


def softness(system: ScaledSystem, point: Point) -> float:
    """The relative growth of u that changes the softest regular mode by its own stiffness."""
    u = point.root.u
    linear = Linearisation(system, u, point.mu)
    mode = linear.smooth(noise(len(u)), SOFTEST)
    change = (system.jacobian((1 + GROWTH) * u, point.mu) - linear.jacobian) / GROWTH
    response = abs(float(system.weigh(mode) @ linear.solve(change @ mode)))
    return 1 / response if response else np.inf


def _walks_to(system: ScaledSystem, start: Solve, goal: Solve) -> bool:
    """Walk along the kernel: round a curve all the way, and on a surface towards the goal."""
    u = start.u
    heading: Vector = goal.u - start.u
    step = min(FIRST_STEP * system.norm(heading), LONGEST_STEP * system.unit(u))
    for taken in range(MOST_STEPS):
        if system.same_root(u, goal.u, EXACT):
            return True
        distance = system.norm(goal.u - u)
        kernel = Linearisation(system, u, start.mu).kernel
        is_back = taken > FEWEST_STEPS and system.norm(u - start.u) < PASSING * step < distance
        if is_back or not len(kernel):
            return False
        is_near = distance < LAST_STEPS * step
        heading = _along(system, kernel, goal.u - u if is_near or len(kernel) > 1 else heading)
        if is_near and system.norm(heading) < BESIDE * distance:
            return False
        heading = heading / system.norm(heading) if system.norm(heading) else kernel[0]
        root = damped_newton(system, start.mu, u + min(step, distance) * heading, NEWTON_STEPS)
        if root.converged:
            u = root.u
        else:
            step /= 2
    return False


def _along(system: ScaledSystem, kernel: Matrix, direction: Vector) -> Vector:
    return np.asarray((kernel @ system.weigh(direction)) @ kernel)
