"""Newton steps of a small problem on plain arrays.

Deflation takes thousands of steps that lead nowhere. With few unknowns, sparse matrices and the
checks of a computed Jacobian would cost each of them ten times its arithmetic.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dgesv

from replicate.arrays import EPSILON, Matrix, Vector
from replicate.branches.systems.scaled import ScaledSystem
from replicate.linalg.lu.factorisation import count_factorisations, unchecked
from replicate.problem.base import is_replaced

DENSE_UNKNOWNS = 16
"""With more, a difference for each column costs more than a sparse Jacobian with its check."""


class NewtonSteps:
    """Newton's step at any state. It is NaN where there is none."""

    def __init__(self, system: ScaledSystem) -> None:
        self._system = system
        problem = system.problem
        self._is_small = problem.size <= DENSE_UNKNOWNS
        self._by_differences = self._is_small and not is_replaced(problem, "jacobian")

    def at(self, u: Vector, mu: float) -> Vector:
        system = self._system
        residual = system.residual(u, mu)
        if self._by_differences:
            system.work += 1
            return _solved(self._differences(u, mu, residual), -residual)
        if self._is_small:
            return _solved(system.jacobian(u, mu).toarray(), -residual)
        try:
            with unchecked():
                return -system.factorised(system.jacobian(u, mu)).solve(residual)
        except np.linalg.LinAlgError:
            return np.full_like(u, np.nan)

    def _differences(self, u: Vector, mu: float, residual: Vector) -> Matrix:
        """The Jacobian to about seven digits. That is enough, since a root is polished later."""
        system = self._system
        units = system.unit(u) / system.units.weights
        steps = np.sqrt(EPSILON * units * (units + np.abs(u)))
        moved = [system.residual(state, mu) for state in u + np.diag(steps)]
        return np.asarray((np.array(moved) - residual).T / steps)


def _solved(matrix: Matrix, rhs: Vector) -> Vector:
    """Rows are brought to one size first, so that pivoting does not depend on the units of G."""
    count_factorisations(1)
    sizes = np.abs(matrix).max(axis=1)
    *_, solution, singular = dgesv(matrix / sizes[:, None], rhs / sizes)
    return np.full_like(rhs, np.nan) if singular else np.asarray(solution)
