"""The Newton-Kantorovich certificate, derived in docs/certificate.md."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from math import inf

import numpy as np

from replicate.arrays import Vector
from replicate.branches.full import FullSystem
from replicate.branches.system import State
from replicate.branches.tasks import Executor, batches
from replicate.linalg.inf_sup import lowest_modes
from replicate.problem.base import Problem
from replicate.rom.basis import Basis
from replicate.rom.estimators import Estimate, examined


def certify(basis: Basis, executor: Executor, estimates: Sequence[Estimate]) -> list[Estimate]:
    """Examine each root with a factorisation of its own: nothing is carried over or tracked."""
    tasks = (
        ([(basis.state(e.root.u), e.root.mu) for e in batch],) for batch in batches(estimates, 4)
    )
    results = chain(*executor.map(_examine, tasks))
    fresh = [examined(basis, e, *result) for e, result in zip(estimates, results, strict=True)]
    return [replace(estimate, objection=objection(estimate, fresh)) for estimate in fresh]


def objection(estimate: Estimate, others: Sequence[Estimate]) -> str:
    """Why a root is not certified, or nothing if it is."""
    if estimate.lipschitz is None:
        return "the problem gives no Lipschitz bound"
    if not estimate.beta > 0:
        return "the Jacobian is singular"
    if not estimate.h <= 1:
        return (
            f"h = {estimate.h:.3g} exceeds 1: too small a basis, a bifurcation or a spurious root"
        )
    for other in others:
        if other is not estimate and other.root.mu == estimate.root.mu and other.h <= 1:
            distance = np.linalg.norm(other.root.u - estimate.root.u)
            if distance <= estimate.bound + other.bound:
                return "its ball meets another root's, so the two may be one solution"
    return ""


def _examine(problem: Problem, states: Sequence[State]) -> list[tuple[float, float]]:
    return [_beta_and_correction(problem, u, mu) for u, mu in states]


def _beta_and_correction(problem: Problem, u: Vector, mu: float) -> tuple[float, float]:
    """beta and a. To a is added ten times the effect of a simulated round-off in the residual."""
    system = FullSystem(problem)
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
    return beta, system.norm(correction) + system.norm(lu.solve(noise)) * 10
