"""A load behind a lossless line, in polar unknowns.

P + V sin(t) / X = 0 and Q + (V² - V cos(t)) / X = 0, with X = 0.5, P = mu and Q = mu / 4.
Exact: V⁴ + (2QX - 1) V² + X² (P² + Q²) = 0. So there is one fold, at (sqrt(17) - 1) / 4 = 0.780776,
and at mu = 0.5 two states, V = 0.889412 and 0.289735. The angle t counts modulo 2π.
"""

import numpy as np

import replicate


class Nose(replicate.Problem):
    size, parameter_range = 2, (0.1, 1.0)

    def guess(self, mu):
        return np.array([0.0, 1.0])

    def residual(self, u, mu):
        angle, volts = u
        return np.array(
            [mu + 2 * volts * np.sin(angle), mu / 4 + 2 * volts * (volts - np.cos(angle))]
        )

    def admissible(self, u, mu):
        return u[1] > 0

    def outputs(self, u, mu):
        return {"volts": u[1], "angle": u[0]}


class Fenced(Nose):
    def admissible(self, u, mu):
        return u[1] > 0 and abs(u[0]) < np.pi
