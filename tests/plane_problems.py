"""Problems in two parameters whose bifurcation curves are known in closed form."""

import numpy as np
from scipy import sparse

from replicate import Problem


class Gelfand(Problem):
    """u'' + load exp(u / (1 + epsilon u)) = 0 on (0, 1), by finite differences."""

    parameters = {"load": (1.0, 8.0), "epsilon": (0.15, 0.3)}

    def __init__(self, size):
        self.size = size
        self.laplacian = (size + 1) ** 2 * sparse.diags([-1.0, 2, -1], [-1, 0, 1], (size, size))
        self.laplacian = self.laplacian.tocsr()

    def residual(self, u, load, epsilon):
        return self.laplacian @ u - load * np.exp(u / (1 + epsilon * u))

    def jacobian(self, u, load, epsilon):
        slope = np.exp(u / (1 + epsilon * u)) / (1 + epsilon * u) ** 2
        return self.laplacian - sparse.diags(load * slope)


class Brusselator(Problem):
    """Its Hopf curve is b = 1 + a², with the frequency a."""

    size, scale = 2, 2.0
    parameters = {"b": (1.0, 5.0), "a": (0.5, 2.5)}

    def residual(self, u, b, a):
        x, y = u
        return -np.array([a - (b + 1) * x + x * x * y, b * x - x * x * y])

    def guess(self, b, a):
        return np.ones(2)


class Takens(Problem):
    """Folds on b² = 4a. Hopf points on a = 0 for b < 0, with the frequency √-b."""

    size = 2
    parameters = {"a": (-0.5, 0.6), "b": (-1.0, 0.8)}

    def residual(self, u, a, b):
        x, y = u
        return -np.array([y, a + b * x + x * x - x * y])


class Cusp(Problem):
    """x³ - b x - a = 0, with a, b, x and G in any units. Its folds are on 27 a² = 4 b³."""

    size = 1

    def __init__(self, a=1.0, b=1.0, x=1.0, g=1.0):
        self.units = a, b, x, g
        self.parameters = {"a": (-a, 1.3 * a), "b": (-0.7 * b, 1.5 * b)}

    def residual(self, u, a, b):
        a, b, x = a / self.units[0], b / self.units[1], u / self.units[2]
        return self.units[3] * (x**3 - b * x - a)


class Ring(Problem):
    """x (x^power + a² + b² - r²) = 0 off a curved branch: branch points on a circle."""

    size = 2
    parameters = {"a": (-1.0, 1.2), "b": (-1.1, 1.0), "r": (0.2, 1.0)}

    def __init__(self, power):
        self.power = power

    def residual(self, u, a, b, r):
        x, y = u[0] - np.sin(a) * b, u[1] - a * u[0]
        return np.array([x * (x**self.power + a * a + b * b - r * r) + y, 2 * y])


class Quintic(Problem):
    """x (x⁴ - b x² - a) = 0: pitchforks on a = 0, met by the folds on 4a = -b² at b = 0."""

    size = 1
    parameters = {"a": (-0.6, 0.5), "b": (-0.8, 1.2)}

    def residual(self, u, a, b):
        return u * (u**4 - b * u**2 - a)


class Twins(Problem):
    """Two equal modes, which both become critical on a = b²."""

    size = 2
    parameters = {"a": (-0.5, 1.0), "b": (-0.8, 0.9)}

    def residual(self, u, a, b):
        return u * (u**2 + 0.4 * u[::-1] ** 2 + b * b - a)
