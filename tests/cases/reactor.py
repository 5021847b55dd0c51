"""Two exothermic reactions in a stirred tank.

`diagram reactor.py:Reactor` has Hopf points at 0.204185, 0.229839, 0.259958 and 0.346209,
as AUTO-07p finds.
"""

import numpy as np

import replicate


class Reactor(replicate.Problem):
    size, parameter_range = 3, (0.01, 0.4)

    def residual(self, u, mu):
        a, b, heat = u
        rate = mu * np.exp(heat)
        made = 8 * rate * (1 - a + 0.04 * b)
        return np.array([a - rate * (1 - a), b - rate * (1 - a - 0.04 * b), 2.55 * heat - made])

    def outputs(self, u, mu):
        return {"heat": u[2]}
