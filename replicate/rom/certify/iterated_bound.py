"""The certificate of one root, with the mesh at hand.

If a solution lies within r of any state, then it lies within r and the distance to that state of
the root. So the theorem need not apply to the root itself, and the state may be brought as near
the solution as round-off allows. Then the bounds are close to the true errors.
"""

from __future__ import annotations

from math import inf, isfinite

import numpy as np

from replicate.arrays import Vector
from replicate.branches.systems.interface import Solve
from replicate.problem.base import Problem
from replicate.problem.ranges import GOLDEN_SECTION
from replicate.rom.certify.certificate import ALLOWANCE, KantorovichConstants, objection
from replicate.rom.certify.estimators import Estimate
from replicate.rom.certify.output_bounds import Certificate, output_balls

NEWTON_STEPS = 4
"""Each step squares the error of a true root. One that needs more may be spurious."""
CHORD_STEPS = 8
"""With the last factorisation. Each gains at least a digit where h is below a fifth."""
CONTRACTION = 0.5
"""Each step must be shorter than this share of the last, or it may lead to another branch."""
NUDGE = 1e-10
"""A relative change of a state that alters every rounding, but whose square is lost in them."""


def examine_root(problem: Problem, start: Vector, mu: float) -> Certificate:
    """The certificate of a reduced root, which is given as a full-order vector."""
    u = start
    last_length = inf
    reason = ""
    for steps in range(NEWTON_STEPS + 1):
        try:
            with np.errstate(all="ignore"):
                at = KantorovichConstants(problem, u, mu)
        except np.linalg.LinAlgError:
            return Certificate(None, reason or "the Jacobian is singular")
        length = at.system.norm(at.step)
        if steps and not length < CONTRACTION * last_length:
            break
        estimate = Estimate(Solve(mu, u), 0, 0, 0, at.beta, lipschitz=at.lipschitz, correction=at.a)
        if estimate.h <= 1:
            return _certificate(at, estimate, start, is_iterated=steps > 0)
        reason = objection(problem, estimate)
        if at.lipschitz is None:
            break
        u = u - at.step
        last_length = length
    return Certificate(None, reason)


def _certificate(
    at: KantorovichConstants, estimate: Estimate, root: Vector, is_iterated: bool
) -> Certificate:
    """By way of the smallest ball, since an inexact Jacobian can make the theorem's fall short."""
    with np.errstate(all="ignore"):
        noise = ALLOWANCE * _measured_round_off(at)
        centre, radius = _tighter_ball(at, estimate, noise)
    bound = at.system.norm(centre - root) + radius
    return Certificate(bound, "", output_balls(at.problem, centre, at.mu, radius), is_iterated)


def _tighter_ball(
    at: KantorovichConstants, estimate: Estimate, noise: float
) -> tuple[Vector, float]:
    """Iterate T(w) = w - J⁻¹ G(w), with the Jacobian J at u.

    Within a distance d ≤ 2a of u, T contracts by q = K d / beta. So if w and the solution are
    both that near, they are at most ‖J⁻¹ G(w)‖ / (1 - q) apart.
    """
    norm = at.system.norm
    w = at.u
    step = at.step
    for _ in range(CHORD_STEPS):
        next_step = at.step_from(w - step)
        if not norm(next_step) < norm(step):
            break
        w = w - step
        step = next_step
    distance = max(estimate.bound, norm(w - at.u))
    contraction = (at.lipschitz or 0.0) * distance / at.beta
    radius = inf
    if distance <= 2 * at.a and contraction < 1:
        radius = (at.length_with_allowances(w, step) + noise) / (1 - contraction)
    return (w, radius) if radius < estimate.bound + noise else (at.u, estimate.bound + noise)


def _measured_round_off(at: KantorovichConstants) -> float:
    """The effect of what a residual loses where its terms cancel, which the Jacobian need not show.

    The residuals of three states on a short line would lie on a line too, but for round-off.
    """
    random = np.random.default_rng(0)
    middle = at.problem.residual(at.u, at.mu)
    largest = 0.0
    for share in GOLDEN_SECTION:
        nudge = NUDGE * at.u * random.uniform(0.5, 1.5, len(at.u))
        ahead = at.problem.residual(at.u + share * nudge, at.mu)
        behind = at.problem.residual(at.u - (1 - share) * nudge, at.mu)
        bend = (1 - share) * (ahead - middle) + share * (behind - middle)
        effect = at.system.norm(at.factors.solve(bend))
        if isfinite(effect):
            largest = max(largest, effect)
    return largest
