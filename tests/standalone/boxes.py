"""Boxes whose roots and special points are known exactly, hidden by a change of variables."""

import numpy as np

import replicate


class Hidden(replicate.Problem):
    """f(x; a, b) = 0 for a polynomial f, and two unknowns that follow x, turned and scaled."""

    size = 3

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.turn = np.linalg.qr(random.standard_normal((3, 3))).Q
        self.unit = 10.0 ** random.integers(-3, 4)
        self.tilt = random.uniform(0.2, 0.5)
        self.scale = self.unit
        self.degree = len(self.coefficients(1.0, 1.0)) - 1

    def parameter_terms(self, a, b):
        return [a, b, a * a, a * b, b * b]

    def residual(self, u, a, b):
        x, y, z = self.turn @ u / self.unit
        return self.turn.T @ [np.polyval(self.coefficients(a, b), x), y - b * x, z - x * x]

    def jacobian(self, u, a, b):
        x = self.turn[0] @ u / self.unit
        slope = np.polyval(np.polyder(self.coefficients(a, b)), x)
        return self.turn.T @ [[slope, 0, 0], [-b, 1, 0], [-2 * x, 0, 1]] @ self.turn / self.unit

    def guess(self, a, b):
        return self.unit * self.turn.T @ [1.0, b, 1.0]

    def outputs(self, u, a, b):
        return {"x": self.turn[0] @ u / self.unit}

    def roots(self, a, b):
        roots = np.roots(self.coefficients(a, b))
        return np.sort(roots[roots.imag == 0].real)

    def growing(self, x, a, b):
        return int(np.polyval(np.polyder(self.coefficients(a, b)), x) < 0)


class Fold(Hidden):
    parameters = {"a": (0.0, 2.0), "b": (0.5, 1.5)}

    def coefficients(self, a, b):
        return [1.0, 0.0, a - b - self.tilt * b * b]

    def special(self, b):
        return [("fold", b + self.tilt * b * b)]


class Cusp(Hidden):
    parameters = {"a": (-1.0, 1.3), "b": (-0.7, 1.5)}

    def coefficients(self, a, b):
        return [1.0, 0.0, -b, self.tilt * b - a]

    def special(self, b):
        return [("fold", self.tilt * b + side * 2 * (b / 3) ** 1.5) for side in (-1, 1) if b > 0]


class Pitchfork(Hidden):
    parameters = {"a": (0.1, 2.0), "b": (0.0, 2.5)}

    def coefficients(self, a, b):
        return [1.0, 0.0, self.tilt * b * b - a, 0.0]

    def special(self, b):
        return [("pitchfork", self.tilt * b * b)]


class Transcritical(Hidden):
    parameters = {"a": (0.0, 2.0), "b": (1.0, 2.0)}

    def coefficients(self, a, b):
        return [1.0, self.tilt * b * b - a, 0.0]

    def special(self, b):
        return [("transcritical", self.tilt * b * b)]


class Isola(Hidden):
    """A circle of radius √b, which is born at b = 0."""

    parameters = {"a": (-1.2, 1.6), "b": (-0.3, 1.0)}

    def coefficients(self, a, b):
        return [1.0, 0.0, (a - self.tilt * b) ** 2 - b]

    def special(self, b):
        return [("fold", self.tilt * b + side * np.sqrt(b)) for side in (-1, 1) if b > 0]


def random_points(problem, count, seed=0):
    random = np.random.default_rng(seed)
    return {name: random.uniform(*span, count) for name, span in problem.parameters.items()}
