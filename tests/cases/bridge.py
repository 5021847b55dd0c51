"""A liquid bridge of fixed volume between two discs of radius 1. Its pressure is an unknown number.

Exact (Plateau and Rayleigh): the cylinder, with p = 1, is stable up to a pitchfork at length 2π.
"""

import numpy as np
import skfem
from skfem.helpers import grad

import replicate

basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 17)), skfem.ElementLineP2())


def surface(r, p, v, q, w):
    slope = grad(r)[0] / w.length
    arc = np.sqrt(1 + slope**2)
    return arc * v + r * slope / arc * grad(v)[0] / w.length - p * r * v + (1 - r**2) / 2 * q


def bridge():
    return replicate.FormProblem(
        surface,
        basis,
        scalars={"p": 1.0},
        fixed=basis.get_dofs(),
        values=1.0,
        parameters={"length": (4.0, 7.5)},
        outputs={
            "pressure": skfem.Functional(lambda w: w.p),
            "tilt": skfem.Functional(lambda w: (w.r - 1) * w.x[0]),
        },
    )
