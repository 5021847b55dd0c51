"""Buckling of a simply supported von Kármán plate, compressed along x, in mixed form.

The square buckles at 39.478 and 61.685; on this mesh at 39.506 and 61.910. So five branches are
joined to the flat plate.
"""

import numpy as np
import skfem
from skfem.helpers import dd, dot, grad

import replicate


def bracket(a, b):
    a, b = dd(a), dd(b)
    return a[0, 0] * b[1, 1] - 2 * a[0, 1] * b[0, 1] + a[1, 1] * b[0, 0]


def von_karman(u, U, phi, Phi, v, V, psi, Psi, w):
    """U and Phi are minus the Laplacians of the deflection u and of Airy's function phi."""
    bending = dot(grad(U), grad(v)) - w["load"] * grad(u)[0] * grad(v)[0] - bracket(phi, u) * v
    stretching = dot(grad(Phi), grad(psi)) + bracket(u, u) * psi
    moments = dot(grad(u), grad(V)) - U * V + dot(grad(phi), grad(Psi)) - Phi * Psi
    return bending + stretching + moments


def plate(length=1, cells=6):
    x, y = np.linspace(0, length, length * cells + 1), np.linspace(0, 1, cells + 1)
    element = skfem.ElementTriP2G()
    basis = skfem.Basis(skfem.MeshTri.init_tensor(x, y), element * element * element * element)
    return replicate.FormProblem(
        von_karman,
        basis,
        fixed=basis.get_dofs(),
        parameters={"load": (35.0, 65.0)},
        outputs={"sag": skfem.Functional(lambda w: w.u * np.exp(-2 * w.x[0]))},
    )


square = plate()
