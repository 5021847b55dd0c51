"""The full-order equations along a piece: with mu given, or through a fold with mu unknown."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from math import ceil, inf

import numpy as np
from scipy import sparse

from replicate.arrays import EPSILON, Matrix, Sparse, Vector
from replicate.branches.confirmation import has_exact_jacobian
from replicate.branches.systems.workspace import workspace
from replicate.branches.units import solution_scale
from replicate.linalg.chebyshev import evaluate, interpolant, nodes, overshoot, transform
from replicate.linalg.lu.factorisation import LU, factorise
from replicate.problem.base import Problem
from replicate.problem.jacobian.given import step_error
from replicate.rom.certify.proof.norms import Norm, matrix_bound, norm_of
from replicate.rom.certify.proof.pieces import Fold, Piece
from replicate.rom.certify.proof.polynomial import MISMATCH, not_a_polynomial

SCREEN = 2000
"""G is compared with its polynomial at so many values in the whole range of mu, on each branch."""
REACH = 0.01
"""K is asked for this far from the curve, relative to a typical solution, or for 4 Y if more."""

Constant = Callable[[Vector, float, float], float | None]
"""From u, mu and a radius to a Lipschitz constant on that ball."""


class PieceEquations:
    """G(u; t(s)) = 0 near the curve u(s), with the powers of mu cleared."""

    def __init__(self, problem: Problem, piece: Piece, constant: Constant | None = None) -> None:
        """`constant` stands in for the problem's `lipschitz`."""
        self.problem = problem
        self._constant = constant or problem.lipschitz
        self.piece = piece
        self.substitution = piece.substitution
        self.scale = solution_scale(problem)
        self._norm = norm_of(problem)
        self.norm = self._norm
        """The norm of all unknowns, of which a fold has one more than the problem."""
        self.nonlinear_rows: Sparse = self.norm.product
        """The inner product that is dual to the norm of those rows which are not linear."""
        curve_degree = len(piece.u) - 1
        degree_of_powers = self.substitution.degree * (len(piece.t) - 1)
        self.degree = (problem.degree or 1) * curve_degree + degree_of_powers
        self.jacobian_degree = self.degree - curve_degree
        self.extent = sum(map(self._norm, piece.u[1:]))
        """The curve lies within this distance of its first coefficient."""
        self.room = inf
        """How far from the curve `lipschitz` may be asked for."""

    def point(self, s: float) -> tuple[Vector, float]:
        """u and t."""
        return evaluate(self.piece.u, s), float(evaluate(self.piece.t, s))

    def residual(self) -> Matrix:
        """The coefficients of the residual along the curve, checked between the nodes."""
        coefficients = interpolant(np.array([self._residual(s) for s in nodes(self.degree)]))
        tolerance = MISMATCH * max(self._terms(s).max() for s in (-1.0, 0.0, 1.0))
        for s in self.screened_points(self.degree).tolist():
            if not np.abs(self._residual(s) - evaluate(coefficients, s)).max() <= tolerance:
                raise not_a_polynomial(self.problem, f"near mu = {self.piece.mu(s):.6g}")
        return coefficients

    def screened_points(self, degree: int) -> Vector:
        """The values of s at which a function is compared with its polynomial of this degree."""
        low, high = self.substitution.interval
        share = abs(self.piece.mu(1.0) - self.piece.mu(-1.0)) / (high - low)
        count = degree + ceil(SCREEN * share)
        return (2 * np.arange(count) + 1) / count - 1

    def residual_remainder(self) -> float:
        """A bound on the dual norm of what the polynomial `residual` leaves out."""
        return 0.0

    def jacobian_series(self, inverse_norm: float) -> tuple[int, float]:
        """A degree, and a bound on the Jacobian's distance from some polynomial of that degree."""
        return self.jacobian_degree, 0.0

    def tube(
        self, y: float, inverse_norm: float, random: np.random.Generator
    ) -> tuple[float, float]:
        """A distance R from the curve that suits Y and ‖A‖, and a Lipschitz constant within it."""
        reach = min(max(REACH * self.scale, 4 * y), self.room)
        return reach, self.lipschitz(reach, random)

    def round_off(self) -> Vector:
        """The size of the round-off in each row of the residual."""
        return np.asarray(EPSILON * self._terms(0.0))

    def assembly_error(self, s: float) -> Vector:
        return np.asarray(self.substitution.cleared(self.problem.assembly_error, *self.point(s)))

    def jacobian(self, s: float) -> Sparse:
        return self._jacobian(*self.point(s))

    def factorise(self, s: float) -> LU:
        return workspace(self.problem).factorise(self.jacobian(s))

    def jacobian_error(self, s: float, lu: LU, direction: Vector) -> float:
        """The measured norm of I - J⁻¹ G' at a point of the curve, where `lu` has J."""
        if has_exact_jacobian(self.problem):
            return 0.0
        u, t = self.point(s)
        size = self._norm(u) + self.scale
        return step_error(
            partial(self._moved, u, t), lu.solve, self.norm, size, [direction]
        ).at_most

    def lipschitz(self, reach: float, random: np.random.Generator) -> float:
        """A Lipschitz constant of the Jacobian within `reach` of any point of the curve.

        The Jacobian is a polynomial in t, so its constants at a few values bound it at all.
        """
        samples = self.substitution.samples(self.piece.mu(-1.0), self.piece.mu(1.0))
        return self._at_any_t(self._constants(samples, self.piece.u[0], self.extent + reach))

    def lipschitz_at(self, s: float, reach: float) -> float:
        """The problem's own Lipschitz constant near one point of the curve."""
        u, t = self.point(s)
        return float(self._constants([t], u, reach)[0])

    def _at_any_t(self, constants: Vector) -> float:
        degree = self.substitution.degree
        return overshoot(degree, degree) * float(constants.max())

    def _constants(self, samples: list[float], centre: Vector, radius: float) -> Vector:
        def constant(u: Vector, mu: float) -> float:
            value = self._constant(u, mu, radius)
            return float(value) if value is not None and value >= 0 else inf

        return np.abs([self.substitution.cleared(constant, centre, t) for t in samples])

    def _residual(self, s: float) -> Vector:
        return np.asarray(self.substitution.cleared(self.problem.residual, *self.point(s)))

    def _moved(self, u: Vector, t: float, step: Vector) -> Vector:
        """The residual after a step in all unknowns."""
        return np.asarray(self.substitution.cleared(self.problem.residual, u + step, t))

    def _jacobian(self, u: Vector, t: float) -> Sparse:
        return sparse.csr_matrix(self.substitution.cleared(self.problem.jacobian, u, t), copy=True)

    def _terms(self, s: float) -> Vector:
        """The size of the terms that cancel in each row of the residual."""
        u, t = self.point(s)
        typical = self.scale / self._norm(np.ones(self.problem.size))
        slope = self.substitution.slope(self.problem.residual, u, t)
        size = max(abs(self.substitution.t(mu)) for mu in self.substitution.interval)
        return np.asarray(abs(self._jacobian(u, t)) @ (np.abs(u) + typical) + size * np.abs(slope))


