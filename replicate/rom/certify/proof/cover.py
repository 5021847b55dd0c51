"""Proving as much of a piece as can be proved, in parts if need be."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby, pairwise
from math import inf, isfinite

import numpy as np

from replicate.arrays import Vector
from replicate.branches.confirmation import confirm
from replicate.branches.units import solution_scale
from replicate.linalg.chebyshev import evaluate, nodes
from replicate.problem.base import Problem
from replicate.problem.bounds import DerivedBounds
from replicate.rom.certify.certificate import UNCHECKED
from replicate.rom.certify.lipschitz import (
    check_given,
    derived_constant,
    given_constant,
    gives_lipschitz,
)
from replicate.rom.certify.output_bounds import output_slopes
from replicate.rom.certify.proof.analytic import AnalyticEquations
from replicate.rom.certify.proof.equations import PieceEquations, equations
from replicate.rom.certify.proof.norms import CAREFUL, QUICK
from replicate.rom.certify.proof.online import Offset, Slopes, proved
from replicate.rom.certify.proof.pieces import Fold, Piece, Stretch
from replicate.rom.certify.proof.solution_curve import solution_curve
from replicate.rom.certify.proof.theorem import INVERSE_DEGREE, Bounds, examine
from replicate.rom.certify.proof.tracing import SHORTEST

ATTEMPTS = 16
"""A piece gets so many attempts."""
EARNED = 3
"""Each part that is proved earns so many more. Closing in on a singular point takes up to two
failures for each success."""
PROMISING = 0.5
"""A node is given up if its own h is above this. That of a short piece is about 1.5 times it."""
EDGE = 1e-3
"""The edge of what can be proved is located to this, relative to the range of mu."""
ON_CURVE = 1e-6
"""A root this near a reduced curve, relative to a typical solution, belongs to its branch."""

SINGULAR = "the Jacobian is singular or nearly so"
INACCURATE = "the basis is too small, a bifurcation is near or the root is spurious"
UNBOUNDED = "`lipschitz` gives no finite bound"
NOT_ANALYTIC = "the form or its boundary values are not analytic: a pole or a kink is near"

Subinterval = tuple[float, float]
"""An interval of s."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """A reduced piece with the bounds that prove it, or else the reason why none do."""

    piece: Piece
    bounds: Bounds | None
    reason: str = ""
    promising: Sequence[bool] = (True, True)
    """After a failure, the Chebyshev nodes near which a shorter piece may succeed."""
    offset: Offset | None = None
    """Set if the bounds are those of a curve through full-order solutions."""
    slopes: Slopes = field(default_factory=Slopes)


def cover(
    problem: Problem, reduced: Piece, full: Piece, seed: int, unseen: float = 0.0
) -> list[Verdict]:
    """The verdict of each attempt on a piece, which is given in both its forms, and on its parts.

    Each attempt draws new noise, so that it owes nothing to the failures that led to it.
    `unseen` is what the check of a given Lipschitz constant adds to that.
    """
    derived = problem.derived_bounds
    verdicts: list[Verdict] = []
    waiting = deque([(reduced, full)])
    attempts = ATTEMPTS
    while waiting and len(verdicts) < attempts:
        reduced, full = waiting.popleft()
        random = np.random.default_rng([seed, len(verdicts)])
        steps = CAREFUL if verdicts else QUICK
        with np.errstate(all="ignore"):
            if derived is not None and isinstance(full, Stretch):
                verdict = _attempt_on_solutions(problem, derived, reduced, full, random, steps)
            else:
                verdict = _attempt_on_roots(problem, reduced, full, random, steps, unseen)
        if verdict.bounds:
            verdict = replace(verdict, slopes=slopes_near(problem, full, _radius(verdict)))
            attempts += EARNED
        else:
            for part in _parts(reduced, verdict.promising):
                waiting.append((reduced.part(*part), full.part(*part)))
        verdicts.append(verdict)
    return verdicts


def check_given_along(problem: Problem, full: Piece) -> float:
    """`check_given` at a piece's ends and middle. Returns the most that it adds to the constant."""
    return max(check_given(problem, evaluate(full.u, s), full.mu(s)) for s in (-1.0, 0.0, 1.0))


def confirm_along(problem: Problem, full: Piece) -> None:
    """Raise an `InputError` if the equations are not the user's at a node of a piece."""
    for s in nodes(INVERSE_DEGREE).tolist():
        confirm(problem, evaluate(full.u, s), full.mu(s))


