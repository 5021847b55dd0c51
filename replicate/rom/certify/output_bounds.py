"""Bounds on outputs: a solution lies in a ball, and a slope bounds each output's change there.

The slope of an output that is known as an expression is derived from that. Any other output is
tried on random states. If it is an affine function l u + c on all of them, its slope is the norm of
l, which the values of l on white noise bound; see `proof.norms`.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from math import inf, isfinite

import numpy as np

from replicate.arrays import EPSILON, Matrix, Vector
from replicate.branches.units import solution_scale
from replicate.linalg import chebyshev
from replicate.problem.base import Outputs, Problem
from replicate.problem.ranges import whole
from replicate.rom.certify.lipschitz import curve_of
from replicate.rom.certify.proof.norms import least_chi, norm_of

FEW_PROBES = 8
"""With these a slope is about 15 times too large, which only a tiny ball hides."""
MANY_PROBES = 64
"""With these it is about twice too large."""
TRIAL_SIZES = (1e-5, 1e-2, 1.0, 1e3)
"""An affine output must be so at these distances, relative to those of the probes."""
AFFINE = 1e-11
"""It may miss its affine function by this share of the terms of that, which is round-off."""
DEGREES_IN_MU = (4, 16, 48)
"""An affine output's row must be a polynomial along a curve, of a degree below one of these."""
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
    derived = whole(problem).derived_bounds
    slopes = derived.output_slopes(curve_of(problem, states, mu), radius) if derived else {}
    start = chebyshev.evaluate(states, 0.0)
    names = problem.outputs(start, float(chebyshev.evaluate(mu, 0.0)))
    others = [name for name in names if name not in slopes]
    if others:
        with np.errstate(all="ignore"):
            slopes |= _affine_slopes(problem, others, start, mu, probes)
    return {name: slope for name, slope in slopes.items() if slope < inf}


def _affine_slopes(
    problem: Problem, names: Collection[str], u: Vector, mu: Vector, probes: int
) -> dict[str, float]:
    """The norm of each affine output's row, for every mu on the curve."""
    vectors = norm_of(problem).standard_vectors(probes)
    if len(mu) == 1:
        images = _images(problem, names, u, float(mu[0]), vectors)
        sizes = np.linalg.norm(images, axis=0)
    else:
        sizes = _largest_images(problem, names, u, mu, vectors)
    slopes = np.where(np.isnan(sizes), inf, sizes / least_chi(probes))
    return dict(zip(names, slopes.tolist(), strict=True))


def _largest_images(
    problem: Problem, names: Collection[str], u: Vector, mu: Vector, vectors: Matrix
) -> Vector:
    """The sum of the norms of the images' Chebyshev coefficients, or NaN if those do not end."""
    sizes = np.full(len(names), np.nan)
    for degree in DEGREES_IN_MU:
        values = chebyshev.evaluate(mu, chebyshev.nodes(degree)).tolist()
        images = np.array([_images(problem, names, u, value, vectors) for value in values])
        norms = np.linalg.norm(chebyshev.interpolant(images), axis=1)
        total = norms.sum(axis=0)
        is_polynomial = norms[-2:].sum(axis=0) <= AFFINE * total
        sizes = np.where(is_polynomial, total, sizes)
        if (is_polynomial | np.isnan(total)).all():
            break
    return sizes


def _images(
    problem: Problem, names: Collection[str], u: Vector, mu: float, vectors: Matrix
) -> Matrix:
    scale = solution_scale(problem)
    return affine_images(lambda state: problem.outputs(state, mu), names, u, vectors, scale)


def affine_images(
    outputs_of: Callable[[Vector], Outputs],
    names: Collection[str],
    u: Vector,
    vectors: Matrix,
    scale: float,
) -> Matrix:
    """l v for each of the vectors and each output, or NaN for an output that is not affine.

    `scale` is the norm of a typical solution, and the trials lie about u in the vectors' span.
    """

    def values(step: Vector) -> Vector:
        try:
            outputs = outputs_of(u + scale * step)
            return np.array([outputs[name] for name in names], dtype=float)
        except Exception:  # A user's output may refuse a state that has no meaning.
            return np.full(len(names), np.nan)

    base = values(np.zeros(len(u)))
    changes = np.array([values(vector) - base for vector in vectors])
    is_affine = np.ones(len(names), dtype=bool)
    random = np.random.default_rng(0)
    for size in TRIAL_SIZES:
        weights = size * random.uniform(-1.0, 1.0, len(vectors))
        for signed in (weights, -weights):
            miss = values(signed @ vectors) - base - signed @ changes
            terms = (1 + np.abs(signed)) @ (np.abs(base) + np.abs(changes))
            is_affine &= np.abs(miss) <= AFFINE * terms
    return np.where(is_affine, changes / scale, np.nan)
