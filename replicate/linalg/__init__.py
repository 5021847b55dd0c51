"""Sparse LU, Krylov methods, singular values and eigenvalues: matrices and nothing else."""
