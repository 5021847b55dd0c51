"""1D Brusselator (a = 2, D = 0.004, 0.008) of length 3 with zero flux; mu is b.

By linear theory the uniform state (2, b/2) loses stability in a Hopf point at b = 1 + a^2 = 5,
with frequency a = 2, before the Turing point (1 + a/sqrt 2)^2 = 5.83. It is unstable for every
b > 5.
"""

import numpy as np
from scipy import sparse

import replicate


class Turing(replicate.Problem):
    size, parameter_range = 200, (4.0, 5.5)
    K = sparse.diags([[-1.0] * 99, [1.0] + [2.0] * 98 + [1.0], [-1.0] * 99], [-1, 0, 1]) / 0.03**2
    D = sparse.block_diag([0.004 * K, 0.008 * K], format="csr")

    def guess(self, mu):
        return np.repeat([2.0, mu / 2], 100)

    def residual(self, u, mu):
        x, y = np.split(u, 2)
        return self.D @ u - np.r_[x * x * y - (mu + 1) * x + 2, mu * x - x * x * y]

    def jacobian(self, u, mu):
        (x, y), d = np.split(u, 2), sparse.diags
        R = sparse.bmat([[d(2 * x * y - mu - 1), d(x * x)], [d(mu - 2 * x * y), d(-x * x)]])
        return self.D - R

    def outputs(self, u, mu):
        return {"y": u[130]}


class Wide(Turing):
    """Many growing modes at once. Dense eigenvalues give their number."""

    parameter_range = (4.0, 10.0)
