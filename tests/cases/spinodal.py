"""Cahn-Hilliard steady states at a given mean, as a weak form. `Grid` is the same on arrays.

c_t = m'', m = c³ - c - c'' / mu on (0, π), without flux; the mean of c is that of the guess, 0.2.
Exact: the flat state has pitchforks at mu = k² / (1 - 3 * 0.2²) = 1.136364 and 4.545455.
At mu = 3 there are three states.
"""

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

import replicate


def form():
    line = skfem.ElementLineP2()
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, np.pi, 25)), line * line)
    start = basis.zeros()
    start[basis.split_indices()[0]] = 0.2
    return replicate.FormProblem(
        lambda c, m, v, q, w: (
            dot(grad(m), grad(v)) + (m - c**3 + c) * q - dot(grad(c), grad(q)) / w.mu
        ),
        basis,
        guess=start,
        mass=skfem.BilinearForm(lambda c, m, v, q, w: c * v),
        parameter_range=(0.5, 6.0),
        outputs={"left": lambda u: u[0], "mean": skfem.Functional(lambda w: w.c / np.pi)},
    )


class Grid(replicate.Problem):
    size, parameter_range = 100, (0.5, 6.0)
    slope = sparse.diags([-1.0, 1.0], [0, 1], (99, 100)) * (100 / np.pi)
    stiffness = (slope.T @ slope).tocsr()

    def guess(self, mu):
        return np.full(100, 0.2)

    def residual(self, c, mu):
        return self.stiffness @ (c**3 - c + self.stiffness @ c / mu)

    def outputs(self, c, mu):
        return {"left": c[0], "mean": c.mean()}
