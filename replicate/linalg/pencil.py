"""The eigenproblem (J + λ M) v = 0, whose λ are the growth rates of M du/dt = -J u."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

from replicate.arrays import Indices, Sparse, Vector
from replicate.linalg.lu import count_factorisations, elimination_order, is_positive_definite

Values: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Solver: TypeAlias = Callable[[NDArray[Any]], NDArray[Any]]

EPSILON = float(np.finfo(float).eps)
FAILURES = (np.linalg.LinAlgError, RuntimeError, MemoryError)
"""What LAPACK, SuperLU and ARPACK raise."""
FINITE = 1e9
"""Beyond this multiple of a shift, round-off cannot tell an eigenvalue from an infinite one."""
BACKWARD_ERROR = 1e-11
"""Factors with diagonal pivots serve if a trial solve has no greater one."""
TINY = 60
"""Up to this size, all eigenvalues cost less than one sparse call for a single one."""


@dataclass(frozen=True, eq=False)
class Pencil:
    """J and M in CSR format. M may be singular. `order` is a good order of elimination."""

    jacobian: Sparse
    mass: Sparse
    order: Indices | None = None

    @property
    def size(self) -> int:
        return int(self.mass.shape[0])

    @cached_property
    def dynamic(self) -> Indices:
        """The unknowns whose time derivative occurs. The others follow from them."""
        return np.unique(self.mass.indices[self.mass.data != 0])

    @cached_property
    def per_mass(self) -> Vector:
        """One over the mass of each equation, or zero for a constraint."""
        sums = magnitudes(self.mass) @ np.ones(self.size)
        return np.asarray(np.divide(1.0, sums, out=np.zeros(self.size), where=sums > 0))

    @cached_property
    def rate(self) -> float:
        """The order of the largest |λ|.

        It is the Perron root of |J| per mass, which unlike a norm ignores each unknown's unit.
        """
        matrix, vector, growth = magnitudes(self.jacobian), np.ones(self.size), []
        for _ in range(8):
            vector = self.per_mass * (matrix @ vector)
            growth.append(float(vector.max()))
            if not growth[-1]:
                return growth[0] or 1.0
            vector /= growth[-1]
        return float(np.exp(np.log(growth[-4:]).mean()))

    @property
    def round_off(self) -> float:
        """What rounding alone may do to a well-conditioned eigenvalue."""
        return 16 * EPSILON * self.rate

    @cached_property
    def symmetric(self) -> bool:
        """Whether J and M are symmetric and M semidefinite, so that every λ is real."""
        if not _is_symmetric(self.jacobian) or not _is_symmetric(self.mass):
            return False
        if self.diagonal_mass:
            return bool((self.mass.diagonal() >= 0).all())
        return is_positive_definite(self.mass[self.dynamic][:, self.dynamic])

    @cached_property
    def diagonal_mass(self) -> bool:
        return bool(np.count_nonzero(self.mass.data) == np.count_nonzero(self.mass.diagonal()))

    def solver(self, shift: complex) -> Solver:
        """Solves with J + shift M."""
        matrix = self.jacobian + (shift if shift.imag else shift.real) * self.mass
        if found := self._without_pivoting(matrix):
            return found[1]
        count_factorisations(1)
        solve: Solver = splu(matrix.tocsc()).solve
        return solve

    def resolvent(self, shift: complex) -> Solver:
        """(J + shift M)⁻¹ M on the dynamic unknowns. Its eigenvalues are 1 / (shift - λ)."""
        solve, mass, dynamic = self.solver(shift), self.mass[:, self.dynamic], self.dynamic
        return lambda v: solve(mass @ v)[dynamic]

    def negative_pivots(self, shift: float) -> int:
        """The number of negative eigenvalues of a symmetric J + shift M, by Sylvester's law."""
        found = self._without_pivoting(self.jacobian + shift * self.mass)
        if not found or not np.array_equal(found[0].perm_r, found[0].perm_c):
            raise np.linalg.LinAlgError("The matrix needs pivoting.")
        return int(np.count_nonzero(found[0].U.diagonal() < 0))

    def all_values(self) -> Values:
        """Every finite eigenvalue, densely."""
        jacobian = self.per_mass[:, None] * self.jacobian.toarray()
        if len(self.dynamic) == self.size and self.per_mass.all():
            if self.diagonal_mass:
                diagonal = self.mass.diagonal()
                if self.symmetric:
                    root = np.sqrt(diagonal)
                    return -np.linalg.eigvalsh(root[:, None] * jacobian / root).astype(complex)
                return -np.linalg.eigvals(np.sign(diagonal)[:, None] * jacobian).astype(complex)
            if self.symmetric:
                pair = self.jacobian.toarray(), self.mass.toarray()
                return -np.asarray(linalg.eigvalsh(*pair), dtype=complex)
            mass = self.per_mass[:, None] * self.mass.toarray()
            if np.linalg.cond(mass, 1) < FINITE:
                return -np.linalg.eigvals(np.linalg.solve(mass, jacobian)).astype(complex)
        # QZ would meet a flow's infinite eigenvalues as Jordan blocks, and make some finite.
        shift = self.rate / np.e
        inverse = np.linalg.eigvals(self.resolvent(shift)(np.eye(len(self.dynamic))))
        values = shift - 1 / inverse[np.abs(inverse) * shift * FINITE > 1].astype(complex)
        return np.asarray(values.real if self.symmetric else values, dtype=complex)

    def nearest(self, target: complex) -> complex:
        """The eigenvalue nearest to a target."""
        size = len(self.dynamic)
        if size <= TINY:
            values = self.all_values()
            if not values.size:
                raise np.linalg.LinAlgError("There is no finite eigenvalue.")
            return complex(values[np.abs(values - target).argmin()])
        shift = target + self.round_off  # The target may be an eigenvalue exactly.
        kind = complex if shift.imag else float
        operator = LinearOperator((size, size), self.resolvent(shift), dtype=kind)
        start = np.random.default_rng(0).standard_normal(size).astype(kind)
        found = eigs(operator, 1, v0=start, ncv=8, tol=1e-10, maxiter=50, return_eigenvectors=False)
        return complex(shift - 1 / found[0])

    @cached_property
    def _order(self) -> Indices:
        return elimination_order(self.jacobian) if self.order is None else self.order

    def _without_pivoting(self, matrix: Sparse) -> tuple[Any, Solver] | None:
        """As `factorise`, but also for a complex matrix, and with the pivots open to view."""
        order, back = self._order, np.argsort(self._order)
        count_factorisations(1)
        try:
            ordered, options = matrix[order][:, order].tocsc(), {"SymmetricMode": True}
            factors = splu(ordered, "NATURAL", 0.0, relax=1, panel_size=4, options=options)
        except RuntimeError:
            return None

        def solve(rhs: NDArray[Any]) -> NDArray[Any]:
            return np.asarray(factors.solve(rhs[order])[back])

        rhs = matrix @ np.cos(np.arange(self.size))
        trial = solve(rhs)
        allowed = BACKWARD_ERROR * (magnitudes(matrix) @ np.full(self.size, np.abs(trial).max()))
        return (factors, solve) if (np.abs(matrix @ trial - rhs) <= allowed).all() else None


def magnitudes(matrix: Sparse) -> Sparse:
    """|matrix|. `abs` would sort the caller's entries, and so change its round-off."""
    return sparse.csr_matrix((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape)


def _is_symmetric(matrix: Sparse) -> bool:
    """To within the round-off of assembly, row by row."""
    ones = np.ones(matrix.shape[0])
    skew, whole = magnitudes(matrix - matrix.T) @ ones, magnitudes(matrix) @ ones
    return bool((skew <= 64 * EPSILON * whole).all())
