"""Stability and Hopf points, against closed forms and dense eigenvalues."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from replicate import Problem
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.stability.growth import hopf_points, spectrum_at
from replicate.branches.systems.interface import Solve
from replicate.branches.units import full_system, solution_scale
from replicate.catalogue.channels import coanda
from replicate.catalogue.domains import CHANNEL
from replicate.linalg.eigen import rightmost
from replicate.linalg.lu.factorisation import counting


class Linear(Problem):
    """mass du/dt = A(mu) u."""

    parameter_range = (0.0, 1.0)

    def __init__(self, matrix, mass=None):
        self.matrix, self.size = matrix, matrix(0.0).shape[0]
        if mass is not None:
            self.mass = sparse.csr_matrix(mass)

    def residual(self, u, mu):
        return -self.matrix(mu) @ u

    def jacobian(self, u, mu):
        return -self.matrix(mu)


class Brusselator(Problem):
    """With a = 2 and zero flux on (0, 3). mu is b, and the uniform state is `guess`."""

    parameter_range = (4.0, 10.0)

    def __init__(self, n):
        self.n, self.size = n, 2 * n
        ends = np.r_[1.0, np.full(n - 2, 2.0), 1.0]
        second = sparse.diags([-1.0, ends, -1.0], [-1, 0, 1], (n, n)) * (n / 3) ** 2
        self.diffusion = sparse.block_diag([0.004 * second, 0.008 * second], "csr")
        self.waves = (2 * n / 3 * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2

    def guess(self, mu):
        return np.repeat([2.0, mu / 2], self.n)

    def residual(self, u, mu):
        x, y = np.split(u, 2)
        return self.diffusion @ u - np.r_[x * x * y - (mu + 1) * x + 2, mu * x - x * x * y]

    def jacobian(self, u, mu):
        (x, y), n = np.split(u, 2), self.n
        bands = [mu - 2 * x * y, np.r_[2 * x * y - mu - 1, -x * x], x * x]
        return self.diffusion - sparse.diags(bands, [-n, 0, n])

    def growing(self, b):
        blocks = [[[b - 1 - 0.004 * k, 4], [-b, -4 - 0.008 * k]] for k in self.waves]
        return int((np.linalg.eigvals(blocks).real > 0).sum())

    def hopf(self):
        """Where a wave's trace vanishes, and its determinant is positive."""
        b = 5 + 0.012 * self.waves
        squared = 4 * b - (4 + 0.008 * self.waves) ** 2
        return b[squared > 0], np.sqrt(squared[squared > 0])


def at(problem, mu):
    return spectrum_at(problem, problem.guess(mu), mu)


def search(problem, low=0.0, high=1.0, fails=lambda t: False, calls=None):
    def arc(t):
        if calls is not None:
            calls.append(t)
        mu = low + t * (high - low)
        return None if fails(t) else Solve(mu, problem.guess(mu))

    return hopf_points(problem, arc, at(problem, low), at(problem, high))


def pair(growth, frequency):
    return np.array([[growth, frequency], [-frequency, growth]])


def mixed(blocks, seed=0):
    """The problem with these diagonal blocks, after a random change of variables."""
    size = len(linalg.block_diag(*blocks(0.0)))
    change = np.eye(size) + np.random.default_rng(seed).normal(size=(size, size)) / (3 * size**0.5)
    return Linear(lambda mu: change @ linalg.block_diag(*blocks(mu)) @ np.linalg.inv(change))


def summary(points):
    assert all(point.located for point in points)
    return np.array([(p.root.mu, p.frequency, p.multiplicity) for p in points]).reshape(-1, 3)


@pytest.mark.parametrize("n", [100, 1000])
@pytest.mark.parametrize("b", [4.9, 5.01, 6.0, 9.5])
def test_the_brusselators_growing_modes_are_counted(n, b):
    problem = Brusselator(n)
    spectrum = at(problem, b)
    assert (spectrum.unstable, spectrum.reach) == (problem.growing(b), np.inf)
    assert len(spectrum.values) > spectrum.unstable
    assert (np.diff(spectrum.values.real) <= 0).all()
    assert len(pickle.dumps(spectrum)) < 3000


