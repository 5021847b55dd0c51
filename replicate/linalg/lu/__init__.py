"""Sparse LU factorisation. `factorisation` is the way in, and chooses among the rest."""
