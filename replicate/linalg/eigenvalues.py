"""Linear stability of a steady state of mass · du/dt = -G(u; mu)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator, eigs

from replicate.arrays import Sparse
from replicate.linalg.lu import LU


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The eigenvalues nearest zero, by falling real part. Those to the right of zero grow."""

    values: NDArray[np.complex128]

    @property
    def unstable(self) -> int:
        return int(np.count_nonzero(self.values.real > 0))

    def from_the_right(self, index: int) -> complex:
        return complex(self.values[min(index, len(self.values) - 1)])

    @property
    def reach(self) -> float:
        """Nothing is known of eigenvalues farther than this from zero."""
        return float(np.abs(self.values).max())


def spectrum(lu: LU, mass: Sparse, count: int) -> Spectrum:
    """About `count` eigenvalues of -J v = λ M v, by Arnoldi on J⁻¹ M. No pair is split."""
    size = mass.shape[0]
    if size <= 4 * count:
        inverse = np.linalg.eigvals(lu.solve(mass.toarray()))
    else:
        operator = LinearOperator(mass.shape, lambda v: lu.solve(mass @ v), dtype=float)
        start = operator @ np.random.default_rng(0).standard_normal(size)
        inverse = eigs(
            operator, count, v0=start, ncv=3 * count, tol=1e-6, return_eigenvectors=False
        )
    values = -1 / inverse[np.abs(inverse) > 1e-14 * np.abs(inverse).max()].astype(complex)
    upper = values.real + 1j * np.abs(values.imag)
    pairs = np.unique(upper[values.imag != 0])
    values = np.concatenate([values[values.imag == 0], pairs, pairs.conj()])
    return Spectrum(values[np.lexsort((-values.imag, -values.real))])
