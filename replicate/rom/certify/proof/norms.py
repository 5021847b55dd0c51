"""Upper bounds on the norms of operators, which fail with a stated probability.

Let the columns of W be white noise. The component of each along an operator's top singular vector
is a standard normal number, so ‖B W‖_F² ≥ ‖B‖² χ², with a degree of freedom for each column.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from math import exp, log, sqrt
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.special import gammaincinv

from replicate.arrays import Matrix, Sparse
from replicate.errors import InputError
from replicate.linalg.lu.factorisation import counting, factorise
from replicate.linalg.lu.factors import DIAGONAL_PIVOTS
from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import per_problem
from replicate.problem.ranges import whole

RISK = 1e-12
"""The probability that one bound falls short of the norm."""
PROBES = 8
"""Columns of white noise. With these, a bound is about 42 times the Frobenius norm."""
QUICK = 5
"""Steps of the power method. They take the root of that factor, which leaves 2.1."""
CAREFUL = 17
"""These leave 1.25."""

BlockOperator = Callable[[Matrix], Matrix]


def least_chi(probes: int) -> float:
    """χ with so many degrees of freedom is below this with probability `RISK`."""
    return sqrt(2 * gammaincinv(probes / 2, RISK))


LEAST_CHI = least_chi(PROBES)


class Norm:
    """An inner product X, its dual, and white noise in that."""

    def __init__(self, product: Sparse) -> None:
        self.product = sparse.csr_matrix(product, dtype=float)
        self.riesz = factorise(self.product)
        factors = splu(self.product.tocsc(), "MMD_AT_PLUS_A", **DIAGONAL_PIVOTS)
        pivots = factors.U.diagonal()
        if not (np.array_equal(factors.perm_r, factors.perm_c) and (pivots > 0).all()):
            raise InputError("`product` must be symmetric and positive definite.")
        self._cholesky = (factors.L @ sparse.diags(np.sqrt(pivots))).tocsr()[factors.perm_r]
        self._standard_vectors: dict[int, Matrix] = {}

    def __call__(self, vectors: Matrix) -> float:
        """The norm of a vector, or the Frobenius norm of several in columns."""
        return sqrt(abs(np.vdot(vectors, self.product @ vectors)))

    def dual(self, functionals: Matrix) -> float:
        """The same for functionals."""
        return sqrt(abs(np.vdot(functionals, self.riesz.solve(functionals))))

    def white_noise(self, random: np.random.Generator, probes: int = PROBES) -> Matrix:
        """Random functionals with covariance X: each is standard normal on any unit vector."""
        return np.asarray(self._cholesky @ random.standard_normal((self.product.shape[0], probes)))

    def standard_vectors(self, count: int) -> Matrix:
        """Random rows with covariance X⁻¹: any unit functional is standard normal on each.

        They are drawn once, which is sound for functionals that do not depend on them.
        """
        if count not in self._standard_vectors:
            noise = self.white_noise(np.random.default_rng(0), count)
            self._standard_vectors[count] = np.ascontiguousarray(self.riesz.solve(noise).T)
        return self._standard_vectors[count]


_norms: WeakKeyDictionary[Problem, Norm] = per_problem()


def norm_of(problem: Problem) -> Norm:
    """The problem's norm, which its slices share. Its factorisation counts for no run."""
    problem = whole(problem)
    if problem not in _norms:
        with counting():
            _norms[problem] = Norm(problem.product)
    return _norms[problem]


def power_method(
    image: Matrix, weights: Sequence[Sparse], maps: Sequence[BlockOperator], steps: int
) -> tuple[float, float]:
    """A lower and an upper bound on ‖B‖, for B from functionals to vectors, given B W.

    `weights` are the inner products of the ranges of B and of Bᵀ, and `maps` are Bᵀ and B.
    After k steps in all, the length of the image is at least ‖B‖ᵏ χ.
    """
    growth = -log(LEAST_CHI)
    length = 0.0
    for k in range(steps):
        functionals = weights[k % 2] @ image
        length = sqrt(abs(np.vdot(image, functionals)))
        if not length:
            return 0.0, 0.0
        growth += log(length)
        if k + 1 < steps:
            image = maps[k % 2](functionals / length)
    return length, exp(growth / steps)


def matrix_bound(matrix: Sparse, norm: Norm, random: np.random.Generator) -> float:
    """A bound on the norm of a matrix from vectors to functionals, such as a Jacobian."""

    def between_riesz_maps(inner: Sparse) -> BlockOperator:
        return lambda functionals: norm.riesz.solve(inner @ norm.riesz.solve(functionals))

    forward = between_riesz_maps(matrix)
    backward = between_riesz_maps(matrix.T)
    image = forward(norm.white_noise(random))
    return power_method(image, [norm.product] * 2, [backward, forward], CAREFUL)[1]
