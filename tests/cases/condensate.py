"""A Bose-Einstein condensate in a round trap of strength 0.2, as a real and an imaginary part.

States are born from zero at mu = 0.2 and 0.4: the ground state, then a stripe and two vortices.
Each comes with every phase, so every branch is a continuum.
"""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import replicate


def gross_pitaevskii(a, b, p, q, w):
    potential = 0.02 * (w.x[0] ** 2 + w.x[1] ** 2) + a * a + b * b - w["mu"]
    return 0.5 * (dot(grad(a), grad(p)) + dot(grad(b), grad(q))) + potential * (a * p + b * q)


mesh = skfem.MeshQuad.init_tensor(*[np.linspace(-12, 12, 17)] * 2)
basis = skfem.Basis(mesh, skfem.ElementQuad2() * skfem.ElementQuad2(), intorder=6)
condensate = replicate.FormProblem(
    gross_pitaevskii,
    basis,
    fixed=basis.get_dofs(),
    parameter_range=(0.1, 0.5),
    outputs={"atoms": skfem.Functional(lambda w: w.a**2 + w.b**2)},
)