@pytest.mark.parametrize(("n", "low", "high"), [(50, 4.5, 10.0), (100, 4.9, 5.3), (500, 4.9, 5.3)])
def test_every_hopf_point_of_the_brusselator_is_found_within_one_step(n, low, high):
    problem = Brusselator(n)
    b, frequency = problem.hopf()
    expected = np.c_[b, frequency, np.ones_like(b)][b < high]
    np.testing.assert_allclose(summary(search(problem, low, high)), expected, rtol=1e-9)


CROSSINGS = {
    "one leaves as one enters": (
        lambda mu: [pair(mu - 0.3, 1), pair(0.6 - mu, 3)],
        [(0.3, 1, 1), (0.6, 3, 1)],
    ),
    "at the same instant": (
        lambda mu: [pair(mu - 0.3, 1), pair(0.3 - mu, 3)],
        [(0.3, 1, 1), (0.3, 3, 1)],
    ),
    "double": (lambda mu: [pair(mu - 0.3, 2)] * 2, [(0.3, 2, 2)]),
    "beside a real crossing": (lambda mu: [pair(mu - 0.3, 2), 0.31 - mu], [(0.3, 2, 1)]),
    "beside neutral modes": (lambda mu: [pair(mu - 0.3, 2), 0, pair(0, 5)], [(0.3, 2, 1)]),
    "real at both ends": (lambda mu: [[[0, 1], [-0.01, mu - 0.4]]], [(0.4, 0.1, 1)]),
    "real at one end": (lambda mu: [[[0, 1], [-0.01, mu - 0.1]]], [(0.1, 0.1, 1)]),
    "there and back": (
        lambda mu: [pair(0.01 - (mu - 0.5) ** 2, 1 + 2 * mu)],
        [(0.4, 1.8, 1), (0.6, 2.2, 1)],
    ),
    "two real ones": (lambda mu: [mu - 0.3, mu - 0.4], []),
    "a double real one": (lambda mu: [mu - 0.3, mu - 0.3], []),
    "a defective real one": (lambda mu: [[[mu - 0.3, 1], [0, mu - 0.3]]], []),
    "a merger of growing modes": (lambda mu: [[[1, 1], [0.5 - mu, 1]]], []),
    "a centre that becomes a saddle": (lambda mu: [[[0, 1], [mu - 0.3, 0]]], []),
    "Hamiltonian flutter": (
        lambda mu: [[[0, 0, 1, 0], [0, 0, 0, 1], [-1, mu, 0, 0], [-mu, -2, 0, 0]]],
        [],
    ),
}


@pytest.mark.parametrize("name", CROSSINGS)
@pytest.mark.parametrize("ends", [(0.0, 1.0), (1.0, 0.0)])
def test_only_complex_pairs_that_cross_give_hopf_points(name, ends):
    blocks, expected = CROSSINGS[name]
    for seed in range(3):
        found = summary(search(mixed(lambda mu: [*blocks(mu), -3], seed), *ends))
        found = found[np.lexsort((found[:, 1], found[:, 0].round(6)))]
        np.testing.assert_allclose(found, np.reshape(expected, (-1, 3)), rtol=1e-8)


def test_a_hopf_point_at_the_end_of_a_step_is_found_once():
    problem = Brusselator(20)
    points = search(problem, 4.5, 5.0) + search(problem, 5.0, 5.01)
    np.testing.assert_allclose(summary(points), [(5, 2, 1)])


def test_a_step_without_a_crossing_costs_no_solve():
    calls, problem = [], Brusselator(20)
    assert search(problem, 4.5, 4.99, calls=calls) + search(problem, 5.06, 5.1, calls=calls) == []
    assert not calls


@pytest.mark.parametrize("gap", [(0.25, 0.35), (0.0, 1.0), (-1.0, 2.0)])
def test_a_bracket_that_fails_leaves_an_interval(gap):
    problem = mixed(lambda mu: [pair(mu - 0.3, 2)])
    (point,) = search(problem, fails=lambda t: gap[0] < t < gap[1])
    assert not point.located
    assert max(gap[0] - 0.05, 0) <= point.interval[0] < 0.3 < point.interval[1] <= gap[1] + 0.05
    assert point.frequency == pytest.approx(2)


