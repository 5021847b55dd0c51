"""The Newton-Kantorovich theorem for every point of a piece at once.

A(s) is the polynomial that interpolates the inverse of the Jacobian J(s) at a few nodes. With

    Y ≥ ‖A(s) G(s)‖,    Z ≥ ‖I - A(s) J(s)‖,    L ≥ K ‖A(s)‖    for all s,

and 2 Y L < (1 - Z)², a solution lies within the smaller root r of Y + Z r + L r² / 2 = r, and no
other within the larger.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from math import inf, sqrt

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from replicate.arrays import Matrix, Sparse, Vector
from replicate.linalg import chebyshev
from replicate.rom.certify.certificate import ALLOWANCE, MEASURED_ERROR
from replicate.rom.certify.proof.equations import PieceEquations
from replicate.rom.certify.proof.norms import LEAST_CHI, QUICK, Norm, power_method

INVERSE_DEGREE = 11
"""The degree of A. A piece costs one factorisation more than that.

Beside a singular point a piece is as long as its curve can be resolved, to ten digits at degree 24.
A converges at the same rate, and needs only three or four digits.
"""


@dataclass(frozen=True, eq=False)
class Bounds:
    """The constants of the theorem on one piece."""

    squared_step: Vector
    """The polynomial ‖A(s) G(s)‖²."""
    allowance: float
    """For round-off, for the problem's `assembly_error`, and for what G has beyond a polynomial."""
    z: float
    lipschitz: float
    """L, which holds within `reach` of the curve."""
    reach: float

    @property
    def y(self) -> float:
        return sqrt(chebyshev.supremum(self.squared_step)) + self.allowance

    @property
    def h(self) -> float:
        """The theorem applies where this is below 1."""
        return 2 * self.y * self.lipschitz / (1 - self.z) ** 2 if self.z < 1 else inf

    @property
    def radius(self) -> float:
        """For every s, a solution lies within this distance of the curve."""
        return self.radius_for(self.y) if self.h < 1 else inf

    @property
    def isolation(self) -> float:
        """No other solution is nearer than this."""
        larger_root = 2 * (1 - self.z) / self.lipschitz - self.radius if self.lipschitz else inf
        return min(larger_root, self.reach)

    @property
    def holds(self) -> bool:
        """No Lipschitz constant is negative, so a stored one that is proves nothing."""
        return self.lipschitz >= 0 and self.radius < self.isolation

    def radius_for(self, y: float) -> float:
        """The smaller root, for a point at which the step is at most y."""
        return 2 * y / (1 - self.z + sqrt((1 - self.z) ** 2 - 2 * y * self.lipschitz))


@dataclass(frozen=True, eq=False)
class _Inverses:
    """What the factorisations at the nodes give. All but `step` have a row for each node."""

    step: Matrix
    """The coefficients of A(s) G(s)."""
    images: Matrix
    """Aᵀ times the noise."""
    lower: Vector
    upper: Vector
    """Bounds on ‖A‖ from below and from above."""
    jitter: Vector
    """The effect of a simulated round-off in the residual."""
    shifts: Matrix
    """The effect of the `assembly_error`."""
    errors: Vector
    """The effect of the Jacobian's difference from the derivative of the residual."""


def examine(
    equations: PieceEquations, random: np.random.Generator, steps: int = QUICK
) -> tuple[Bounds, Vector]:
    """The bounds on a piece, and if they do not hold, an estimate of h at each node alone.

    `steps` are those of the power method. Raises `numpy.linalg.LinAlgError` if the Jacobian is
    singular at a node.
    """
    norm = equations.norm
    noise = norm.white_noise(random)
    inverses = _inverses(equations, noise, random, steps)
    inverse_norm = _inverse_norm(equations.nonlinear_rows, inverses.images, inverses.upper)
    squared_step = _squared_norm(norm, inverses.step)
    squared_shift = _squared_norm(norm, chebyshev.interpolant(inverses.shifts))
    allowance = ALLOWANCE * float(inverses.jitter.max()) + sqrt(chebyshev.supremum(squared_shift))
    allowance += inverse_norm * equations.residual_remainder()
    y = sqrt(chebyshev.supremum(squared_step)) + allowance
    z = _defect(equations, noise, inverses.images, inverse_norm)
    z += MEASURED_ERROR * float(inverses.errors.max())
    reach, constant = equations.tube(y, inverse_norm, random)
    bounds = Bounds(squared_step, allowance, z, constant * inverse_norm, reach)
    return bounds, np.zeros(0) if bounds.holds else _local_h(equations, inverses, squared_step)


