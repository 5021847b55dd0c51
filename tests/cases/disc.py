"""The Brusselator on the unit disc, along its radius, as deviations from the uniform state.

Exact: a Hopf point at B = 5 + 0.075 j², with j the first zero of Bessel's J0. That is 5.433739.
"""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import replicate

element = skfem.ElementLineP2()
basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 17)), element * element)
SETTINGS = {"fixed": basis.get_dofs(lambda x: x[0] == 1), "parameters": {"B": (5.0, 5.8)}}


def brusselator(u, v, p, q, w):
    made = (w.B - 1) * u + 4 * v + w.B / 2 * u * u + 4 * u * v + u * u * v
    return 0.05 * dot(grad(u), grad(p)) + 0.025 * dot(grad(v), grad(q)) - made * p + (made + u) * q


def weighted():
    return replicate.FormProblem(brusselator, basis, weight=lambda x: x[0], **SETTINGS)


def by_hand():
    return replicate.FormProblem(
        lambda u, v, p, q, w: w.x[0] * brusselator(u, v, p, q, w), basis, **SETTINGS
    )
