"""Newton steps of a small problem on plain arrays.

Deflation takes thousands of steps that lead nowhere. With few unknowns, sparse matrices and the
checks of a computed Jacobian would cost each of them ten times its arithmetic.
"""

from __future__ import annotations

import warnings

import numpy as np
from scipy.linalg.lapack import dgesv

from replicate.arrays import Matrix, Vector
from replicate.branches.systems.scaled import ScaledSystem
from replicate.linalg.lu.factorisation import count_factorisations
from replicate.problem.base import Problem
from replicate.problem.jacobian.automatic import IMAGINARY_STEP
from replicate.problem.ranges import whole

DENSE_UNKNOWNS = 16
"""With more, a complex step for each column costs more than a sparse Jacobian with its check."""
TRIAL = 1e-6
"""A step is tested on the real residual over this share of the unit."""
AGREES = 1e-2
"""It passes if the residual changes as it should, to this share. The root is polished later."""


class NewtonSteps:
    """Newton's step at any state. It is NaN where there is none."""

    def __init__(self, system: ScaledSystem) -> None:
        self._system = system
        own = whole(system.problem)
        is_computed = type(own).jacobian is Problem.jacobian and "jacobian" not in vars(own)
        self._is_small = own.size <= DENSE_UNKNOWNS
        self._by_complex_step = self._is_small and is_computed

    def at(self, u: Vector, mu: float) -> Vector:
        system = self._system
        residual = system.residual(u, mu)
        if self._by_complex_step:
            step = _solved(self._complex_step(u, mu), -residual)
            if not np.isfinite(residual).all() or self._is_right(u, mu, residual, step):
                system.work += 1
                return step
        if self._is_small:
            return _solved(system.jacobian(u, mu).toarray(), -residual)
        try:
            return -system.factorised(system.jacobian(u, mu)).solve(residual)
        except np.linalg.LinAlgError:
            return np.full_like(u, np.nan)

    def _complex_step(self, u: Vector, mu: float) -> Matrix:
        system = self._system
        sizes = IMAGINARY_STEP * (np.abs(u) + system.scale / system.units.weights)
        try:
            with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
                rows = [system.problem.residual(state, mu) for state in u + 1j * np.diag(sizes)]
            return np.asarray(np.imag(rows).T / sizes)
        except Exception:  # Whatever the user's code makes of complex numbers, real ones remain.
            self._by_complex_step = False
            return np.full((len(u), len(u)), np.nan)

    def _is_right(self, u: Vector, mu: float, residual: Vector, step: Vector) -> bool:
        """A complex step goes wrong in silence where G takes an absolute value."""
        system = self._system
        length = system.norm(step)
        if not 0 < length < np.inf:
            return False
        share = TRIAL * system.unit(u) / length
        miss = (system.residual(u + share * step, mu) - residual) / share + residual
        return bool(np.abs(miss).max() <= AGREES * np.abs(residual).max())


def _solved(matrix: Matrix, rhs: Vector) -> Vector:
    """Rows are brought to one size first, so that pivoting does not depend on the units of G."""
    count_factorisations(1)
    sizes = np.abs(matrix).max(axis=1)
    *_, solution, singular = dgesv(matrix / sizes[:, None], rhs / sizes)
    return np.full_like(rhs, np.nan) if singular else np.asarray(solution)
