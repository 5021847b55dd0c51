"""MUMPS through PETSc, which comes with FEniCS and beats SciPy's LU on large meshes."""

from __future__ import annotations

import weakref
from typing import Any

import numpy as np

from replicate.arrays import Indices, Sparse, Vector
from replicate.fem.fenics_engine import LOCK


class Mumps:
    """The factors of a CSR matrix, eliminated in the given order; see `LU`."""

    def __init__(self, matrix: Sparse, order: Indices) -> None:
        from petsc4py import PETSc

        self._order, ordered = order, matrix[order][:, order].sorted_indices()
        with LOCK:
            csr = ordered.indptr, ordered.indices, ordered.data
            operator = PETSc.Mat().createAIJ(ordered.shape, csr=csr, comm=PETSc.COMM_SELF)
            self._rhs, self._solution = operator.createVecs()
            self._lu = lu = PETSc.PC().create(PETSc.COMM_SELF)
            lu.setOperators(operator)
            lu.setType("lu")
            lu.setFactorSolverType("mumps")
            lu.setFactorOrdering("natural")
            lu.setFactorSetUpSolverType()
            factors = lu.getFactorMatrix()
            # Left to the garbage collector, PETSc would keep the factors until the process ends.
            weakref.finalize(self, _destroy, factors, lu, operator, self._rhs, self._solution)
            factors.setMumpsIcntl(7, 1)  # Keep our order,
            factors.setMumpsIcntl(6, 0)  # and do not permute the columns.
            factors.setMumpsIcntl(14, 40)  # Percent of room for delayed pivots.
            lu.setUp()
            if status := factors.getMumpsInfog(1):
                raise np.linalg.LinAlgError(f"MUMPS stopped with status {status}.")
            count = factors.getMumpsInfog(29)
        self.entries = int(count if count >= 0 else -1_000_000 * count)

    def solve(self, rhs: Vector, transpose: bool = False) -> Vector:
        solution = np.empty_like(rhs)
        with LOCK:
            self._rhs.array[:] = rhs[self._order]
            (self._lu.applyTranspose if transpose else self._lu.apply)(self._rhs, self._solution)
            solution[self._order] = self._solution.array_r
        return solution


def _destroy(*objects: Any) -> None:
    with LOCK:
        for item in objects:
            item.destroy()
