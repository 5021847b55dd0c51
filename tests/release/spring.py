"""A user's problem, of which `store/` holds a model. Any change to its code would orphan that."""

import numpy as np
from scipy import sparse

import replicate

SIZE = 3


def cubic(u):
    return u**3


class Spring(replicate.Problem):
    """The first unknown is 0 or ±√(mu - 1), and the others follow it."""

    size, parameter_range, degree = SIZE, (0.5, 2.0), 3
    stiffness = sparse.csr_matrix([[1.0, 0.0, 0.0], [-1.0, 4.0, 0.0], [0.0, -1.0, 5.0]])

    def residual(self, u, mu):
        return self.stiffness @ u - mu * u + cubic(u)

    def jacobian(self, u, mu):
        return self.stiffness + sparse.diags(3 * u**2 - mu)

    def outputs(self, u, mu):
        return {"first": u[0]}

    def lipschitz(self, u, mu, radius):
        return 6 * (np.abs(u).max() + radius)
