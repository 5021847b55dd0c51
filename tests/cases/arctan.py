"""-u''/100 + arctan(u - mu) = 0 with zero flux.

G is strictly monotone, so u = mu is the only solution for every mu. A full Newton step from the
zero guess overshoots once mu > 1.39.
"""

import numpy as np
from scipy import sparse

import replicate


class Arctan(replicate.Problem):
    size, parameter_range = 50, (2.0, 5.0)
    K = sparse.diags([[-1.0] * 49, [1.0] + [2.0] * 48 + [1.0], [-1.0] * 49], [-1, 0, 1]) * 25

    def residual(self, u, mu):
        return self.K @ u + np.arctan(u - mu)

    def jacobian(self, u, mu):
        return self.K + sparse.diags(1 / (1 + (u - mu) ** 2))
