"""Bounds on outputs: a solution lies in a ball, and a slope bounds each output's change there.

The slope of an integral is derived from its integrand. Any other output has one only if a trace
shows it to be an affine function l u + c. Its slope is then the norm of l, which the values of l on
white noise bound; see `proof.norms`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf, isfinite

import numpy as np

from replicate.arrays import EPSILON, Matrix, Vector
from replicate.branches.units import solution_scale
from replicate.linalg import chebyshev
from replicate.problem.base import Outputs, Problem
from replicate.problem.known_outputs import KnownOutput, known_outputs
from replicate.problem.parameters import named_point
from replicate.problem.ranges import whole
from replicate.rom.certify.lipschitz import curve_of
from replicate.rom.certify.proof.norms import least_chi, norm_of
from replicate.symbolic.expressions import PARAMETER
from replicate.symbolic.structure import degree

FEW_PROBES = 8
"""With these a slope is about 15 times too large, which only a tiny ball hides."""
MANY_PROBES = 64
"""With these it is about twice too large."""
ROUND_OFF = 100 * EPSILON
"""The error of a computed output, relative to its value and to its slope times a typical state."""


@dataclass(frozen=True)
class OutputBall:
    """An output of the solution lies within `radius` of `centre`."""

    radius: float
    centre: float | None = None
    """None stands for the output of the reduced root itself."""

    def bound(self, value: float) -> float | None:
        """On the distance from the value that is reported for the root."""
        distance = 0.0 if self.centre is None else abs(value - self.centre)
        bound = distance + self.radius + ROUND_OFF * abs(value)
        return bound if isfinite(bound) else None


@dataclass(frozen=True)
class Certificate:
    """A full-order solution lies within `bound` of a root, or else `reason` says why not."""

    bound: float | None
    reason: str = ""
    outputs: Mapping[str, OutputBall] = field(default_factory=dict)
    is_iterated: bool = False
    """Whether the theorem applied only after Newton's method had gone on from the root."""

    def output_bounds(self, outputs: Outputs) -> dict[str, float | None] | None:
        """For the root's outputs by name, with None for those that have no bound."""
        if self.bound is None:
            return None
        balls = self.outputs
        return {
            name: balls[name].bound(x) if name in balls else None for name, x in outputs.items()
        }


def output_radius(slope: float, distance: float, scale: float) -> float:
    """How far an output can change over a distance, with the round-off of its terms."""
    return slope * (distance + ROUND_OFF * scale)


def output_balls(problem: Problem, u: Vector, mu: float, radius: float) -> dict[str, OutputBall]:
    """What holds for the outputs of any state within `radius` of u."""
    slopes = output_slopes(problem, u[None], np.array([mu]), radius, FEW_PROBES)
    values = problem.outputs(u, mu)
    scale = max(solution_scale(problem), norm_of(problem)(u))
    return {
        name: OutputBall(output_radius(slope, radius, scale), float(values[name]))
        for name, slope in slopes.items()
    }


def output_slopes(
    problem: Problem, states: Matrix, mu: Vector, radius: float, probes: int = MANY_PROBES
) -> dict[str, float]:
    """A Lipschitz constant of each output that has one, within `radius` of a curve.

    `states` and `mu` are the curve's Chebyshev coefficients.
    """
    derived = problem.derived_bounds
    slopes = derived.output_slopes(curve_of(problem, states, mu), radius) if derived else {}
    start = chebyshev.evaluate(states, 0.0)
    middle = float(chebyshev.evaluate(mu, 0.0))
    varies = len(mu) > 1
    none = np.zeros((0, problem.size))
    if affine_outputs(problem, start, none, middle, varies):  # The probes cost more than this.
        vectors = norm_of(problem).standard_vectors(probes)
        for name, output in affine_outputs(problem, start, vectors, middle, varies).items():
            slopes[name] = _largest_image(output, mu) / least_chi(probes)
    return {name: slope for name, slope in slopes.items() if slope < inf}


def affine_outputs(
    problem: Problem, u: Vector, directions: Matrix, mu: float, varies: bool
) -> dict[str, KnownOutput]:
    """The outputs that are known to be l u + c. If mu `varies`, l must be a polynomial in it."""
    own = whole(problem)
    point = list(named_point(problem, mu).values()) or [mu]
    trials = [(np.zeros(len(directions)), point)]
    given = [None, *point[1:]] if varies else point
    return {
        name: output
        for name, output in known_outputs(own, u, directions, given, trials).items()
        if output.is_affine and _degree_in_mu(output) < inf
    }


def _degree_in_mu(output: KnownOutput) -> float:
    return max((degree(slope, PARAMETER) for slope in output.slopes()), default=0)


def _largest_image(output: KnownOutput, mu: Vector) -> float:
    """A bound on the norm of l's values on the directions, for every mu on the curve.

    They are a polynomial along it, so the sum of the norms of its Chebyshev coefficients is one.
    """
    order = max(1, int(_degree_in_mu(output)) * (len(mu) - 1))
    program = output.program(output.slopes())
    images = []
    for value in chebyshev.evaluate(mu, chebyshev.nodes(order)):
        slopes = program(*output.rows[:, 0], *np.full(len(output.parameters), value))
        images.append(np.array(slopes) @ output.rows[:, 1:])
    return float(np.linalg.norm(chebyshev.interpolant(np.array(images)), axis=1).sum())
