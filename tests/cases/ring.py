"""u_t = u'' + mu u - u^3 on a ring of length 2 pi.

Branch points of u = 0 at mu = 1 (double), where a circle of shifted copies is born. The
Jacobian is symmetric, so there is no Hopf point. At mu = 2: zero, two constants, and that one
circle.
"""

import numpy as np
from scipy import sparse

import replicate


class Ring(replicate.Problem):
    size, parameter_range = 64, (0.5, 3.0)
    K = (
        sparse.diags([-1.0, -1, 2, -1, -1], [-63, -1, 0, 1, 63], (64, 64)).tocsr()
        * (32 / np.pi) ** 2
    )

    def residual(self, u, mu):
        return self.K @ u - mu * u + u**3

    def jacobian(self, u, mu):
        return self.K + sparse.diags(3 * u**2 - mu)

    def outputs(self, u, mu):
        return {"max": u.max()}
