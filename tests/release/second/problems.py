"""A user's problems, of which `store/` holds models. A change to their code orphans those."""

import numpy as np
import skfem
from skfem.helpers import dot, grad

import replicate


class Cusp(replicate.Problem):
    """x³ - b x - a = 0, and two unknowns that follow x."""

    size, degree = 3, 3
    parameters = {"a": (-1.0, 1.3), "b": (-0.7, 1.5)}
    parameter_defaults = {"b": 1.0}

    def residual(self, u, a, b):
        x, y, z = u
        return np.array([x**3 - b * x - a, y - 0.5 * x, z - b * y])

    def guess(self, a, b):
        return np.ones(3)

    def outputs(self, u, a, b):
        return {"x": u[0]}

    def lipschitz(self, u, a, b, radius):
        return 6 * (abs(u[0]) + radius)


def combustion(u, v, w):
    return dot(grad(u), grad(v)) - w["load"] * np.exp(u) * v


basis = skfem.Basis(skfem.MeshLine().refined(4), skfem.ElementLineP2())
ignition = replicate.FormProblem(
    combustion,
    basis,
    fixed=basis.get_dofs(),
    parameters={"load": (1.0, 4.0)},
    outputs={"peak": lambda u: u.max(), "heat": skfem.Functional(lambda w: w.u)},
    name="ignition",
)