def _inverses(
    equations: PieceEquations, noise: Matrix, random: np.random.Generator, steps: int
) -> _Inverses:
    """One factorisation is held at a time, and solves for many columns in one pass."""
    norm = equations.norm
    residual = equations.residual()
    round_off = equations.round_off()
    count = INVERSE_DEGREE + 1
    step = np.zeros((len(residual) + INVERSE_DEGREE, residual.shape[1]))
    images = np.empty((count, *noise.shape))
    lower, upper, jitter, errors = np.empty((4, count))
    shifts = np.empty((count, len(noise)))
    weights = (equations.nonlinear_rows, norm.product)
    for i, s in enumerate(chebyshev.nodes(INVERSE_DEGREE).tolist()):
        lu = equations.factorise(s)
        rounding = random.choice([-1.0, 1.0], len(round_off)) * round_off
        loads = np.column_stack([rounding, equations.assembly_error(s), noise[:, 0], residual.T])
        responses = lu.solve(loads).T
        jitter[i] = norm(responses[0])
        shifts[i] = responses[1]
        errors[i] = equations.jacobian_error(s, lu, responses[2])
        step += _times_lagrange(i, responses[3:])
        images[i] = lu.solve(noise, transpose=True)
        maps = (lu.solve, partial(lu.solve, transpose=True))
        lower[i], upper[i] = power_method(images[i], weights, maps, steps)
    return _Inverses(step, images, lower, upper, jitter, shifts, errors)


def _squared_norm(norm: Norm, coefficients: Matrix) -> Vector:
    return chebyshev.squared_norm(coefficients, (norm.product @ coefficients.T).T)


def _local_h(equations: PieceEquations, inverses: _Inverses, squared_step: Vector) -> Vector:
    nodes = chebyshev.nodes(INVERSE_DEGREE)
    steps = np.sqrt(np.abs(chebyshev.evaluate(squared_step, nodes))) + ALLOWANCE * inverses.jitter
    steps += [equations.norm(shift) for shift in inverses.shifts]
    constants = [equations.lipschitz_at(s, 2 * a) for s, a in zip(nodes, steps, strict=True)]
    return np.asarray(2 * steps * inverses.lower * np.array(constants))


def _inverse_norm(weight: Sparse, images: Matrix, at_nodes: Vector) -> float:
    """A bound on ‖A(s)‖, from bounds at the nodes and on the last coefficients of A.

    Without those coefficients A has a lower degree, and so can rise less between the nodes.
    """
    sizes = [sqrt(abs(np.vdot(c, weight @ c))) / LEAST_CHI for c in chebyshev.interpolant(images)]
    tails = [sum(sizes[degree + 1 :]) for degree in range(len(sizes))]
    return min(
        chebyshev.overshoot(degree, INVERSE_DEGREE) * (float(at_nodes.max()) + tail) + tail
        for degree, tail in enumerate(tails)
    )


def _times_lagrange(i: int, coefficients: Matrix) -> Matrix:
    """The product of a polynomial with the Lagrange polynomial of node i."""
    degree = len(coefficients) - 1
    points = chebyshev.nodes(degree + INVERSE_DEGREE)
    values = chebyshev.lagrange(INVERSE_DEGREE, points)[:, [i]] * chebvander(points, degree)
    return chebyshev.interpolant(values) @ coefficients


def _defect(equations: PieceEquations, noise: Matrix, images: Matrix, inverse_norm: float) -> float:
    """Z: the sum of bounds on the coefficients of I - J(s)ᵀ A(s)ᵀ, from their images of noise.

    If J is a polynomial and a remainder E, interpolation is exact but for A E. That counts once for
    itself, and by Lebesgue's constant for its interpolant.
    """
    jacobian_degree, remainder = equations.jacobian_series(inverse_norm)
    degree = jacobian_degree + INVERSE_DEGREE
    points = chebyshev.nodes(degree)
    values = np.tensordot(chebyshev.lagrange(INVERSE_DEGREE, points), images, 1)
    for k, s in enumerate(points):
        values[k] = noise - equations.jacobian(s).T @ values[k]
    interpolated = sum(map(equations.norm.dual, chebyshev.interpolant(values))) / LEAST_CHI
    return interpolated + (1 + chebyshev.overshoot(degree, degree)) * inverse_norm * remainder
