"""Where a sparse matrix has entries. Plans depend on that alone, so they can be reused."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse


class Pattern:
    """The index arrays of a square CSR matrix, copied, and compared by value."""

    def __init__(self, starts: Indices, columns: Indices) -> None:
        self.starts = starts.copy()
        self.columns = columns.copy()
        self.size = len(starts) - 1

    def __hash__(self) -> int:
        return hash((self.size, len(self.columns)))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Pattern)
            and np.array_equal(self.starts, other.starts)
            and np.array_equal(self.columns, other.columns)
        )

    @property
    def rows(self) -> Indices:
        """The row of each entry."""
        return np.repeat(np.arange(self.size, dtype=self.columns.dtype), np.diff(self.starts))

    def numbered(self) -> Sparse:
        """The matrix whose entries count from one, to see where a rearrangement takes them."""
        numbers = np.arange(1, len(self.columns) + 1, dtype=self.starts.dtype)
        return sparse.csr_matrix((numbers, self.columns, self.starts), (self.size, self.size))
