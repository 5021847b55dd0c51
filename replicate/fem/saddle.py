"""The Jacobian of a flow, filled into a sparsity pattern that is worked out once."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse, Vector
from replicate.fem import TaylorHood


class SaddleMatrix:
    """[[mu A + C, Bᵀ], [B, 0]] on the free velocities and the pressures.

    Slicing and adding sparse matrices would take longer than assembling the convection term C.
    """

    def __init__(self, forms: TaylorHood, free: Indices) -> None:
        numbered = forms.convection_jacobian(np.zeros(forms.mass.shape[0]))
        numbered.data = np.arange(1.0, numbered.nnz + 1)
        divergence = forms.divergence[:, free]

        def whole(velocity: Sparse, coupling: Sparse) -> Sparse:
            return sparse.bmat([[velocity[free][:, free], coupling.T], [coupling, None]], "csr")

        self._pattern = whole(numbered, divergence).sorted_indices()
        places = self._pattern.tocoo()

        def entries(velocity: Sparse, coupling: Sparse) -> Vector:
            return np.asarray(whole(velocity, coupling)[places.row, places.col]).ravel()

        self._viscous = entries(forms.stiffness, 0 * divergence)
        self._coupling = entries(0 * forms.stiffness, divergence)
        self._sources = entries(numbered, 0 * divergence).astype(np.intp)

    def filled(self, mu: float, convection: Sparse = None) -> Sparse:
        """The matrix, for a C from `convection_jacobian`. Without one it is Stokes's."""
        data = mu * self._viscous
        data += self._coupling
        if convection is not None:
            data += np.append(0.0, convection.data)[self._sources]
        pattern = self._pattern
        return sparse.csr_matrix(
            (data, pattern.indices.copy(), pattern.indptr.copy()), pattern.shape
        )
