"""The Lipschitz constant that a certificate rests on: a derived one, or a given one, checked."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from math import inf, isfinite

import numpy as np

from replicate.arrays import EPSILON, Matrix, Sparse, Vector
from replicate.branches.confirmation import has_exact_jacobian
from replicate.branches.systems.workspace import workspace
from replicate.branches.units import solution_scale
from replicate.errors import InputError
from replicate.linalg.csr import as_csr
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Problem, is_replaced
from replicate.problem.bounds import Curve
from replicate.problem.parameters import Slice, spelt
from replicate.problem.restated import as_given
from replicate.problem.validation import is_built_in

CLEAR_RADIUS = 1e-3
"""At this distance, relative to a typical solution, a Jacobian's change is clear of round-off."""
JACOBIAN_NOISE = 1e-9
"""The relative error that an entry may have, as it does in a Jacobian by finite differences."""
EXACT_NOISE = 100 * EPSILON
"""The same for a Jacobian that is derived from a form, whose entries are only rounded."""
FARTHER = (10.0, 100.0)
"""Multiples of the clear radius, for a change that errors in the entries could explain there."""
SAFETY = 10
"""A change that stays unexplained counts so many times, since the direction of its measurement
need not be that of the fastest change."""
MARGIN = 1e-4
"""A measured change must exceed a constant by this share, since a sharp constant equals it."""
ASCENT_STEPS = 3
"""Each turns the direction of the measurement further towards the fastest change."""


def gives_lipschitz(problem: Problem) -> bool:
    """Whether the problem has a method `lipschitz` of its own."""
    return is_replaced(problem, "lipschitz")


def has_lipschitz(problem: Problem) -> bool:
    """Whether it gives a constant, or one can be derived."""
    return gives_lipschitz(problem) or problem.derived_bounds is not None


def needs_check(problem: Problem) -> bool:
    """Whether it gives a constant that is a user's, and not one of this package."""
    problem = as_given(problem)
    return "lipschitz" in vars(problem) or (gives_lipschitz(problem) and not is_built_in(problem))


def curve_of(problem: Problem, states: Matrix, mu: Vector) -> Curve:
    """The curve in all parameters, from the Chebyshev coefficients of the states and of mu."""
    if not isinstance(problem, Slice):
        return Curve(states, mu[:, None])
    point = problem.point(0.0)
    parameters = np.zeros((len(mu), len(point)))
    parameters[0] = list(point.values())
    parameters[:, list(point).index(problem.along)] = mu
    return Curve(states, parameters)


def derived_constant(problem: Problem, u: Vector, mu: float, radius: float) -> float | None:
    """The constant on a ball that a weak form proves of itself. None for any other problem."""
    derived = problem.derived_bounds
    if derived is None:
        return None
    return derived.lipschitz(curve_of(problem, u[None], np.array([mu])), radius)


def given_constant(problem: Problem, u: Vector, mu: float, radius: float) -> float | None:
    """What `lipschitz` gives on a ball, unchecked. It is infinite if that is no bound."""
    given = _given(problem, u, mu, radius)
    if given is None:
        return None
    return given if given >= 0 else inf


def check_given(problem: Problem, u: Vector, mu: float, radius: float = 0.0) -> float:
    """Refuse a user's constant that is negative, not finite, or below a change of the Jacobian.

    It is tried on this ball, and on one that is large enough to measure. On a ball it may overflow,
    but at the state itself it must be finite. No measurement can show that it is large enough.

    Returns what must be added to the constant, for a change that the check can neither blame on
    the constant nor rule out. That is zero unless errors in the Jacobian's entries could hide it.
    """
    if not needs_check(problem):
        return 0.0
    with np.errstate(all="ignore"):
        changes = _JacobianChanges(problem, u, mu)
        clear_radius = CLEAR_RADIUS * solution_scale(problem)
        directions = list(changes.ascent(clear_radius))
        clearly_measured, at_most = changes.largest(directions, clear_radius)
        measured = {0.0: 0.0, clear_radius: clearly_measured}
        if 0 < radius < inf:
            measured[radius], _ = changes.largest(directions, radius)
    for distance, rate in measured.items():
        given = _given(problem, u, mu, distance)
        if given is None:
            continue
        if given < 0 or (distance == 0 and not isfinite(given)):
            raise _refusal(problem, mu, given, distance, clearly_measured)
        if (1 + MARGIN) * given < rate:
            raise _refusal(problem, mu, given, distance, rate)

    given = given_constant(problem, u, mu, clear_radius)
    allowed = inf if given is None else (1 + MARGIN) * given
    # An error in the entries counts for less over a longer distance, and a true change does not.
    for distance in np.multiply(FARTHER, clear_radius).tolist():
        if at_most > allowed:
            with np.errstate(all="ignore"):
                _, farther = changes.largest(list(changes.ascent(distance)), distance)
            at_most = min(at_most, farther)
    return SAFETY * max(0.0, at_most - allowed)


