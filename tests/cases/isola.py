"""Gray and Scott's cubic autocatalator in a stirred tank, without catalyst in the feed; mu is the
residence time.

(1 - a)/mu = a b^2 and b/mu + k b = a b^2. Beside washout (1, 0) there is an isola wherever mu >
4 (1 + k mu)^2: for k = 0.05 between folds at 7.6393 and 52.3607, so 3 solutions at mu = 20.
"""

import numpy as np

import replicate


class Isola(replicate.Problem):
    size, parameter_range, k = 2, (1.0, 80.0), 0.05

    def guess(self, mu):
        return np.array([0.5, 0.3])

    def residual(self, u, mu):
        a, b = u
        return np.array([a * b * b - (1 - a) / mu, b / mu + self.k * b - a * b * b])

    def jacobian(self, u, mu):
        a, b = u
        return np.array([[b * b + 1 / mu, 2 * a * b], [-b * b, 1 / mu + self.k - 2 * a * b]])

    def outputs(self, u, mu):
        return {"b": u[1]}
