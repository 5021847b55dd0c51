"""The greedy's work on the mesh, as tasks for workers: snapshots, and Newton corrections."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import repeat
from math import hypot, inf, nan

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.arclength import linearised
from replicate.branches.continuation.curves import Branch, bracket, cut, has_continuum, lies_on
from replicate.branches.newton.damped import damped_newton
from replicate.branches.newton.method import UNIT_FREE, newton
from replicate.branches.search.branch_search import SEED_STEPS
from replicate.branches.systems.full import FullSystem
from replicate.branches.systems.interface import Solve, State
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.workspace import workspace
from replicate.branches.units import full_system, scaled_system
from replicate.problem.base import Problem
from replicate.problem.ranges import Interval
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.estimators import (
    Estimate,
    field_lengths,
    newton_correction,
    reference_norms,
)


@dataclass(frozen=True, eq=False)
class LiftedRoot:
    """A reduced root as a full-order vector."""

    u: Vector
    mu: float
    continuum: Branch | None
    """The arc of its branch, if that stands for a continuum of solutions."""

    @classmethod
    def of(cls, basis: Basis, root: Solve, branch: Branch) -> LiftedRoot:
        arc = (branch and bracket(branch, root.mu)) or ()
        return cls(basis.state(root.u), root.mu, arc if has_continuum(arc) else None)


def cut_branches(
    problem: Problem, interval: Interval, arcs: Sequence[Branch | None], mu: float
) -> tuple[dict[int, Solve], list[Solve]]:
    """The solution on each arc at mu, by the arc's number; and every solve that this took."""
    system = scaled_system(problem, interval)
    roots = {k: cut(system, arc, mu) for k, arc in enumerate(arcs) if arc}
    return {k: root for k, root in roots.items() if root and root.converged}, system.log


def solutions_near(
    problem: Problem, mu: float, guesses: Mapping[int, Vector]
) -> tuple[dict[int, Solve], list[Solve]]:
    """The same from guesses, for a point that lies on no line."""
    system = full_system(problem)
    solves = {k: newton(system, mu, guess, UNIT_FREE) for k, guess in guesses.items()}
    distinct = system.distinct(solves.values())
    return {k: solve for k, solve in solves.items() if solve in distinct}, system.log


def leads_elsewhere(
    problem: Problem, interval: Interval, branches: Sequence[Branch], guesses: Sequence[State]
) -> bool:
    """Whether Newton's method from any of the guesses finds a root on none of the branches."""
    system = scaled_system(problem, interval)
    with np.errstate(all="ignore"):
        for u, mu in guesses:
            root = damped_newton(system, mu, u, SEED_STEPS)
            found = linearised(system, root, np.append(np.zeros_like(u), 1.0))
            if found and not lies_on(system, branches, found.point):
                return True
    return False


def least_beta(problem: Problem, states: Sequence[State]) -> float:
    """How near to singular the Jacobian comes at some solutions."""
    return min(mode.beta for mode in full_system(problem).critical_modes(states))


def newton_estimates(
    problem: Problem, interval: Interval, roots: Sequence[LiftedRoot], with_beta: bool
) -> list[Estimate]:
    """The Newton correction of each root. The caller fills in the root and its branch."""
    system = full_system(problem)
    modes = system.critical_modes([(root.u, root.mu) for root in roots])
    betas = (mode.beta for mode in modes) if with_beta else repeat(nan)
    estimates = []
    for root, beta in zip(roots, betas, strict=False):
        norms = np.array(list(reference_norms(problem, root.u).values()))
        residual = system.residual(root.u, root.mu)
        lengths = field_lengths(problem, _correction(system, interval, root, residual))
        estimate = Estimate(
            root=Solve(root.mu, np.zeros(0)),
            branch=0,
            residual_norm=workspace(problem).dual_norm(residual),
            solution_norm=hypot(*norms),
            beta=beta,
            beta_computed=with_beta,
            drift=0.0,
            correction=float(np.nan_to_num(hypot(*lengths), nan=inf, posinf=inf)),
            field_error=float(np.nan_to_num((lengths / norms).max(), nan=inf, posinf=inf)),
        )
        estimates.append(estimate)
    return estimates


def _correction(
    system: FullSystem, interval: Interval, root: LiftedRoot, residual: Vector
) -> Vector:
    """J⁻¹ G. On a continuum J is singular, and the step across it is the distance to it."""
    if not residual.any():
        return residual
    if root.continuum is None:
        return newton_correction(system, root.u, root.mu)
    scaled = scaled_system(system.problem, interval)
    try:
        exact = cut(scaled, root.continuum, root.mu)
        state = exact.u if exact and exact.converged else root.u
        return Linearisation(scaled, state, root.mu).solve(residual)
    except np.linalg.LinAlgError:
        return np.full_like(residual, nan)