class FoldEquations(PieceEquations):
    """G(u; t) = 0 in the unknowns u and t / unit, on the plane through u(s) across the fold."""

    def __init__(self, problem: Problem, fold: Fold, constant: Constant | None = None) -> None:
        super().__init__(problem, fold, constant)
        self.fold = fold
        self.room = fold.room
        self.jacobian_degree = self.degree
        product = self._norm.product
        self.norm = Norm(sparse.block_diag([product, sparse.identity(1)]))
        self.nonlinear_rows = sparse.block_diag([product, sparse.csr_matrix((1, 1))], "csr")
        # No bound depends on the size of the last row, but the choice of pivots does.
        plane = product @ fold.direction
        self._plane = plane * np.abs(self._column(*self.point(0.0))).max() / np.abs(plane).max()

    def residual(self) -> Matrix:
        return np.pad(super().residual(), ((0, 0), (0, 1)))

    def round_off(self) -> Vector:
        return np.append(super().round_off(), 0.0)

    def assembly_error(self, s: float) -> Vector:
        return np.append(super().assembly_error(s), 0.0)

    def jacobian(self, s: float) -> Sparse:
        u, t = self.point(s)
        column = sparse.csr_matrix(self._column(u, t)).T
        row = sparse.csr_matrix(self._plane)
        return sparse.bmat([[self._jacobian(u, t), column], [row, None]], "csr")

    def factorise(self, s: float) -> LU:
        order = np.append(workspace(self.problem).order, self.problem.size)
        return factorise(self.jacobian(s), order)

    def lipschitz(self, reach: float, random: np.random.Generator) -> float:
        """A bound on the second derivative with respect to u and t.

        Over the whole range, G = Σ g_j(u) T_j(x), where x is the last unknown over the weight.
        Markov's inequalities bound the derivatives of T_j.
        """
        substitution = self.substitution
        centre = self.fold.u[0]
        ball = self.extent + reach
        samples = substitution.samples(*substitution.interval)
        weights = transform(substitution.degree)
        constants = self._constants(samples, centre, ball)
        jacobians = [self._jacobian(centre, t) for t in samples]
        mixed = twice_in_t = 0.0
        for j, g in list(enumerate(substitution.expansion(self.problem.residual, centre)))[1:]:
            matrix = sum(w * a for w, a in zip(weights[j].tolist(), jacobians, strict=True))
            slope = matrix_bound(matrix, self._norm, random) + ball * np.abs(weights[j]) @ constants
            mixed += j**2 * slope / self.fold.weight
            size = self._norm.dual(g) + ball * slope
            twice_in_t += j**2 * (j**2 - 1) / 3 * size / self.fold.weight**2
        return float(max(self._at_any_t(constants), twice_in_t) + mixed)

    def _moved(self, u: Vector, t: float, step: Vector) -> Vector:
        residual = super()._moved(u, t + self.fold.unit * step[-1], step[:-1])
        return np.append(residual, self._plane @ step[:-1])

    def _column(self, u: Vector, t: float) -> Vector:
        return self.fold.unit * self.substitution.slope(self.problem.residual, u, t)


def equations(problem: Problem, piece: Piece, constant: Constant | None = None) -> PieceEquations:
    """The equations along a full-order piece."""
    if isinstance(piece, Fold):
        return FoldEquations(problem, piece, constant)
    return PieceEquations(problem, piece, constant)
