"""Problems of one or two unknowns, whose residual may be costly: its calls, and what is found."""

import math
from collections import Counter

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from replicate import Problem, Study
from replicate.branches.continuation.arclength import Arc, linearised
from replicate.branches.continuation.long_steps import hides_nothing
from replicate.branches.newton.damped import damped_newton
from replicate.branches.systems.interface import STALLED, Solve
from replicate.branches.systems.scaled import ScaledSystem, Units
from replicate.branches.units import scaled_system
from replicate.problem.recall import recalled, remembering
from replicate.problem.restated import free_curvature
from tests.branches.systems import Algebraic, search_branches
from tests.cases.cycle import Cycle


class Scalar(Problem):
    size = 1

    def __init__(self, function, parameter_range):
        self.function = function
        self.parameter_range = parameter_range

    def residual(self, u, mu):
        return np.array([self.function(u[0], mu)])


@pytest.fixture
def calls(monkeypatch):
    """Counts the residuals of some classes, where the hash of a problem does not see it."""
    count = Counter()
    monkeypatch.setattr(np, "count_residual", count.update, raising=False)

    def counting(residual):
        def counted(self, u, mu):
            np.count_residual(["residual"])
            return residual(self, u, mu)

        return counted

    for kind in (Scalar, Cycle):
        monkeypatch.setattr(kind, "residual", counting(kind.residual))
    return count


def shot(slope, mu):
    """y(1) of Bratu's y'' = -mu exp(y), from y(0) = 0."""

    def rates(x, y):
        return [y[1], -mu * np.exp(y[0])]

    return solve_ivp(rates, (0, 1), [0.0, slope], rtol=1e-8, atol=1e-10).y[0, -1]


# The function, its range, and its special point.
DIAGRAMS = {
    "shooting": (shot, (0.5, 4.0), ("fold", 3.513831)),
    "real": (lambda u, mu: u.real - mu * math.exp(u.real), (0.05, 0.5), ("fold", 1 / math.e)),
    "complex": (lambda u, mu: u - mu * np.exp(u), (0.05, 0.5), ("fold", 1 / math.e)),
    "singular guess": (lambda u, mu: u**2 - mu, (-1.0, 1.0), ("fold", 0.0)),
    "parabola": (lambda u, mu: u**2 + u - mu, (-1.0, 1.0), ("fold", -0.25)),
    "pitchfork": (lambda u, mu: u**3 - mu * u, (-1.0, 1.0), ("pitchfork", 0.0)),
    "transcritical": (lambda u, mu: u**2 - mu * u, (-1.0, 1.0), ("transcritical", 0.0)),
}


@pytest.mark.parametrize(("effort", "most"), [(0, 700), (1, 2000)])
@pytest.mark.parametrize("name", DIAGRAMS)
def test_a_diagram_in_one_unknown_takes_few_residuals(name, effort, most, calls, tmp_path):
    function, interval, (kind, mu) = DIAGRAMS[name]
    (point,) = Study(Scalar(function, interval), tmp_path, effort=effort).diagram()
    assert (point.kind, point.mu) == (kind, pytest.approx(mu, abs=1e-6))
    assert 0 < calls["residual"] <= most


@pytest.mark.parametrize(("effort", "most"), [(0, 700), (1, 2000)])
@pytest.mark.parametrize("real", [False, True])
def test_a_curve_with_two_folds_takes_few_residuals(real, effort, most, calls, tmp_path):
    problem = Scalar(lambda u, mu: (u.real if real else u) ** 3 - u - mu, (-1.0, 1.0))
    folds = Study(problem, tmp_path, effort=effort).diagram()
    assert [fold.mu for fold in folds] == pytest.approx([-2 / 27**0.5, 2 / 27**0.5], abs=1e-11)
    assert calls["residual"] <= most


def step_along_a_line(start, end, function):
    """A step along u = 1000 mu, on which the function vanishes at both ends."""
    system = ScaledSystem(Algebraic(function, 1, (0.0, 1.0)), (0.0, 1.0), Units(1e3))
    a, b = (linearised(system, Solve(u / 1e3, np.array([u])), np.ones(2)) for u in (start, end))
    return Arc(system, a.point, b.point), a, b


# G on the way from u = 0 to 280, and whether a step may pass over that.
BETWEEN = {
    "nothing": (lambda u, mu: u - 1e3 * mu, True),
    "a slope that grows": (lambda u, mu: (u - 1e3 * mu) * np.exp(u / 100), True),
    "a detour": (lambda u, mu: u - 1e3 * mu + 5 * np.exp(-(((u - 140) / 30) ** 4)), False),
    "two branch points": (lambda u, mu: (u - 1e3 * mu) * (u - 60) * (u - 220), False),
    "no value": (lambda u, mu: u - 1e3 * mu + 0 * np.sqrt((u - 60) * (u - 220)), False),
}


@pytest.mark.parametrize("name", BETWEEN)
def test_a_long_step_is_checked_where_it_leaves_out_points(name):
    function, is_uneventful = BETWEEN[name]
    with np.errstate(invalid="ignore"):
        assert hides_nothing(*step_along_a_line(0.0, 280.0, function)) == is_uneventful


