"""Bratu, u'' + mu exp(u) = 0 on (0, 1), in other units.

The fold is at 3.513831 (3.51365 on this mesh). At mu = 1, u(1/2) = 0.14054 and 4.0915; at 3.52
there is none. The equations are multiplied by `weight`, and the unknown is u times `unit`.
"""

import numpy as np
from scipy import sparse

import replicate


class Bratu(replicate.Problem):
    size, parameter_range = 99, (0.5, 4.0)
    K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (99, 99)).tocsr() * 100**2

    def __init__(self, weight=1.0, unit=1.0):
        self.weight, self.unit = weight, unit

    def residual(self, u, mu):
        return self.weight * (self.K @ u / self.unit - mu * np.exp(u / self.unit))

    def jacobian(self, u, mu):
        return self.weight / self.unit * (self.K - sparse.diags(mu * np.exp(u / self.unit)))

    def outputs(self, u, mu):
        return {"mid": u[49] / self.unit}

    def lipschitz(self, u, mu, radius):
        return self.weight / self.unit**2 * mu * np.exp((u.max() + radius) / self.unit)


faint, loud, large, small = Bratu(1e-14), Bratu(1e12), Bratu(unit=1e6), Bratu(unit=1e-3)
