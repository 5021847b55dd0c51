"""A loaded string above a flat floor: min(-u'' + mu, u + 0.1) = 0 on (0, 1), with zero ends.

It is a convex problem, with one solution and no special point. Exact: contact begins at mu = 0.8,
and the reaction at each end is then sqrt(0.2 mu), which is 1 at mu = 5. `String` is the
complementarity condition on arrays, and `penalty` a weak form with a stiff floor.
"""

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

import replicate


class String(replicate.Problem):
    size, parameter_range = 199, (0.2, 10.0)
    stiffness = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (199, 199)).tocsr() * 200**2

    def residual(self, u, mu):
        return np.minimum(self.stiffness @ u + mu, u + 0.1)

    def outputs(self, u, mu):
        return {"reaction": -u[0] * 200 + mu / 400, "low": u.min()}


basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 101)), skfem.ElementLineP1())
penalty = replicate.FormProblem(
    lambda u, v, w: dot(grad(u), grad(v)) + w.mu * v + 1e6 * np.minimum(u + 0.1, 0) * v,
    basis,
    fixed=basis.get_dofs(),
    parameter_range=(0.2, 10.0),
    outputs={"slope": lambda u: -u[1] * 100, "low": lambda u: u.min()},
)
