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
from replicate.branches.newton.iteration import Limits, Update, iterate
from replicate.branches.systems.full import FullSystem
from replicate.branches.units import full_system
from replicate.linalg.chebyshev import evaluate, interpolant, nodes, squared_norm
from replicate.linalg.lu.factors import LU
from replicate.problem.base import Problem
from replicate.rom.certify.proof.pieces import Stretch

DEGREE = 24
"""No reduced curve has a higher one."""
NEWTON_STEPS = 16
"""From a root that is near its solution, Newton's method needs fewer."""
SLOW = 0.05
"""A factorisation is used again while each step is shorter than this share of the last."""
NOISE = 1e-9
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
    limits = Limits(NEWTON_STEPS, accuracy=ROUND_OFF * size, patience=0, noise=NOISE * size)
    errors = np.empty(len(points))
    for k, s in enumerate(points.tolist()):
        chord = _ChordSteps(system, reduced.mu(s), limits.noise)
        outcome = iterate(chord.update, states[k], system.norm, limits)
        states[k] = outcome.z
        errors[k] = chord.length
    coefficients = interpolant(states)
    offset = coefficients.copy()
    offset[: len(reduced.u)] -= reduced.u
    tail = max(map(system.norm, coefficients[-2:]))
    return SolutionCurve(
        piece=replace(reduced, u=coefficients),
        converged=errors <= limits.noise,
        squared_offset=squared_norm(offset, (problem.product @ offset.T).T),
        is_resolved=tail <= max(ROUND_OFF * size, errors.max()),
    )


class _ChordSteps:
    """Newton's steps, with one factorisation for as long as they shrink quickly."""

    def __init__(self, system: FullSystem, mu: float, noise: float) -> None:
        self._system = system
        self._mu = mu
        self._noise = noise
        self._factors: LU | None = None
        self.length = inf
        """Of the last step."""

    def update(self, u: Vector) -> Update:
        system = self._system
        factors = self._factors or system.factorise(u, self._mu)
        step = factors.solve(system.residual(u, self._mu))
        length = system.norm(step)
        is_slow = length > max(SLOW * self.length, self._noise)
        self._factors = None if is_slow else factors
        self.length = length
        return Update(u - step, length)
