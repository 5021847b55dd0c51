"""The Jacobian of a flow, filled into a sparsity pattern that is worked out once."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse
from replicate.fem.engines import TaylorHood
from replicate.linalg.csr import on_pattern


class SaddleMatrix:
    """[[mu A + C, Bᵀ], [B, 0]] on the free velocities and the pressures.

    Slicing and adding sparse matrices would take longer than assembling the convection term C.
    """

    def __init__(self, forms: TaylorHood, free: Indices) -> None:
        numbered = forms.convection_jacobian(np.zeros(forms.mass.shape[0]))
        places = numbered.tocoo()
        divergence = forms.divergence[:, free]
        self._viscous = np.asarray(forms.stiffness[places.row, places.col]).ravel()
        self._coupling = divergence.data.copy()
        numbered.data = np.arange(1.0, numbered.nnz + 1)
        divergence.data = np.arange(1.0, divergence.nnz + 1) + numbered.nnz
        blocks = [[numbered[free][:, free], divergence.T], [divergence, None]]
        self._pattern = sparse.bmat(blocks, "csr").sorted_indices()
        self._sources = self._pattern.data.astype(np.intp) - 1

    def filled(self, mu: float, convection: Sparse = None) -> Sparse:
        """The matrix, for a C from `convection_jacobian`. Without one it is Stokes's."""
        entries = np.empty(len(self._viscous) + len(self._coupling))
        velocity = np.multiply(self._viscous, mu, out=entries[: len(self._viscous)])
        entries[len(velocity) :] = self._coupling
        if convection is not None:
            velocity += convection.data
        return on_pattern(self._pattern, entries.take(self._sources, mode="clip"))
