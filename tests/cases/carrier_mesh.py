"""Carrier's problem on two nearly equal meshes, of 999 and of 1001 unknowns.

defcon's carrier example: 2 solutions at mu = 0.6, 4 at 0.4 and 6 at 0.26, on any fine mesh. The
one with u(0) near -2 is the only stable one.
"""

import numpy as np
from scipy import sparse

import replicate


class Carrier(replicate.Problem):
    parameter_range = (0.25, 0.7)

    def __init__(self, n=999):
        self.size, self.h, self.x = n, 2 / (n + 1), np.linspace(-1, 1, n + 2)[1:-1]
        self.K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n)).tocsr() / self.h
        self.mass = self.h * sparse.identity(n, format="csr")
        self.product = self.K + self.mass

    def residual(self, u, mu):
        return mu**2 * (self.K @ u) - self.h * (2 * (1 - self.x**2) * u + u**2 - 1)

    def jacobian(self, u, mu):
        return mu**2 * self.K - sparse.diags(2 * self.h * (1 - self.x**2 + u))

    def outputs(self, u, mu):
        return {"mid": u[self.size // 2], "slope": u[0] / self.h}


n999, n1001 = Carrier(999), Carrier(1001)
