"""Evolutions whose orbits are known, and a check of any orbit by SciPy's integrators."""

from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from replicate import Problem, Study, load_problem
from tests.branches.systems import Notes

CASES = Path(__file__).parents[1] / "cases"


class Evolution(Problem):
    """mass · du/dt = rate(u, mu). Its outputs are its first unknowns, as `x`, `y` and `z`."""

    def __init__(self, rate, start, parameter_range, mass=None):
        self.rate, self.start, self.parameter_range = rate, np.array(start, float), parameter_range
        self.size = len(start)
        if mass is not None:
            self.mass = sparse.csr_matrix(mass)

    def residual(self, u, mu):
        return -np.array(self.rate(u, mu))

    def guess(self, mu):
        return self.start

    def outputs(self, u, mu):
        return dict(zip("xyz", u, strict=False))


def spiral(x, y, growth, turn=1.0):
    return [growth * x - turn * y, growth * y + turn * x]


def circle(u, mu):
    """An orbit of radius √mu and period 2π, in the first two unknowns."""
    return spiral(u[0], u[1], mu - u[0] ** 2 - u[1] ** 2)


def case(name):
    return load_problem(f"{CASES}/oscillators.py:{name}")


def studied(problem, **options):
    """A study that seeks no distant steady states, and what it says."""
    notes = Notes()
    return Study(problem, reporter=notes, **{"effort": 0, **options}), notes


def special(study, **options):
    """The kind and the place of each special point of the orbits."""
    points = study.diagram(orbits=True, **options)
    return [(point.kind, point.mu) for point in points if point.branch.startswith("cycle")]


def miss_after_a_period(problem, orbit, method="DOP853"):
    """How far the integrator ends from its start, relative to each unknown's range."""
    point = orbit.parameters.values() or [orbit.mu]
    inverse = np.linalg.inv(problem.mass_at(*point).toarray())
    ranges = np.ptp(orbit.u, axis=0)
    path = solve_ivp(
        lambda _, u: -inverse @ problem.residual(u, *point),
        (0, orbit.period),
        orbit.u[0],
        method,
        rtol=1e-9,
        atol=1e-9 * ranges,
    )
    return np.abs((path.y[:, -1] - orbit.u[0]) / ranges).max()
