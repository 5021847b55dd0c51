"""Eigenvalues of a pencil, and the smallest singular values of a Jacobian."""
