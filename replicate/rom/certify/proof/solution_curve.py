"""The curve through the full-order solutions beside a piece of a reduced branch.

A reduced model is seldom accurate enough for the theorem to apply to its own curve. It applies to
this one, and the distance between the two is a known polynomial. Nothing here has to be trusted:
a wrong curve gets no proof.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from math import inf

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Vector
from replicate.branches.systems.full import FullSystem
from replicate.branches.units import full_system
from replicate.linalg.chebyshev import evaluate, interpolant, nodes, squared_norm
from replicate.problem.base import Problem
from replicate.rom.certify.proof.pieces import Stretch

DEGREE = 24
"""No reduced curve has a higher one."""
NEWTON_STEPS = 16
"""From a root that is near its solution, Newton's method needs fewer."""
SLOW = 0.05
"""A factorisation is used again while each step is shorter than this share of the last."""
CONVERGED = 1e-9
"""Newton's method has converged if its steps stop shrinking below this, relative to the state."""
ROUND_OFF = 1e-14
"""A step or a coefficient of this size, relative to the state, is not worth improving on."""


@dataclass(frozen=True, eq=False)
class SolutionCurve:
    piece: Stretch
    converged: NDArray[np.bool_]
    """At which nodes a solution was found. The curve means nothing unless that is all."""
    squared_offset: Vector
    """The polynomial that is the squared distance from the reduced curve."""
    is_resolved: bool
    """Whether its last coefficients are round-off, so that a shorter one would be no better."""


def solution_curve(problem: Problem, reduced: Stretch) -> SolutionCurve:
    """For a reduced piece that is given as full-order vectors."""
    system = full_system(problem)
    points = nodes(max(DEGREE, len(reduced.u) - 1))
    states = evaluate(reduced.u, points)
    size = max(system.scale, *map(system.norm, states))
    errors = np.empty(len(points))
    for k, s in enumerate(points.tolist()):
        states[k], errors[k] = _solved(system, states[k], reduced.mu(s), size)
    coefficients = interpolant(states)
    offset = coefficients.copy()
    offset[: len(reduced.u)] -= reduced.u
    tail = max(map(system.norm, coefficients[-2:]))
    return SolutionCurve(
        piece=replace(reduced, u=coefficients),
        converged=errors <= CONVERGED * size,
        squared_offset=squared_norm(offset, (problem.product @ offset.T).T),
        is_resolved=tail <= max(ROUND_OFF * size, errors.max()),
    )


def _solved(system: FullSystem, u: Vector, mu: float, size: float) -> tuple[Vector, float]:
    """Newton's method for as long as its steps shrink, and the length of the last."""
    last_length = inf
    factors = None
    for _ in range(NEWTON_STEPS):
        try:
            factors = factors or system.factorise(u, mu)
        except np.linalg.LinAlgError:
            return u, inf
        step = factors.solve(system.residual(u, mu))
        length = system.norm(step)
        if not length < last_length:
            break
        if length > max(SLOW * last_length, CONVERGED * size):
            factors = None
        u = u - step
        last_length = length
        if length <= ROUND_OFF * size:
            break
    return u, last_length
