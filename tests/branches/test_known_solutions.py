"""Seeded systems whose solutions are known by construction, in units that span many decades."""

import numpy as np
import pytest

from replicate import Problem, Study
from tests.branches.systems import Notes


class Drawn(Problem):
    """x (x - m + c) ((m - pole) x - 1) = 0 for m in (0, 2), and y = x²; or else x + y is kept.

    The unknowns, the equations and the parameter each have a unit of their own. States with x
    above `most` may be excluded.
    """

    size = 2

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.units, self.weights = 10.0 ** random.uniform(-6, 6, (2, 2))
        self.unit = 10.0 ** random.uniform(-6, 6)
        self.c, self.pole, most = random.uniform([0.4, 0.7, 0.3], [0.6, 1.3, 0.9])
        self.conserves, self.most = seed % 2, most if seed % 3 == 0 else np.inf
        self.parameter_range = (0.0, 2 * self.unit)

    def residual(self, u, mu):
        (x, y), m = u / self.units, mu / self.unit
        rate = x * (x - m + self.c) * ((m - self.pole) * x - 1)
        if self.conserves:
            return np.array([rate, -rate]) * self.units
        return np.array([rate, y - x * x]) * self.weights

    def guess(self, mu):
        return np.array([0.1, 1.9]) * self.units

    def admissible(self, u, mu):
        return u[0] / self.units[0] <= self.most

    def outputs(self, u, mu):
        return dict(zip("xy", u / self.units, strict=True))

    def solutions(self, m):
        xs = sorted(x for x in (0, m - self.c, 1 / (m - self.pole)) if x <= self.most)
        return [(x, 2 - x if self.conserves else x * x) for x in xs]

    def crossings(self):
        """Where m - c meets zero, and where it meets the hyperbola."""
        meetings = np.roots([1, -self.c - self.pole, self.c * self.pole - 1])
        return sorted(m for m in (self.c, *meetings) if 0 < m < 2 and m - self.c <= self.most)


@pytest.mark.parametrize("seed", range(6))
def test_solve_diagram_and_predict_agree_with_the_construction(seed):
    problem, notes = Drawn(seed), Notes()
    study = Study(problem, reporter=notes, effort=0.4)
    points = study.diagram()
    assert [point.mu / problem.unit for point in points] == pytest.approx(problem.crossings())
    assert {point.kind for point in points} == {"transcritical"}
    assert study.reduce(training=11).summary["stop"] == "converged"
    for m in np.random.default_rng(seed).uniform(0, 2, 3):
        for found in (study.solve(m * problem.unit), study.predict(m * problem.unit)):
            values = sorted(tuple(root.outputs.values()) for root in found)
            np.testing.assert_allclose(values, problem.solutions(m), rtol=1e-6, atol=1e-8)
    assert "runs off to infinity" in notes.text
    assert "Warning" not in notes.text


class Pitchfork(Problem):
    """x³ = b x, beside two unknowns that are linear and softer, and so say nothing of x's size."""

    size, parameter_range = 3, (-0.7, 1.5)

    def __init__(self, size):
        self.x = size

    def residual(self, u, b):
        x, y, z = u
        return np.array([x**3 / self.x**2 - b * x, y - 0.5 * x, z - b * y])

    def guess(self, b):
        return np.full(3, self.x)


@pytest.mark.parametrize("size", [1e-5, 1.0, 1e4])
def test_a_curve_does_not_jump_across_a_pitchfork(size):
    study = Study(Pitchfork(size), effort=0)
    assert [(p.kind, p.mu) for p in study.diagram()] == [("pitchfork", pytest.approx(0, abs=1e-7))]
    assert sorted(s.u[0] / size for s in study.solve(0.25)) == pytest.approx(
        [-0.5, 0, 0.5], abs=1e-9
    )
