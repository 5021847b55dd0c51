"""Upper bounds on functionals and quadratic forms over the unit ball of an inner product."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from replicate.arrays import Matrix, Sparse, Vector
from replicate.errors import InputError
from replicate.linalg.lu.factorisation import (
    LU,
    counting,
    elimination_order,
    factorise,
    is_positive_definite,
    is_symmetric,
)
from replicate.linalg.lu.pattern import Pattern

if TYPE_CHECKING:
    from replicate.linalg.lu.selected_inverse import SelectedInverse

DENSE_SIZE = 1500
"""Up to this size the whole inverse takes less time than the import of Numba."""
ROWS_AT_ONCE = 256
"""So many functionals are held as dense vectors at a time."""
ROUND_OFF = 1e-4
"""A dual norm is raised by this share, which covers a condition number of about 1e12."""
POWER_STEPS = 5
"""Of the power method. It only proposes a bound, and one that is too low costs a factorisation."""
HEADROOM = 1.25
"""A proposed bound lies this far above the power method's estimate."""
DOUBLINGS = 40
"""A proposal that fails is doubled, but no more often than this."""


class UnitBall:
    """The vectors v with vᵀ X v ≤ 1, for a symmetric positive definite `product` X.

    `couplings` has an entry for each pair of unknowns that a functional or a form is expected to
    join. Any other pair is treated correctly, but slowly.
    """

    def __init__(self, product: Sparse, couplings: Sparse) -> None:
        self._product = sparse.csr_matrix(product, dtype=float)
        self._pattern = (abs(self._product) + abs(couplings)).tocsr().sorted_indices()
        self._plan = None
        if product.shape[0] > DENSE_SIZE:
            with suppress(ImportError):
                from replicate.linalg.lu.multifrontal import Multifrontal

                pattern = Pattern(self._pattern.indptr, self._pattern.indices)
                self._plan = Multifrontal(pattern, elimination_order(self._pattern))
        self._factors = self._factorised_product()

    def dual_norms(self, rows: Sparse) -> Vector:
        """For each row b, a bound on |b v|. The least one is the root of b X⁻¹ bᵀ."""
        rows = sparse.csr_matrix(rows, dtype=float)
        squares = self._known_squares(rows)
        missing = np.flatnonzero(np.isnan(squares))
        for start in range(0, len(missing), ROWS_AT_ONCE):
            chosen = missing[start : start + ROWS_AT_ONCE]
            some = rows[chosen]
            squares[chosen] = np.ravel(some.multiply(self._representatives(some)).sum(axis=1))
        return np.asarray((1 + ROUND_OFF) * np.sqrt(np.abs(squares)))

    def largest_value(self, form: Sparse, start: Vector | None = None) -> float:
        """A bound on vᵀ M v, for a symmetric positive semidefinite matrix M.

        A number b is such a bound if b X - M is positive definite, which its pivots show. The
        power method proposes b, from `start` or else from a random vector.
        """
        if not form.count_nonzero():
            return 0.0
        if start is None:
            start = np.random.default_rng(0).uniform(0.0, 1.0, form.shape[0])
        bound = HEADROOM * self._estimate(form, start)
        for _ in range(DOUBLINGS):
            if self._is_definite(bound * self._product - form):
                return bound
            bound *= 2
        return inf

    def _estimate(self, form: Sparse, start: Vector) -> float:
        """From below, by the power method."""
        load = form @ start
        for _ in range(POWER_STEPS):
            v = self._factors.solve(load)
            v /= np.sqrt(v @ load)
            load = form @ v
        return float(v @ load)

    def _factorised_product(self) -> LU:
        product = self._product
        if self._plan is None and is_positive_definite(product):
            with counting():
                return factorise(product)
        if self._plan is not None and is_symmetric(product):
            with suppress(LinAlgError):
                factors = self._plan.factorise(self._on_pattern(product))
                if (factors.pivots > 0).all():
                    return factors
        raise InputError("`product` must be symmetric and positive definite.")

    def _is_definite(self, matrix: Sparse) -> bool:
        padded = self._on_pattern(matrix)
        if self._plan is None or padded.nnz > self._pattern.nnz:
            return is_positive_definite(matrix)
        try:
            return bool((self._plan.factorise(padded).pivots > 0).all())
        except LinAlgError:
            return False

    def _on_pattern(self, matrix: Sparse) -> Sparse:
        """With zeros stored wherever the pattern has an entry. A plain sum would drop them."""
        padded = (matrix + 1j * self._pattern).tocsr()
        padded.sort_indices()
        return sparse.csr_matrix((padded.data.real.copy(), padded.indices, padded.indptr))

    def _known_squares(self, rows: Sparse) -> Vector:
        """b X⁻¹ bᵀ for the rows whose entries of X⁻¹ are at hand, and NaN for the others."""
        if self._plan is None:
            return np.full(rows.shape[0], np.nan)
        return self._selected_inverse.quadratic_forms(rows)

    def _representatives(self, rows: Sparse) -> Matrix:
        """The rows b X⁻¹."""
        if self._product.shape[0] <= DENSE_SIZE:
            return np.asarray(rows @ self._inverse)
        return self._factors.solve(rows.T.toarray()).T

    @cached_property
    def _inverse(self) -> Matrix:
        return np.ascontiguousarray(self._factors.solve(np.eye(self._product.shape[0])))

    @cached_property
    def _selected_inverse(self) -> SelectedInverse:
        from replicate.linalg.lu.panels import Panels
        from replicate.linalg.lu.selected_inverse import SelectedInverse

        assert isinstance(self._factors, Panels)
        return SelectedInverse(self._factors)
