"""A user's problems, of which `store/` holds models. A change to their code orphans those."""

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

import replicate


class Dimer(replicate.Problem):
    """Two molecules x join to one y. The total x + 2 y is conserved, and is 3 in the guess."""

    size, degree = 2, 2
    parameter_range = (0.5, 2.0)

    def residual(self, u, mu):
        rate = mu * u[0] ** 2 - u[1]
        return np.array([2 * rate, -rate])

    def jacobian(self, u, mu):
        return np.outer([2.0, -1.0], [2 * mu * u[0], -1.0])

    def guess(self, mu):
        return np.ones(2)

    def admissible(self, u, mu):
        return bool(u[0] > 0)

    def outputs(self, u, mu):
        return {"x": u[0], "total": u[0] + 2 * u[1]}

    def lipschitz(self, u, mu, radius):
        return 4.5 * abs(mu)


class AllenCahn(replicate.Problem):
    """Release 56dc6b6 took its output for affine, and stored the fit 0."""

    size, degree = 9, 3
    parameter_range = (0.5, 3.0)
    product = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (9, 9)).tocsr() * (10 / np.pi) ** 2

    def residual(self, u, mu):
        return self.product @ u - mu * (u - u**3)

    def outputs(self, u, mu):
        return {"excess": max(u[4] - 0.8, 0.0)}


def combustion(u, v, w):
    return dot(grad(u), grad(v)) - w["load"] * np.exp(u) * v


def cooling(u, v, w):
    return dot(grad(u), grad(v)) + (w["loss"] * np.sinh(u) - w["load"]) * v


basis = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP2())
ignition = replicate.FormProblem(
    combustion,
    basis,
    fixed=basis.get_dofs(),
    parameters={"load": (2.0, 3.2)},
    outputs={
        "peak": lambda u: u.max(),
        "heat": skfem.Functional(lambda w: w.u),
        "release": skfem.Functional(lambda w: np.exp(w.u)),
    },
    name="ignition",
)
fin = replicate.FormProblem(
    cooling,
    basis,
    fixed=basis.get_dofs(),
    parameters={"load": (4.0, 12.0), "loss": (1.0, 3.0)},
    outputs={"heat": skfem.Functional(lambda w: w.u)},
    name="fin",
)
