"""Checking at a solution what was found by trial, or taken on trust, when a problem was built.

A form was traced, a conservation law was found, or a `jacobian` was compared with differences, at
a few states that no solution need resemble. Each is compared here with the user's own definition,
at the states that an answer is made of.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.curves import Branch
from replicate.branches.systems.linearisation import noise
from replicate.branches.systems.workspace import workspace
from replicate.branches.units import solution_scale
from replicate.errors import InputError
from replicate.linalg.csr import as_csr
from replicate.linalg.inner_product import norm_in
from replicate.linalg.lu.factorisation import LU, counting
from replicate.problem.base import Problem, is_replaced
from replicate.problem.jacobian.given import NOT_THE_DERIVATIVE, StepError, contradicts, step_error
from replicate.problem.parameters import spelt
from replicate.problem.restated import as_given
from replicate.problem.validation import gives_jacobian, is_built_in

NEARLY = 0.1
"""A term that the residual rounds is borne out by a long step, to within this share of itself."""
NOTICEABLE = 1e-3
"""An error that changes a Newton step by this share shows in growth rates and special points."""
CLEAR = 10
"""It is the Jacobian's own if it is so many times the doubt of its measurement."""
POINTS_OF_A_BRANCH = 5
"""The effect of a Jacobian's error costs a factorisation, so it is measured at so many."""


def confirm(problem: Problem, u: Vector, mu: float) -> None:
    """Raise an `InputError` if, at this state, the equations in use are not the user's."""
    with np.errstate(all="ignore"):
        problem._confirm(u, lambda: _typical_entry(problem), mu)
        if gives_jacobian(as_given(problem)) and _is_contradicted(problem, u, mu):
            raise InputError(
                f"{problem.name}: {NOT_THE_DERIVATIVE}. A finite difference disagrees with it "
                f"beside a solution at {spelt(problem, mu)}."
            )


def has_exact_jacobian(problem: Problem) -> bool:
    """Whether this package has written the Jacobian, or derived it from the residual's terms."""
    own = as_given(problem)
    return (is_built_in(own) and not gives_jacobian(own)) or own.derived_bounds is not None


def jacobian_error(
    problem: Problem, u: Vector, mu: float, factors: LU, directions: Sequence[Vector]
) -> StepError:
    """The effect of the Jacobian's error on Newton steps in these directions."""

    def norm(v: Vector) -> float:
        return norm_in(problem.product, v)

    size = norm(u) + _scale(problem)
    return step_error(lambda v: problem.residual(u + v, mu), factors.solve, norm, size, directions)


def jacobian_warnings(problem: Problem, branches: Sequence[Branch]) -> list[str]:
    """A warning of an error that no row of the Jacobian shows, but that changes its inverse."""
    own = as_given(problem)
    is_assembled = is_replaced(own, "_confirm") and not has_exact_jacobian(problem)
    if not (gives_jacobian(own) or is_assembled):
        return []
    found = []
    for branch in branches:
        places = np.unique(np.linspace(0, len(branch) - 1, POINTS_OF_A_BRANCH).astype(int))
        regular = [branch[k] for k in places if not (branch[k].kind or branch[k].kernel)]
        found += [(_clear_error(problem, point.root.u, point.mu), point.mu) for point in regular]
    error, mu = max(found, default=(0.0, 0.0))
    if error < NOTICEABLE:
        return []
    return [
        f"At {spelt(problem, mu)} the Jacobian differs from the derivative of the residual, by "
        f"enough to change a Newton step by {error:.1%}. Stability and special points may be "
        "wrong, and branches may be missing."
    ]


def _clear_error(problem: Problem, u: Vector, mu: float) -> float:
    """Along the response to a random load, in which the softest modes stand out."""
    with counting(), suppress(np.linalg.LinAlgError):
        factors = workspace(problem).factorise(as_csr(problem.jacobian(u, mu)))
        error = jacobian_error(problem, u, mu, factors, [factors.solve(noise(len(u)))])
        if error.seen > CLEAR * error.doubt:
            return error.seen
    return 0.0


def _is_contradicted(problem: Problem, u: Vector, mu: float) -> bool:
    size = np.abs(u).max() + _typical_entry(problem)
    direction = size * np.random.default_rng(0).uniform(0.5, 1.0, len(u))
    try:
        return contradicts(problem, u, mu, direction, NEARLY)
    except (ArithmeticError, ValueError, IndexError, RuntimeError, AssertionError):
        return False  # A solution may lie at the edge of the states that the user's code takes.


def _typical_entry(problem: Problem) -> float:
    """The size of one unknown of a typical solution."""
    return _scale(problem) / norm_in(problem.product, np.ones(problem.size))


def _scale(problem: Problem) -> float:
    """A worker may have measured it already, so its cost here is not the run's."""
    with counting():
        return solution_scale(problem)
