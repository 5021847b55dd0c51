"""A step of continuation across any number of kinks, where nothing else happens on it."""

from __future__ import annotations

import numpy as np

from replicate.branches.continuation.arclength import Arc, Linearised, linearised
from replicate.branches.continuation.crossings import crossings_in_sight
from replicate.branches.continuation.special_points import SHORT_ARC
from replicate.branches.continuation.stepping import Guess, Stepper
from replicate.branches.newton.semismooth import semismooth_newton
from replicate.branches.systems.scaled import Metric

RIGHT_ANGLE = 1.0
"""The `Cubic.turn` up to which a short arc may pass a corner."""


def stride(last: Linearised, guess: Guess, stepper: Stepper) -> tuple[Arc, Linearised] | None:
    """The step and its end. None if it fails, or may hold a fold or a branch point.

    Each kink is a corner of the curve. Many slight ones look like a bend, and limit the step as
    that does. A sharp one is left inside a short arc.
    """
    system = last.linear.system
    metric = Metric(system, last.point.z)
    tangent = metric.normalised(last.point.tangent)
    root = semismooth_newton(system, guess.z, None if guess.bound else metric.weigh(tangent))
    if not (root.converged and system.covers(root.mu)):
        return None
    chord = np.append(root.u, root.mu) - last.point.z
    new = linearised(system, root, chord)
    if new is None or new.point.kernel != last.point.kernel:
        return None
    arc = Arc(system, last.point, new.point)
    is_corner = arc.length <= SHORT_ARC and arc.turn < RIGHT_ANGLE
    is_near = metric.norm(new.point.z - guess.z) <= guess.reach and stepper.allows(arc)
    is_onward = chord[-1] * tangent[-1] > 0 and chord[-1] * new.point.tangent[-1] > 0
    if not (is_onward and (is_corner or is_near)) or arc.turns():
        return None
    return None if crossings_in_sight(arc, last, new) else (arc, new)
