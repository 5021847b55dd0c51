"""Carrier: mu^2 y'' + 2(1-x^2) y + y^2 = 1, y(-1) = y(1) = 0.

Chapman and Farrell, as in defcon's example: 2 solutions above 0.468508, and two more below each
of 0.468508, 0.284605, 0.234521, 0.171756, 0.156844, 0.124097, 0.117898; so 16 at mu = 0.105.
"""

import numpy as np
from scipy import sparse

import replicate


class Carrier(replicate.Problem):
    size, parameter_range = 599, (0.1, 0.5)
    degree, mu_powers = 2, (0, 2)
    h, x = 2 / 600, np.linspace(-1, 1, 601)[1:-1]
    K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (599, 599)).tocsr() / h
    mass = h * sparse.identity(599, format="csr")
    product = K + mass

    def residual(self, u, mu):
        return mu**2 * (self.K @ u) - self.h * (2 * (1 - self.x**2) * u + u**2 - 1)

    def jacobian(self, u, mu):
        return mu**2 * self.K - sparse.diags(2 * self.h * (1 - self.x**2 + u))

    def outputs(self, u, mu):
        return {"signed": u[0] * (u @ u), "mid": u[299]}

    def lipschitz(self, u, mu, radius):
        return np.sqrt(2)