def test_a_pair_that_jumps_across_the_axis_is_reported_once_and_as_not_located():
    calls = []
    (point,) = search(mixed(lambda mu: [pair(1 if mu > 0.3 else -1, 2)]), calls=calls)
    assert not point.located
    assert point.interval == pytest.approx((0.3, 0.3), abs=1e-4)
    assert len(calls) < 250


def test_a_pair_that_crosses_three_times_gives_three_points():
    problem = mixed(lambda mu: [pair((mu - 0.1) * (mu - 0.4) * (0.8 - mu), 2 + mu)])
    expected = [(0.1, 2.1, 1), (0.4, 2.4, 1), (0.8, 2.8, 1)]
    np.testing.assert_allclose(summary(search(problem)), expected)


def test_a_jacobian_that_is_not_finite_leaves_the_count_unknown():
    problem = Linear(lambda mu: pair(np.nan if mu > 0.5 else 1.0, 1))
    assert (at(problem, 1.0).unstable, at(problem, 1.0).reach) == (None, 0)
    assert search(problem) == []


def test_factorisations_are_counted():
    problem = Brusselator(500)
    assert solution_scale(problem) > 0  # Measuring it is counted too.
    with counting() as tally:
        at(problem, 4.5)
    assert 2 <= tally.count <= 8


@given(st.integers(0, 10**6))
def test_the_hopf_points_of_a_random_matrix_are_those_that_fine_sampling_shows(seed):
    start, slope = np.random.default_rng(seed).normal(size=(2, 12, 12))
    grid = np.linspace(0, 1, 401)
    values = np.linalg.eigvals(start + 0.1 * grid[:, None, None] * slope)
    steps = np.diff((values.real > 0).sum(axis=1))
    points = search(Linear(lambda mu: start + 0.1 * mu * slope))
    np.testing.assert_allclose([p.t for p in points], grid[:-1][abs(steps) > 1], atol=1 / 400)


class Rescaled(Problem):
    """A problem in other units of u, G, mu and time."""

    def __init__(self, problem, u, g, mu, time):
        self.problem, self.u, self.g, self.mu, self.size = problem, u, g, mu, problem.size
        self.mass, self.scale = problem.mass * (g * time / u), problem.scale * u
        self.parameter_range = tuple(sorted(mu * end for end in problem.parameter_range))

    def guess(self, mu):
        return self.u * self.problem.guess(mu / self.mu)

    def residual(self, u, mu):
        return self.g * self.problem.residual(u / self.u, mu / self.mu)

    def jacobian(self, u, mu):
        return self.g / self.u * self.problem.jacobian(u / self.u, mu / self.mu)


