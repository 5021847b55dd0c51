"""The Newton-Kantorovich theorem at one state, as docs/argument.md derives it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain, combinations
from math import inf

import numpy as np

from replicate.arrays import EPSILON, Vector
from replicate.branches.confirmation import confirm, has_exact_jacobian, jacobian_error
from replicate.branches.systems.interface import Solve, State
from replicate.branches.systems.workspace import workspace
from replicate.branches.tasks import Executor, batches
from replicate.branches.units import full_system
from replicate.linalg.eigen.inf_sup import lowest_modes
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Problem
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.estimators import Estimate
from replicate.rom.certify.lipschitz import (
    check_given,
    derived_constant,
    given_constant,
    gives_lipschitz,
)

ALLOWANCE = 10
"""A bound includes so many times the effect of a simulated round-off in the residual."""
MEASURED_ERROR = 2
"""It includes so many times the Jacobian's error, which is measured in a few directions only."""
LANCZOS_TOLERANCE = 1e-4
"""The relative error of beta is about the square of this."""
ROOTS_PER_TASK = 4
"""Each root has a factorisation of its own, so small tasks lose nothing."""

SHARED_BALL = "its ball meets another root's, so the two may be one solution"
NOT_SMOOTH = "its ball reaches a pole or a kink of the form, or the form overflows there"
NO_FINITE_CONSTANT = "`lipschitz` gives no finite bound on its ball"
INEXACT = "the Jacobian is singular to within its difference from the derivative of the residual"
UNCHECKED = "`lipschitz` cannot be checked closely enough here, for the round-off in the Jacobian"
TOO_SLOW = "its iteration converges more slowly than the Jacobian and its Lipschitz constant allow"


class InexactJacobian(np.linalg.LinAlgError):
    """The Jacobian's error may be as large as its distance from a singular matrix."""


class KantorovichConstants:
    """The constants of the theorem at a state, from one factorisation of its Jacobian J.

    If J is not the derivative of G, let delta bound the norm of I - J⁻¹ G'(u). The inverse of the
    true derivative is then at most 1 / (1 - delta) times as large as that of J, and so is its
    Newton step. `beta` and `a` include that factor.
    """

    def __init__(self, problem: Problem, u: Vector, mu: float) -> None:
        """Raises `numpy.linalg.LinAlgError` if J is singular, or too inexact to tell."""
        confirm(problem, u, mu)
        self.problem = problem
        self.u = u
        self.mu = mu
        self.system = full_system(problem)
        self.jacobian = self.system.jacobian(u, mu)
        self.factors = workspace(problem).factorise(self.jacobian)
        softest = lowest_modes(self.factors, problem.product, 1, LANCZOS_TOLERANCE)[0]
        self.step = self.step_from(u)
        self.delta = 0.0
        if not has_exact_jacobian(problem):
            error = jacobian_error(problem, u, mu, self.factors, [self.step, softest.right])
            self.delta = MEASURED_ERROR * error.at_most
        if not self.delta < 1:
            raise InexactJacobian
        self.beta = (1 - self.delta) * softest.beta
        self.a = self.length_with_allowances(u, self.step) / (1 - self.delta)

    def step_from(self, w: Vector) -> Vector:
        """J⁻¹ G(w), with one step of iterative refinement."""
        residual = self.system.residual(w, self.mu)
        step = self.factors.solve(residual)
        return step + self.factors.solve(residual - self.jacobian @ step)

    def length_with_allowances(self, w: Vector, step: Vector) -> float:
        """The longer of the steps with and without the `assembly_error`, and more for round-off."""
        norm = self.system.norm
        exact_step = step - self.factors.solve(self.problem.assembly_error(w, self.mu))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(w))
        noise = EPSILON * signs * (abs(self.jacobian) @ np.abs(w))
        return max(norm(step), norm(exact_step)) + ALLOWANCE * norm(self.factors.solve(noise))

    @cached_property
    def derived(self) -> float | None:
        """K on the ball of radius 2a, as a weak form proves it."""
        return derived_constant(self.problem, self.u, self.mu, 2 * self.a)

    @cached_property
    def unseen(self) -> float:
        """What the check of a given K adds to that. It raises an `InputError` if K is false."""
        return check_given(self.problem, self.u, self.mu, 2 * self.a)

    @cached_property
    def lipschitz(self) -> float | None:
        """The derived K if the theorem applies with it, and else the smaller of the two."""
        derived = self.derived
        suffices = derived is not None and 2 * derived * self.a <= self.beta
        if suffices or not gives_lipschitz(self.problem):
            return derived
        unseen = self.unseen
        given = given_constant(self.problem, self.u, self.mu, 2 * self.a)
        if given is None:
            return derived
        return min(given + unseen, inf if derived is None else derived)


