"""A neo-Hookean beam, clamped at both ends and squeezed. It buckles at 0.032302 and 0.063264.

At 0.07 the five solutions have sag 0, ±0.003408 and ±0.094912.
"""

import numpy as np
import skfem
from skfem.helpers import ddot, det, grad, identity, inv, transpose

import replicate


def neo_hooke(u, v, w):
    F = grad(u) + identity(grad(u))
    inverse = transpose(inv(F))
    return ddot(F - inverse + 1.5 * np.log(det(F)) * inverse, grad(v))


mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, 21), np.linspace(0, 0.1, 3)).with_defaults()
basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()))
push = np.zeros(basis.N)
push[basis.get_dofs("right").all("u^1")] = -1
beam = replicate.FormProblem(
    neo_hooke,
    basis,
    fixed=basis.get_dofs(["left", "right"]),
    values=lambda squeeze: squeeze * push,
    parameters={"squeeze": (0.0, 0.08)},
    outputs={"sag": skfem.Functional(lambda w: 10 * w.u[1] * (1 + w.x[0]))},
)
