"""Sparse LU, Newton, deflation, continuation and eigenvalues, on plain arrays."""
