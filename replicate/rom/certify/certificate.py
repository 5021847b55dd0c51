"""The Newton-Kantorovich certificate, derived in docs/certificate.md."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, combinations
from math import inf

import numpy as np

from replicate.arrays import Vector
from replicate.branches.systems.interface import Solve, State
from replicate.branches.tasks import Executor, batches
from replicate.branches.units import full_system
from replicate.linalg.eigen.inf_sup import lowest_modes
from replicate.problem.base import Problem
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.estimators import Estimate, examined

SHARED_BALL = "its ball meets another root's, so the two may be one solution"


def certify(basis: Basis, executor: Executor, estimates: Sequence[Estimate]) -> list[Estimate]:
    """Examine each root with a factorisation of its own: nothing is carried over or tracked."""
    tasks = (
        ([(basis.state(e.root.u), e.root.mu) for e in batch],) for batch in batches(estimates, 4)
    )
    results = chain(*executor.map(_examine, tasks))
    fresh = [examined(basis, e, *result) for e, result in zip(estimates, results, strict=True)]
    shared = share_a_ball([e.root for e in fresh], [e.bound if e.h <= 1 else None for e in fresh])
    return [
        replace(estimate, objection=SHARED_BALL if k in shared else objection(estimate))
        for k, estimate in enumerate(fresh)
    ]


def objection(estimate: Estimate) -> str:
    """Why the theorem does not apply to a root, or nothing if it does."""
    if estimate.lipschitz is None:
        return "the problem gives no Lipschitz bound"
    if not estimate.beta > 0:
        return "the Jacobian is singular"
    if not estimate.h <= 1:
        return (
            f"h = {estimate.h:.3g} exceeds 1: too small a basis, a bifurcation or a spurious root"
        )
    return ""


def share_a_ball(roots: Sequence[Solve], bounds: Sequence[float | None]) -> set[int]:
    """The positions of the reduced roots whose ball meets that of another at the same mu."""
    balls = defaultdict(list)
    for k, (root, bound) in enumerate(zip(roots, bounds, strict=True)):
        if bound is not None:
            balls[root.mu].append((k, root.u, bound))
    return {
        k
        for coexisting in balls.values()
        for (i, u, r), (j, v, s) in combinations(coexisting, 2)
        if np.linalg.norm(u - v) <= r + s
        for k in (i, j)
    }


def _examine(problem: Problem, states: Sequence[State]) -> list[tuple[float, float]]:
    return [beta_and_correction(problem, u, mu) for u, mu in states]


def beta_and_correction(problem: Problem, u: Vector, mu: float) -> tuple[float, float]:
    """beta, and the larger a of the residual as computed and without its `assembly_error`.

    To that is added ten times the effect of a simulated round-off in the residual.
    """
    system = full_system(problem)
    jacobian, residual = system.jacobian(u, mu), system.residual(u, mu)
    try:
        lu = system.factorise(u, mu)
    except np.linalg.LinAlgError:
        return 0.0, inf
    beta = lowest_modes(lu, problem.product, 1, 1e-4)[0].beta
    correction = lu.solve(residual)
    correction += lu.solve(residual - jacobian @ correction)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(u))
    noise = np.finfo(float).eps * signs * (abs(jacobian) @ np.abs(u))
    exact = correction - lu.solve(problem.assembly_error(u, mu))
    return beta, max(map(system.norm, (correction, exact))) + system.norm(lu.solve(noise)) * 10
