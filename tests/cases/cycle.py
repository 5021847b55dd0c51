"""Two forms of one protein. Their total is conserved, and the guess says that it is 3.

`solve cycle.py:Cycle --mu 1` has a = sqrt(6) and total = 3.
"""

import numpy as np

import replicate


class Cycle(replicate.Problem):
    size, parameter_range = 2, (0.5, 4.0)

    def guess(self, mu):
        return np.array([2.0, 1.0])

    def residual(self, u, mu):
        a, b = u
        flux = mu * a / (1 + a) - 2 * b / (1 + b)
        return np.array([flux, -flux])

    def outputs(self, u, mu):
        return {"a": u[0], "total": u.sum()}
