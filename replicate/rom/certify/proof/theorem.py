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
from replicate.rom.certify.proof.equations import Equations
from replicate.rom.certify.proof.norms import LEAST_CHI, QUICK, power_method

INVERSE_DEGREE = 14
"""The degree of A. A piece costs one factorisation more than that."""
REACH = 0.01
"""K is asked for this far from the curve, relative to a typical solution, or for 4 Y if more."""
ALLOWANCE = 10
"""Y includes so many times the effect of a simulated round-off in the residual."""


@dataclass(frozen=True, eq=False)
class Bounds:
    """The constants of the theorem on one piece."""

    squared_step: Vector
    """The polynomial ‖A(s) G(s)‖²."""
    allowance: float
    """For round-off, and for the problem's `assembly_error`."""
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
        return self.radius < self.isolation

    def radius_for(self, y: float) -> float:
        """The smaller root, for a point at which the step is at most y."""
        return 2 * y / (1 - self.z + sqrt((1 - self.z) ** 2 - 2 * y * self.lipschitz))


def examine(
    equations: Equations, random: np.random.Generator, steps: int = QUICK
) -> tuple[Bounds, Vector]:
    """The bounds on a piece, and an estimate of h at each node alone.

    `steps` are those of the power method. Raises `numpy.linalg.LinAlgError` if the Jacobian is
    singular at a node.
    """
    norm, residual, round_off = equations.norm, equations.residual(), equations.round_off()
    nodes, noise = chebyshev.nodes(INVERSE_DEGREE), norm.white_noise(random)
    step = np.zeros((len(residual) + INVERSE_DEGREE, residual.shape[1]))
    images, (lower, upper, jitter) = np.empty((len(nodes), *noise.shape)), np.empty((3, len(nodes)))
    weights, shifts = (equations.nonlinear_rows, norm.product), np.empty(images.shape[:2])
    for i, s in enumerate(nodes.tolist()):
        lu = equations.factorise(s)
        step += _times_lagrange(i, lu.solve(residual.T).T)
        images[i] = lu.solve(noise, transpose=True)
        maps = (lu.solve, partial(lu.solve, transpose=True))
        lower[i], upper[i] = power_method(images[i], weights, maps, steps)
        jitter[i] = norm(lu.solve(random.choice([-1.0, 1.0], len(round_off)) * round_off))
        shifts[i] = lu.solve(equations.assembly_error(s))
    squared_step, squared_shift = (
        chebyshev.squared_norm(series, (norm.product @ series.T).T)
        for series in (step, chebyshev.interpolant(shifts))
    )
    allowance = ALLOWANCE * float(jitter.max()) + sqrt(chebyshev.supremum(squared_shift))
    y = sqrt(chebyshev.supremum(squared_step)) + allowance
    reach = min(max(REACH * equations.scale, 4 * y), equations.room)
    lipschitz = equations.lipschitz(reach, random) * _inverse_norm(weights[0], images, upper)
    bounds = Bounds(squared_step, allowance, _defect(equations, noise, images), lipschitz, reach)
    local_y = np.sqrt(np.abs(chebyshev.evaluate(squared_step, nodes))) + ALLOWANCE * jitter
    local_y += [norm(shift) for shift in shifts]
    local_k = [equations.lipschitz_at(s, 2 * a) for s, a in zip(nodes, local_y, strict=True)]
    return bounds, 2 * local_y * lower * np.array(local_k)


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


def _defect(equations: Equations, noise: Matrix, images: Matrix) -> float:
    """Z: the sum of bounds on the coefficients of I - J(s)ᵀ A(s)ᵀ, from their images of noise."""
    points = chebyshev.nodes(equations.jacobian_degree + INVERSE_DEGREE)
    values = np.empty((len(points), *noise.shape))
    for k, weights in enumerate(chebyshev.lagrange(INVERSE_DEGREE, points)):
        values[k] = noise - equations.jacobian(points[k]).T @ np.tensordot(weights, images, 1)
    return sum(map(equations.norm.dual, chebyshev.interpolant(values))) / LEAST_CHI
