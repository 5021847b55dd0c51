"""The eigenproblem (J + λ M) v = 0, whose λ are the growth rates of M du/dt = -J u."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigs

from replicate.arrays import EPSILON, Indices, Sparse, Vector
from replicate.linalg.csr import magnitudes
from replicate.linalg.lu.accuracy import TOLERANCE
from replicate.linalg.lu.factorisation import (
    count_factorisations,
    diagonal_factors,
    factorise,
    is_positive_definite,
)
from replicate.linalg.lu.factors import LU, SuperLU, superlu

Values: TypeAlias = NDArray[np.complexfloating[Any, Any]]

FAILURES = (ValueError, ArithmeticError, RuntimeError, MemoryError)
"""What LAPACK, SuperLU and ARPACK raise. `LinAlgError` is a `ValueError`."""
FINITE = 1e9
"""Beyond this multiple of a shift, round-off cannot tell an eigenvalue from an infinite one."""
TINY = 60
"""Up to this size, all eigenvalues cost less than one sparse call for a single one."""
VALUE_NOISE = 16 * EPSILON
"""The round-off in a well-conditioned eigenvalue, relative to the largest."""
SKEW = 64 * EPSILON
"""Assembly may leave a row of a symmetric matrix unsymmetric by this share of its size."""
ARPACK_TOLERANCE = 1e-10
"""Relative. It is well below the share at which two eigenvalues count as copies."""


@dataclass(frozen=True, eq=False)
class Pencil:
    """J and M in CSR format. M may be singular. `order` is a good order of elimination."""

    jacobian: Sparse
    mass: Sparse
    order: Indices | None = None
    _counted: dict[float, LU] = field(default_factory=dict, init=False)
    """The factors that gave the last count, by their shift. Lanczos's method goes on with them."""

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
        matrix = magnitudes(self.jacobian)
        vector = np.ones(self.size)
        growth = []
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
        return VALUE_NOISE * self.rate

    @cached_property
    def symmetric(self) -> bool:
        """Whether J and M are symmetric and M semidefinite, so that every λ is real."""
        if not _is_symmetric(self.jacobian) or not _is_symmetric(self.mass):
            return False
        if self.diagonal_mass:
            return bool((self.mass.diagonal() >= 0).all())
        return _is_definite_mass(self.mass[self.dynamic][:, self.dynamic])

    @cached_property
    def diagonal_mass(self) -> bool:
        return bool(np.count_nonzero(self.mass.data) == np.count_nonzero(self.mass.diagonal()))

    def factorise(self, shift: complex) -> LU:
        """The factors of J + shift M, which are complex if the shift is."""
        if not shift.imag:
            counted = self._counted.get(shift.real)
            return counted or factorise(self.jacobian + shift.real * self.mass, self.order)
        matrix = self.jacobian + shift * self.mass
        order = self.order
        if order is not None:
            count_factorisations(1)
            with suppress(np.linalg.LinAlgError):
                return _if_accurate(diagonal_factors(matrix, order), matrix)
        count_factorisations(1)
        return SuperLU(superlu(matrix.tocsc()), np.arange(self.size))

    def resolvent(self, shift: complex) -> Resolvent:
        return Resolvent(self.factorise(shift), self.mass[:, self.dynamic], self.dynamic)

    def count_above(self, shift: float) -> int:
        """The number of eigenvalues of a symmetric pencil that exceed a shift.

        By Sylvester's law each gives J + shift M one negative pivot. So may each constraint, but
        at every shift alike.
        """
        return self._negative_pivots(shift) - self._constraint_pivots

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
        shift = self.rate / math.e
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
        limits = {"ncv": 8, "tol": ARPACK_TOLERANCE, "maxiter": 50}
        found = eigs(operator, 1, v0=start, return_eigenvectors=False, **limits)
        return complex(shift - 1 / found[0])

    @cached_property
    def _constraint_pivots(self) -> int:
        constrained = len(self.dynamic) < self.size
        return self._negative_pivots(np.sqrt(FINITE) * self.rate) if constrained else 0

    def _negative_pivots(self, shift: float) -> int:
        matrix = self.jacobian + shift * self.mass
        self._counted.clear()
        count_factorisations(1)
        lu = diagonal_factors(matrix, self.order)
        self._counted[shift] = _if_accurate(lu, matrix)
        return int(np.count_nonzero(lu.pivots < 0))


@dataclass(frozen=True)
class Resolvent:
    """(J + shift M)⁻¹ M on the dynamic unknowns. Its eigenvalues are 1 / (shift - λ)."""

    lu: LU
    mass: Sparse
    dynamic: Indices

    def __call__(self, v: NDArray[Any], transpose: bool = False) -> NDArray[Any]:
        if transpose:
            return np.asarray(self.mass.T @ self.lu.solve(self._extended(v), transpose))
        return self.lu.solve(self.mass @ v)[self.dynamic]

    def without_mass(self, force: Vector) -> Vector:
        return self.lu.solve(self._extended(force))[self.dynamic]

    def _extended(self, v: Vector) -> Vector:
        whole = np.zeros(self.mass.shape[0])
        whole[self.dynamic] = v
        return whole


def _if_accurate(lu: LU, matrix: Sparse) -> LU:
    """The factors, or `LinAlgError` if they fail a trial solve. They may be complex."""
    size = matrix.shape[0]
    sizes = magnitudes(matrix)
    rhs = np.cos(np.arange(size) ** 2.0) * (sizes @ np.ones(size))
    trial = lu.solve(rhs)
    if not (abs(rhs - matrix @ trial) <= TOLERANCE * (sizes @ abs(trial) + abs(rhs))).all():
        raise np.linalg.LinAlgError("The matrix needs pivoting.")
    return lu


_definite: dict[bytes, bool] = {}
"""The last mass matrix that was tested, by its hash. Most are the same all along a branch."""


def _is_definite_mass(mass: Sparse) -> bool:
    key = blake2b(mass.data.tobytes() + mass.indices.tobytes() + mass.indptr.tobytes()).digest()
    is_definite = _definite.get(key)
    if is_definite is None:
        is_definite = is_positive_definite(mass)
        _definite.clear()
        _definite[key] = is_definite
    return is_definite


def _is_symmetric(matrix: Sparse) -> bool:
    """To within the round-off of assembly, row by row."""
    ones = np.ones(matrix.shape[0])
    skew = magnitudes(matrix - matrix.T) @ ones
    whole = magnitudes(matrix) @ ones
    return bool((skew <= SKEW * whole).all())
