"""-Lap u = mu (u - u^3) on (0, pi)^2, zero on the boundary.

Eigenvalues j^2 + k^2: 2, 5 (double), 8. By the equivariant branching lemma for D4 the double
one gives 8 solutions (4 with a nodal line along an axis, 4 along a diagonal): 1 + 2 + 8 = 11 at
mu = 6.
"""

import numpy as np
from scipy import sparse

import replicate


class Square(replicate.Problem):
    parameter_range, degree = (1.0, 7.0), 3

    def __init__(self, n=20):
        self.size, self.n, self.h2 = n * n, n, (np.pi / (n + 1)) ** 2
        D = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
        self.K, self.mass = sparse.kronsum(D, D).tocsr(), self.h2 * sparse.identity(n * n)
        self.product = (self.K + self.mass).tocsr()

    def residual(self, u, mu):
        return self.K @ u - mu * self.h2 * (u - u**3)

    def jacobian(self, u, mu):
        return self.K - sparse.diags(mu * self.h2 * (1 - 3 * u**2))

    def outputs(self, u, mu):
        return {"probe": u[self.n * (self.n // 5) + self.n // 3], "norm": np.sqrt(self.h2 * u @ u)}

    def lipschitz(self, u, mu, radius):  # Ladyzhenskaya: |v|_4^4 <= |v|^2 |grad v|^2 / 2
        c = 8**-0.25
        return 6 * mu * c**3 * ((self.h2 * (u**4).sum()) ** 0.25 + c * radius)


fine = Square(36)