def slopes_near(problem: Problem, full: Piece, radius: float) -> Slopes:
    """Those of the outputs, in a tube that holds a piece's roots and their solutions.

    A root's bound is about the piece's `radius` at most, and `Slopes` need twice that.
    """
    scale = solution_scale(problem)
    reach = 4 * (radius + ON_CURVE * scale)
    return Slopes(output_slopes(problem, full.u, full.mu_coefficients, reach), reach, scale)


def _radius(verdict: Verdict) -> float:
    assert verdict.bounds
    return proved(verdict.piece, verdict.bounds, 1, verdict.offset).radius


def _attempt(
    along: PieceEquations, reduced: Piece, random: np.random.Generator, steps: int
) -> Verdict:
    try:
        bounds, local_h = examine(along, random, steps)
    except np.linalg.LinAlgError:
        return Verdict(reduced, None, SINGULAR)
    if bounds.holds:
        return Verdict(reduced, bounds)
    if not bounds.z < 1:
        reason = SINGULAR
    elif isfinite(bounds.lipschitz):
        reason = INACCURATE
    else:
        reason = NOT_ANALYTIC if isinstance(along, AnalyticEquations) else UNBOUNDED
    return Verdict(reduced, None, reason, (local_h <= PROMISING).tolist())


def _attempt_on_roots(
    problem: Problem,
    reduced: Piece,
    full: Piece,
    random: np.random.Generator,
    steps: int,
    unseen: float,
) -> Verdict:
    """On the reduced curve itself. A weak form turns to a given constant only if it must."""
    if problem.derived_bounds is not None:
        along = equations(problem, full, partial(derived_constant, problem))
        verdict = _attempt(along, reduced, random, steps)
        if verdict.bounds or not gives_lipschitz(problem):
            return verdict

    def checked(u: Vector, mu: float, radius: float) -> float | None:
        given = given_constant(problem, u, mu, radius)
        return None if given is None else given + unseen

    verdict = _attempt(equations(problem, full, checked), reduced, random, steps)
    is_blind = unseen > (given_constant(problem, evaluate(full.u, 0.0), full.mu(0.0), 0.0) or inf)
    if is_blind and verdict.reason == INACCURATE:
        return replace(verdict, reason=f"{INACCURATE}; or {UNCHECKED}")
    return verdict


def _attempt_on_solutions(
    problem: Problem,
    derived: DerivedBounds,
    reduced: Piece,
    full: Stretch,
    random: np.random.Generator,
    steps: int,
) -> Verdict:
    curve = solution_curve(problem, full)
    if not curve.converged.all():
        return Verdict(reduced, None, INACCURATE, curve.converged.tolist())
    along = AnalyticEquations(problem, curve.piece, derived)
    if not along.is_analytic:
        is_smooth = [along.lipschitz_at(s, 0.0) < inf for s in nodes(INVERSE_DEGREE).tolist()]
        return Verdict(reduced, None, NOT_ANALYTIC if curve.is_resolved else INACCURATE, is_smooth)
    verdict = _attempt(along, reduced, random, steps)
    if verdict.bounds:
        offset = Offset(curve.squared_offset, ON_CURVE * along.scale, along.output_series())
        return replace(verdict, offset=offset)
    return verdict if curve.is_resolved else replace(verdict, promising=(True, True))


def _parts(piece: Piece, promising: Sequence[bool]) -> Sequence[Subinterval]:
    """What to try next: the middle of a fold, two halves, or what lies beside promising nodes."""
    if isinstance(piece, Fold):
        turn = piece.turn or 0.0
        is_long = piece.speed > SHORTEST * piece.weight
        return [((turn - 1) / 2, (turn + 1) / 2)] if is_long and any(promising) else []
    low, high = piece.substitution.interval
    half_length = (piece.high - piece.low) / (high - low) / 2
    if all(promising):
        return [(-1.0, 0.0), (0.0, 1.0)] if half_length >= SHORTEST else []
    points = nodes(len(promising) - 1).tolist()
    cells = zip(pairwise(points), map(sum, pairwise(promising)), strict=True)
    parts = []
    for promising_ends, group in groupby(cells, key=lambda cell: cell[1]):
        run = [ends for ends, _ in group]
        if promising_ends == 2:
            parts.append((run[0][0], run[-1][1]))
        elif promising_ends == 1:
            parts += [(start, end) for start, end in run if (end - start) * half_length >= EDGE]
    return parts
