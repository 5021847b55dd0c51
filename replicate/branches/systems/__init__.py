"""Equations as the solvers see them: a residual, a linear solve and a norm."""
