"""A-posteriori error estimators, and the work of keeping beta up to date for many roots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby
from math import hypot, inf, isfinite, isnan, sqrt

import numpy as np

from replicate.arrays import Vector
from replicate.branches.systems.full import FullSystem
from replicate.branches.systems.interface import Solve, State
from replicate.branches.systems.workspace import workspace
from replicate.branches.tasks import Executor, batches
from replicate.branches.units import full_system, solution_scale
from replicate.problem.base import Problem
from replicate.rom.basis.orthonormal import Basis, padded
from replicate.rom.certify.lipschitz import gives_lipschitz

CARRY_RANGE = 0.02
"""beta is carried over until its root has moved by this much, relative to the root's norm."""
UNMOVED = 1e-9
"""A root that has moved by less, relative to its norm, keeps its whole estimate."""
ZERO_SOLUTION = 1e-4
"""The errors of a field below this share of a typical solution are relative to that size."""
CORRECTION_ACCURACY = 1e-3
"""The relative residual to which a Newton correction is solved for."""
ROOTS_PER_TASK = 17
"""Neighbouring roots of one branch share factorisations, so they are estimated together."""
LARGEST_H = 0.1
"""A certified model drives h below this, so that h ≤ 1 holds between its values too."""


@dataclass(frozen=True, eq=False)
class Estimate:
    """What is known about the error of a reduced root. An infinite estimator does not apply."""

    root: Solve
    branch: int
    residual_norm: float
    solution_norm: float
    beta: float = 0.0
    beta_computed: bool = False
    drift: float = inf
    """How far the root has moved since beta was computed."""
    lipschitz: float | None = None
    correction: float | None = None
    """a = ‖J⁻¹ G‖. Where beta is carried over, so is the ratio of a to the residual norm."""
    objection: str | None = None
    """Why the root is not certified: empty if it is, and None if that was not examined."""
    field_error: float | None = None
    """The Newton correction of the worst field, relative to that field."""

    @property
    def linear(self) -> float:
        """The linear estimator (equation 11)."""
        return _ratio(self.residual_norm, self.beta)

    @property
    def tau(self) -> float:
        """The nonlinear estimator applies where this is at most 1 (equation 9)."""
        return self._kantorovich(self.linear)

    @property
    def nonlinear(self) -> float:
        """The Brezzi-Rappaz-Raviart estimator (equation 10), in a form free of cancellation."""
        return self._radius(self.linear)

    @property
    def h(self) -> float:
        """The Newton-Kantorovich bound applies where this is at most 1."""
        return inf if self.correction is None else self._kantorovich(self.correction)

    @property
    def bound(self) -> float:
        """The Newton-Kantorovich bound: a full-order solution lies within this distance."""
        return inf if self.correction is None else self._radius(self.correction)

    @property
    def stale(self) -> bool:
        """Whether the root has moved too far for its beta to be carried over."""
        return self.drift > CARRY_RANGE * self.solution_norm

    def relative(self, estimator: float) -> float:
        return _ratio(estimator, self.solution_norm)

    def _kantorovich(self, a: float) -> float:
        return inf if self.lipschitz is None else _ratio(2 * self.lipschitz * a, self.beta)

    def _radius(self, a: float) -> float:
        h = self._kantorovich(a)
        return 2 * a / (1 + sqrt(1 - h)) if h <= 1 else inf


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 and isfinite(numerator) else inf


def estimator_values(estimates: Sequence[Estimate]) -> list[float]:
    """The estimator in use: the linear one, until tau ≤ 1 holds for every root (section 2.3)."""
    if all(estimate.tau <= 1 for estimate in estimates):
        return [estimate.nonlinear for estimate in estimates]
    return [estimate.linear for estimate in estimates]


def reference_norms(problem: Problem, u: Vector) -> dict[str, float]:
    """What errors are relative to: each field's norm, with a floor for a zero solution."""
    return {
        name: max(norm, ZERO_SOLUTION * solution_scale(problem))
        for name, norm in problem.norms(u).items()
    }


def field_lengths(problem: Problem, change: Vector) -> Vector:
    """The norm of each field of a difference of states."""
    weighted = problem.product @ change
    return np.sqrt(np.abs([change[block] @ weighted[block] for block in problem.blocks.values()]))


