"""Charged particles between closed walls. Their number is conserved, and is 1 in the guess.

c_t = (c' + mu c)' on (0, 1), without flux. Exact: c = mu exp(-mu x) / (1 - exp(-mu)), so at mu = 2
the one solution has c(0) = 2.313035. `crowded` has the flux c' + mu c (1 - c / 4). Then
c = 4 / (1 + A exp(mu x)) with A = (exp(-mu / 4) - exp(-mu)) / (1 - exp(-mu / 4)), so
c(0) = 1.820225 at mu = 2.
"""

import numpy as np
import skfem
from skfem.helpers import grad

import replicate

basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 17)), skfem.ElementLineP2())


def walls(mobility):
    return replicate.FormProblem(
        lambda c, v, w: (grad(c)[0] + w.mu * mobility(c)) * grad(v)[0],
        basis,
        guess=1.0,
        parameter_range=(0.5, 4.0),
        outputs={"wall": lambda c: c[0], "total": skfem.Functional(lambda w: w.c)},
    )


def dilute():
    return walls(lambda c: c)


def crowded():
    return walls(lambda c: c * (1 - c / 4))
