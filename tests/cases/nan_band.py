"""-u'' + u^3 = mu f(mu), where f is a table with a hole: NaN for 1.6 < mu < 1.8.

G is monotone: one solution for every mu outside the hole. A tool should name the NaN, and keep
both sides.
"""

import numpy as np
from scipy import sparse

import replicate


class Hole(replicate.Problem):
    size, parameter_range = 49, (1.0, 2.0)
    K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (49, 49)).tocsr() * 50**2
    hole = (1.6, 1.8)

    def residual(self, u, mu):
        return self.K @ u + u**3 - 30 * mu * (np.nan if self.hole[0] < mu < self.hole[1] else 1)

    def jacobian(self, u, mu):
        return self.K + sparse.diags(3 * u**2)

    def lipschitz(self, u, mu, radius):
        return 6 * (abs(u).max() + radius)


class Edge(Hole):
    hole = (1.6, 9.0)


class State(Hole):
    """NaN wherever u exceeds 3, which the solution does above mu = 1.4 or so."""

    def residual(self, u, mu):
        return self.K @ u + u**3 - 30 * mu + 0 * np.sqrt(3 - u)