def measure(basis: Basis, root: Solve, branch: int, earlier: Sequence[Estimate] = ()) -> Estimate:
    """A root's residual norm, with the beta of the nearest earlier root at the same mu."""
    problem = basis.problem
    dimension = len(root.u)
    distances = {
        old: float(np.linalg.norm(root.u - padded(old.root.u, dimension)))
        for old in earlier
        if old.root.mu == root.mu
    }
    old = min(distances, key=distances.__getitem__, default=None)
    if old and len(old.root.u) == dimension and distances[old] <= UNMOVED * old.solution_norm:
        return replace(old, branch=branch)
    u = basis.state(root.u)
    residual_norm = workspace(problem).dual_norm(problem.residual(u, root.mu))
    estimate = Estimate(root, branch, residual_norm, hypot(*reference_norms(problem, u).values()))
    if old is None:
        return estimate
    carried = replace(estimate, beta=old.beta, drift=old.drift + distances[old])
    if old.correction is not None:
        gain = min(_ratio(old.correction, old.residual_norm), _ratio(1.0, old.beta))
        carried = replace(carried, correction=gain * residual_norm)
    return with_lipschitz(basis, carried, u)


def with_lipschitz(basis: Basis, estimate: Estimate, u: Vector | None = None) -> Estimate:
    """Add the Lipschitz constant on a ball that holds any bound that may follow from it.

    A derived constant takes time, so only a root with a Newton correction gets one. `u` is the
    root at full order, if that is at hand.
    """
    if estimate.correction is None and not gives_lipschitz(basis.problem):
        return replace(estimate, lipschitz=None)
    a = estimate.linear if estimate.correction is None else estimate.correction
    root = estimate.root
    u = basis.state(root.u) if u is None else u
    with np.errstate(all="ignore"):
        constant = basis.problem.lipschitz(u, root.mu, 2 * a)
    if constant is None:
        return replace(estimate, lipschitz=None)
    return replace(estimate, lipschitz=float(constant) if constant >= 0 else inf)


def with_fresh_betas(
    basis: Basis,
    executor: Executor,
    estimates: Sequence[Estimate],
    chosen: Sequence[Estimate],
    corrections: bool = False,
) -> list[Estimate]:
    """Compute beta for the chosen estimates, and if asked, their Newton corrections."""
    todo = [estimate for estimate in dict.fromkeys(chosen) if not estimate.beta_computed]
    todo.sort(key=lambda e: (e.branch, -e.root.mu))
    branches = (list(group) for _, group in groupby(todo, lambda e: e.branch))
    tasks = (
        ([(basis.state(e.root.u), e.root.mu) for e in batch], corrections)
        for branch in branches
        for batch in batches(branch, ROOTS_PER_TASK)
    )
    results = chain(*executor.map(_examine, tasks))
    updated = {e: examined(basis, e, *result) for e, result in zip(todo, results, strict=True)}
    return [updated.get(estimate, estimate) for estimate in estimates]


def examined(basis: Basis, estimate: Estimate, beta: float, correction: float | None) -> Estimate:
    """An estimate with values that were computed for its own root."""
    fresh = replace(estimate, beta=beta, beta_computed=True, drift=0.0, correction=correction)
    return with_lipschitz(basis, fresh)


def newton_correction(system: FullSystem, u: Vector, mu: float) -> Vector:
    """J⁻¹ G, to the few digits that an estimate needs. It is NaN where J is singular."""
    try:
        return system.solve(u, mu, system.residual(u, mu), CORRECTION_ACCURACY)
    except np.linalg.LinAlgError:
        return np.full_like(u, np.nan)


def _examine(
    problem: Problem, states: Sequence[State], corrections: bool
) -> list[tuple[float, float | None]]:
    system = full_system(problem)

    def length(state: State) -> float:
        norm = system.norm(newton_correction(system, *state))
        return inf if isnan(norm) else norm

    pairs = zip(states, system.critical_modes(states), strict=True)
    return [(mode.beta, length(state) if corrections else None) for state, mode in pairs]
