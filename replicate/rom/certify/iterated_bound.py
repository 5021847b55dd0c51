"""The certificate of one root, with the mesh at hand.

If a solution lies within r of any state, then it lies within r and the distance to that state of
the root. So the theorem need not apply to the root itself, and the state may be brought as near
the solution as round-off allows. Then the bounds are close to the true errors.
"""

from __future__ import annotations

from collections.abc import Callable
from math import inf, isfinite
from operator import attrgetter

import numpy as np

from replicate.arrays import Vector
from replicate.branches.confirmation import confirm
from replicate.branches.systems.interface import Solve
from replicate.problem.base import Problem
from replicate.problem.ranges import GOLDEN_SECTION
from replicate.rom.certify.certificate import (
    ALLOWANCE,
    INEXACT,
    TOO_SLOW,
    UNCHECKED,
    InexactJacobian,
    KantorovichConstants,
    objection,
)
from replicate.rom.certify.estimators import Estimate
from replicate.rom.certify.lipschitz import given_constant, gives_lipschitz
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
    """The certificate of a reduced root, which is given as a full-order vector.

    A given constant is only checked, while a derived one is proved. So a weak form turns to its
    given constant only if the derived one fails at every iterate.
    """
    if gives_lipschitz(problem) and problem.derived_bounds is not None:
        certificate = _first_certificate(problem, start, mu, attrgetter("derived"))
        if certificate.bound is not None:
            return certificate
    return _first_certificate(problem, start, mu, attrgetter("lipschitz"))


def _first_certificate(
    problem: Problem,
    start: Vector,
    mu: float,
    constant: Callable[[KantorovichConstants], float | None],
) -> Certificate:
    """From the first iterate of Newton's method at which the theorem applies."""
    u = start
    last_length = inf
    reason = ""
    for steps in range(NEWTON_STEPS + 1):
        try:
            with np.errstate(all="ignore"):
                at = KantorovichConstants(problem, u, mu)
        except InexactJacobian:
            return Certificate(None, reason or INEXACT)
        except np.linalg.LinAlgError:
            return Certificate(None, reason or "the Jacobian is singular")
        length = at.system.norm(at.step)
        if steps and not length < CONTRACTION * last_length:
            break
        lipschitz = constant(at)
        estimate = Estimate(Solve(mu, u), 0, 0, 0, at.beta, lipschitz=lipschitz, correction=at.a)
        if estimate.h <= 1:
            return _certificate(at, estimate, start, is_iterated=steps > 0)
        if lipschitz is None:
            return Certificate(None, objection(problem, estimate))
        reason = UNCHECKED if _lacks_only_a_check(at, lipschitz) else objection(problem, estimate)
        u = u - at.step
        last_length = length
    return Certificate(None, reason)


def _lacks_only_a_check(at: KantorovichConstants, lipschitz: float) -> bool:
    """Whether the theorem would apply, if the given constant in use could be taken as it is."""
    if lipschitz == at.derived or not at.unseen:
        return False
    given = given_constant(at.problem, at.u, at.mu, 2 * at.a)
    return given is not None and 2 * given * at.a <= at.beta


def _certificate(
    at: KantorovichConstants, estimate: Estimate, root: Vector, is_iterated: bool
) -> Certificate:
    """By way of the smallest ball, since an inexact Jacobian can make the theorem's fall short."""
    with np.errstate(all="ignore"):
        noise = ALLOWANCE * _measured_round_off(at)
        ball = _tighter_ball(at, estimate, noise)
    if ball is None:
        return Certificate(None, TOO_SLOW)
    centre, radius = ball
    confirm(at.problem, centre, at.mu)
    bound = at.system.norm(centre - root) + radius
    return Certificate(bound, "", output_balls(at.problem, centre, at.mu, radius), is_iterated)


def _tighter_ball(
    at: KantorovichConstants, estimate: Estimate, noise: float
) -> tuple[Vector, float] | None:
    """Iterate T(w) = w - J⁻¹ G(w), with the Jacobian J at u.

    Within a distance d ≤ 2a of u, T contracts by q = delta + (1 - delta) K d / beta. So if w and
    the solution are both that near, they are at most ‖J⁻¹ G(w)‖ / (1 - q) apart.

    The iterates stay in the theorem's ball, so each step is at most q times the last, but for
    round-off. If one is longer, then K, beta or J is wrong, and there is no ball.
    """

    def contraction(distance: float) -> float:
        return at.delta + (1 - at.delta) * (estimate.lipschitz or 0.0) * distance / at.beta

    norm = at.system.norm
    w = at.u
    step = at.step
    round_off = at.length_with_allowances(w, 0 * step) + noise
    for _ in range(CHORD_STEPS):
        next_step = at.step_from(w - step)
        if not norm(next_step) <= contraction(estimate.bound) * norm(step) + round_off:
            return None
        if not norm(next_step) < norm(step):
            break
        w = w - step
        step = next_step
    distance = max(estimate.bound, norm(w - at.u))
    radius = inf
    if distance <= 2 * at.a and contraction(distance) < 1:
        radius = (at.length_with_allowances(w, step) + noise) / (1 - contraction(distance))
    return (w, radius) if radius < estimate.bound + noise else (at.u, estimate.bound + noise)


def _measured_round_off(at: KantorovichConstants) -> float:
    """The effect of what a residual loses where its terms cancel, which the Jacobian need not show.

    The residuals of three states on a short line would lie on a line too, but for round-off.
    """
    random = np.random.default_rng(0)
    middle = np.array(at.problem.residual(at.u, at.mu))  # It may be the user's buffer.
    largest = 0.0
    for share in GOLDEN_SECTION:
        nudge = NUDGE * at.u * random.uniform(0.5, 1.5, len(at.u))
        ahead = np.array(at.problem.residual(at.u + share * nudge, at.mu))
        behind = at.problem.residual(at.u - (1 - share) * nudge, at.mu)
        bend = (1 - share) * (ahead - middle) + share * (behind - middle)
        effect = at.system.norm(at.factors.solve(bend))
        if isfinite(effect):
            largest = max(largest, effect)
    return largest