@pytest.mark.parametrize("place", np.linspace(0.3, 0.9, 7))
def test_long_steps_pass_over_no_narrow_loop_of_hysteresis(place):
    def loop(u, mu):
        return u**3 + 0.05 * u - mu - 0.06 * (3 * place**2 + 0.05) * np.tanh((u - place) / 0.03)

    found = search_branches(scaled_system(Algebraic(loop, 1, (-1.0, 1.0), 0.01)), 0.0)
    assert [point.kind for point in found.special] == ["fold", "fold"]


def test_a_special_point_keeps_all_the_digits_that_the_store_has(tmp_path):
    (fold,) = Study(Scalar(lambda u, mu: u**2 + u - mu, (-1.0, 1.0)), tmp_path, effort=0).diagram()
    assert fold.mu == -0.25


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_newton_soon_gives_up_beyond_a_fold_but_not_just_before_it(unit):
    system = scaled_system(Scalar(lambda u, mu: u / unit - mu * np.exp(u / unit), (0.05, 0.5)))
    beyond = damped_newton(system, 0.5, np.zeros(1))
    assert (beyond.failure, beyond.iterations) == (STALLED, 4)
    for guess in (0.0, 0.999, 1.001):
        assert damped_newton(system, 1 / math.e - 1e-8, np.array([guess * unit])).converged


@pytest.mark.parametrize("unit", [1e-12, 1.0, 300.0, 1e12])
@pytest.mark.parametrize("real", [False, True])
def test_the_curvature_takes_no_residual_beyond_those_of_the_jacobian(unit, real, calls):
    problem = Scalar(lambda u, mu: np.exp((u.real if real else u) / unit) - mu, (0.0, 1.0))
    u = np.array([0.3 * unit])
    with remembering():
        jacobian = problem.jacobian(u, 0.5)
        before = calls["residual"]
        curvature = free_curvature(problem, u, 0.5, jacobian)
    assert curvature == pytest.approx(math.exp(0.3) / unit**2, rel=1e-3, abs=0)
    assert calls["residual"] == before


def test_a_conserved_pair_takes_few_residuals_and_has_the_roots_beyond_its_poles(calls, tmp_path):
    study = Study(Cycle(), tmp_path)
    study.diagram()
    assert 0 < calls["residual"] <= 10_000
    for mu in (1.0, 3.0):
        exact = np.sort(np.roots([2 - mu, 4 * mu - 4, -6]))
        assert sorted(root.outputs["a"] for root in study.solve(mu)) == pytest.approx(exact)


def oval(u, mu):
    return ((u - 7) / 0.1) ** 2 + ((mu - 0.45) / 0.05) ** 2 - 1


# The function, its guess, and its branches.
HIDDEN = {
    "a small isola": (lambda u, mu: (u - mu) * oval(u, mu) / (1 + u**2), 0.0, 3),
    "a root a million units away": (lambda u, mu: (np.tanh(u) + u - mu) * (1 + u / 1e6), 0.0, 2),
    "a far pair": (
        lambda u, mu: (u - mu) * ((u / 1e5 - 1) ** 2 - 0.01) / (1 + u**2) ** 0.5,
        0.0,
        3,
    ),
    "a root at the edge of the domain": (lambda u, mu: u * np.log(u) + 1e-2 * (1 + mu), 1.0, 2),
    "nothing but a pole": (lambda u, mu: (u - mu) / (u - 5), 0.0, 1),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_scan_finds_branches_that_meet_no_other(name):
    function, guess, count = HIDDEN[name]
    found = search_branches(scaled_system(Algebraic(function, 1, (0.0, 1.0), guess)))
    assert (len(found.branches), found.warnings) == (count, [])


@pytest.mark.parametrize("offset", [0.0, 1e-9, -1e-7, 3e-6, -2e-5, 1e-3])
@pytest.mark.parametrize("real", [False, True])
def test_the_short_stencil_gives_the_slope_on_its_own_side_of_a_kink(offset, real):
    def kinked(u, mu):
        return np.exp(u.real if real else u) + abs(u - 1)

    slope = Scalar(kinked, (0.0, 1.0)).jacobian(np.array([1 + offset]), 0.5).toarray().item()
    assert slope == pytest.approx(math.exp(1 + offset) + np.sign(offset), rel=1e-5)


def test_residuals_are_remembered_only_while_the_problem_cannot_change(calls):
    problem = Scalar(lambda u, mu: u - mu, (0.0, 1.0))
    u = np.ones(1)
    with remembering():
        recalled(problem, u, 0.5)[0] = 7.0
        assert recalled(problem, u, 0.5) == 0.5
    assert calls["residual"] == 1
    assert problem.jacobian(u, 0.5).toarray() == pytest.approx(1)
    problem.function = lambda u, mu: 3 * u - mu
    assert recalled(problem, u, 0.5) == 2.5
    assert problem.jacobian(u, 0.5).toarray() == pytest.approx(3)