def _given(problem: Problem, u: Vector, mu: float, radius: float) -> float | None:
    with np.errstate(all="ignore"):
        try:
            constant = problem.lipschitz(u, mu, radius)
        except OverflowError:
            return inf
    return None if constant is None else float(constant)


def _refusal(problem: Problem, mu: float, given: float, radius: float, rate: float) -> InputError:
    return InputError(
        f"{problem.name}: `lipschitz` gives {given:.6g} at {spelt(problem, mu)} for a radius of "
        f"{radius:.3g}, where the Jacobian was measured to change at a rate of {rate:.6g}. It must "
        "be a finite number that is at least that, or None where no bound is known."
    )


class _JacobianChanges:
    """Lower bounds on the Lipschitz constant about a state, from Jacobians at other states."""

    def __init__(self, problem: Problem, u: Vector, mu: float) -> None:
        self._problem = problem
        self._u = u
        self._mu = mu
        self._workspace = workspace(problem)
        self._noise = EXACT_NOISE if has_exact_jacobian(problem) else JACOBIAN_NOISE
        self._jacobian = as_csr(problem.jacobian(u, mu)).copy()  # The user's may be a buffer.

    def ascent(self, distance: float) -> Iterator[Vector]:
        """Unit directions of fast change, one of each sign, by the power method.

        The second derivative is symmetric, so one direction serves for both of its arguments.
        """
        weights = np.sqrt(self._problem.product.diagonal())
        start = weights * np.random.default_rng(0).uniform(0.5, 1.5, len(weights))
        direction = self._unit_representative(start)
        for _ in range(ASCENT_STEPS):
            change = self._moved(distance * direction) - self._jacobian
            test = self._unit_representative(change @ direction)
            turned = self._unit_representative(change.T @ test)
            if not np.isfinite(turned).all():
                break
            direction = turned
        yield direction
        yield -direction

    def largest(self, directions: list[Vector], distance: float) -> tuple[float, float]:
        """The fastest rate of change over this distance: at least, and at most.

        The first is less what errors in the entries could explain. The second is more by what
        rounding the entries could have swallowed, and infinite if nothing could be measured.
        """
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(self._u))
        at_least = [0.0]
        at_most = []
        for direction in directions:
            moved = self._moved(distance * direction)
            change = self._workspace.dual_norm((moved - self._jacobian) @ direction)
            terms = (abs(moved) + abs(self._jacobian)) @ np.abs(direction)
            entries = self._workspace.dual_norm(signs * terms)
            # Rounding moves a state by more than was asked, if the distance is tiny beside it.
            step = self._u + distance * direction - self._u
            travelled = max(distance, norm_in(self._problem.product, step))
            if isfinite(change + entries) and moved is not self._jacobian:
                at_least.append((change - self._noise * entries) / travelled)
                at_most.append((change + EPSILON * entries) / travelled)
        return max(at_least), max(at_most, default=inf)

    def _moved(self, step: Vector) -> Sparse:
        """The Jacobian after a step. Where the problem has none, no change is seen."""
        with suppress(ArithmeticError, ValueError):
            return as_csr(self._problem.jacobian(self._u + step, self._mu))
        return self._jacobian

    def _unit_representative(self, functional: Vector) -> Vector:
        vector = self._workspace.riesz.solve(functional)
        return vector / np.sqrt(vector @ functional)
