"""The stirred tank of Uppal, Ray and Poore: x' = -x + mu (1-x) e^y, y' = -(1+b) y + B mu (1-x)
e^y.

Steady states have y = B x/(1+b) and mu = x e^-y/(1-x); folds lie where x (1-x) = (1+b)/B.
`decades`: B = 14, b = 0 has folds at 0.0283874 and 2.9292e-5, so 3 solutions at mu = 0.001.
"""

import numpy as np

import replicate


class Tank(replicate.Problem):
    size = 2

    def __init__(self, B=7.06, b=0.74, parameter_range=(0.13, 0.16)):
        self.B, self.b, self.parameter_range = B, b, parameter_range

    def residual(self, u, mu):
        rate = mu * (1 - u[0]) * np.exp(u[1])
        return np.array([u[0] - rate, (1 + self.b) * u[1] - self.B * rate])

    def jacobian(self, u, mu):
        slope = mu * np.exp(u[1]) * np.array([-1, 1 - u[0]])
        return np.diag([1, 1 + self.b]) - np.outer([1, self.B], slope)

    def outputs(self, u, mu):
        return {"x": u[0]}


decades = Tank(14.0, 0.0, (1e-6, 1.0))