@pytest.mark.parametrize("n", [20, 200])
@pytest.mark.parametrize("seed", range(4))
def test_units_change_neither_the_count_nor_the_hopf_points(n, seed):
    u, g, mu, time = 10.0 ** np.random.default_rng(seed).uniform(-12, 12, 4)
    plain, g, mu = Brusselator(n), g * (-1) ** seed, mu * (-1) ** (seed // 2)
    problem, (b, frequency) = Rescaled(plain, u, g, mu, time), plain.hopf()
    assert at(problem, 7 * mu).unstable == plain.growing(7)
    expected = np.c_[mu * b, frequency / time, np.ones_like(b)][b < 5.1]
    np.testing.assert_allclose(summary(search(problem, 4.9 * mu, 5.1 * mu)), expected, rtol=1e-9)


class Ring(Problem):
    """u_t = u'' + mu u - u³ on a ring, with its equations weighted so as to hide the symmetry."""

    parameter_range = (0.5, 3.0)

    def __init__(self, n, uneven):
        self.size, self.mass = n, sparse.diags(1 + uneven * np.arange(n) / n, format="csr")
        bands = sparse.diags([-1.0, -1, 2, -1, -1], [1 - n, -1, 0, 1, n - 1], (n, n))
        self.second, self.wave = bands * (n / 2 / np.pi) ** 2, np.cos(2 * np.pi * np.arange(n) / n)

    def residual(self, u, mu):
        return self.mass @ (self.second @ u - mu * u + u**3)

    def jacobian(self, u, mu):
        return self.mass @ (self.second + sparse.diags(3 * u**2 - mu))


@pytest.mark.parametrize("n", [64, 400])
@pytest.mark.parametrize("uneven", [0, 1])
def test_the_shift_along_a_circle_of_solutions_is_neutral_however_the_root_errs(n, uneven):
    ring = Ring(n, uneven)
    root = newton(full_system(ring), 2.0, ring.wave, NewtonSettings())
    for error in (0, 1e-8, -1e-8):
        spectrum = spectrum_at(ring, root.u * (1 + error), 2.0)
        assert (spectrum.unstable, list(spectrum.sides[:3])) == (1, [1, 0, -1])
        assert spectrum.symmetric == (not uneven)


@pytest.mark.parametrize("n", [64, 400])
@pytest.mark.parametrize("uneven", [0, 1])
def test_a_double_branch_point_has_two_neutral_modes_and_no_hopf_point(n, uneven):
    ring, exact = Ring(n, uneven), (n / np.pi * np.sin(np.pi / n)) ** 2
    assert [at(ring, exact * (1 + step)).unstable for step in (-1e-8, 0, 1e-8)] == [1, 1, 3]
    assert search(ring, 0.9, 1.2) == []


def test_a_slow_growth_beside_a_fast_nonlinear_decay_is_not_neutral():
    class Stiff(Problem):
        size, parameter_range = 2, (0.0, 1.0)

        def residual(self, u, mu):
            return np.array([1e6 * (u[0] ** 2 - 1), -1e-6 * (u[1] - u[0])])

        def jacobian(self, u, mu):
            return np.array([[2e6 * u[0], 0], [1e-6, -1e-6]])

    assert spectrum_at(Stiff(), np.ones(2), 0.0).unstable == 1


def test_a_large_wave_equation_is_unknown_and_a_small_one_neutral(monkeypatch):
    second = sparse.diags([1.0, -2, 1], [-1, 0, 1], (200, 200))
    waves = Linear(lambda mu: sparse.bmat([[None, sparse.identity(200)], [second, None]], "csr"))
    assert at(waves, 0.0).unstable == 0
    monkeypatch.setattr(rightmost, "DENSE_AT_NEED", 0)
    assert at(waves, 0.0).unstable is None
    assert at(waves, 0.0).reach < 2


def test_a_symmetric_problem_has_its_thousands_of_growing_modes_counted():
    n = 4000
    matrix = sparse.diags([1.0, -0.7, 1], [-1, 0, 1], (n, n), "csr")
    expected = (2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) > 0.7).sum()
    spectrum = at(Linear(lambda mu: matrix), 0.0)
    assert (spectrum.unstable, spectrum.reach) == (expected, np.inf)


@pytest.mark.parametrize("n", [40, 400])
def test_a_constraint_on_positions_adds_no_growing_mode(n):
    """Its infinite eigenvalues are defective, so that round-off makes them finite."""
    one, force = sparse.identity(n), n**2 * sparse.diags([1.0, -2, 1], [-1, 0, 1], (n, n))
    ties = sparse.diags([1.0, -1], [0, 1], (n, n), "csr")[::4]
    blocks = [[None, one, None], [force + 500 * one, force / 10, ties.T], [ties, None, None]]
    mass = sparse.diags(np.r_[np.ones(2 * n), np.zeros(n // 4)])
    free = linalg.null_space(ties.toarray())
    expected = (linalg.eigvalsh(free.T @ (force + 500 * one) @ free) > 0).sum()
    assert at(Linear(lambda mu: sparse.bmat(blocks, "csr"), mass), 0.0).unstable == expected


def test_a_flow_has_the_growing_modes_of_its_divergence_free_part():
    flow = coanda(CHANNEL.mesh(6, 4, 20))
    system, u, v = full_system(flow), flow.lifting, flow.blocks["velocity"]
    counts = []
    for mu in (2.0, 1.2, 0.8, 0.6):
        u = newton(system, mu, u, NewtonSettings()).u
        spectrum = spectrum_at(flow, u, mu)
        counts.append(spectrum.unstable)
    jacobian = flow.jacobian(u, mu).toarray()
    free = linalg.null_space(jacobian[flow.blocks["pressure"], v])
    rates = np.linalg.solve(free.T @ (flow.mass[v, v] @ free), -free.T @ jacobian[v, v] @ free)
    values = np.linalg.eigvals(rates)
    assert counts == [0, 0, 1, (values.real > 0).sum()]
    assert spectrum.values[0] == pytest.approx(np.sort(values)[-1], rel=1e-8)