def certify(basis: Basis, executor: Executor, estimates: Sequence[Estimate]) -> list[Estimate]:
    """Examine each root with a factorisation of its own: nothing is carried over or tracked."""
    groups = batches([estimate.root for estimate in estimates], ROOTS_PER_TASK)
    tasks = (([(basis.state(root.u), root.mu) for root in group],) for group in groups)
    results = chain(*executor.map(_constants, tasks))
    examined = []
    for estimate, (beta, a, lipschitz) in zip(estimates, results, strict=True):
        fresh = replace(estimate, beta=beta, beta_computed=True, drift=0.0)
        examined.append(replace(fresh, correction=a, lipschitz=lipschitz))
    bounds = [estimate.bound if estimate.h <= 1 else None for estimate in examined]
    shared = share_a_ball([estimate.root for estimate in examined], bounds, basis)
    return [
        replace(e, objection=SHARED_BALL if k in shared else objection(basis.problem, e))
        for k, e in enumerate(examined)
    ]


def objection(problem: Problem, estimate: Estimate) -> str:
    """Why the theorem does not apply to a root, or nothing if it does."""
    if not estimate.beta > 0:
        return "the Jacobian is singular"
    if estimate.lipschitz is None:
        return "the problem gives no Lipschitz bound"
    if estimate.lipschitz == inf:
        return NO_FINITE_CONSTANT if problem.derived_bounds is None else NOT_SMOOTH
    if not estimate.h <= 1:
        causes = "too small a basis, a bifurcation, a continuum or a spurious root"
        return f"h = {estimate.h:.3g} exceeds 1: {causes}"
    return ""


def share_a_ball(
    roots: Sequence[Solve], bounds: Sequence[float | None], basis: Basis | None
) -> set[int]:
    """The positions of the reduced roots whose ball meets that of another at the same mu.

    Without a `basis`, distances are taken between coefficients. That is right only for a basis
    which is known to be orthonormal, as that of a proof is.
    """

    def length(coefficients: Vector) -> float:
        if basis is None:
            return float(np.linalg.norm(coefficients))
        return norm_in(basis.problem.product, coefficients @ basis.vectors)

    balls = defaultdict(list)
    for k, (root, bound) in enumerate(zip(roots, bounds, strict=True)):
        if bound is not None:
            balls[root.mu].append((k, root.u, bound))
    shared = set()
    for coexisting in balls.values():
        for (i, u, r), (j, v, s) in combinations(coexisting, 2):
            if length(u - v) <= r + s:
                shared |= {i, j}
    return shared


def _constants(
    problem: Problem, states: Sequence[State]
) -> list[tuple[float, float, float | None]]:
    """beta, a and K at each state."""
    constants: list[tuple[float, float, float | None]] = []
    for u, mu in states:
        try:
            at = KantorovichConstants(problem, u, mu)
        except np.linalg.LinAlgError:
            constants.append((0.0, inf, None))
        else:
            constants.append((at.beta, at.a, at.lipschitz))
    return constants
