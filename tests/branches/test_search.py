"""The search on problems with known roots, in random variables and random units."""

from itertools import product

import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

from replicate import FormProblem, Problem
from replicate.branches.continuation.arclength import linearised
from replicate.branches.continuation.curves import coexisting
from replicate.branches.newton.damped import damped_newton
from replicate.branches.search.at_one_value import solutions_at
from replicate.branches.stability.along_branch import examine_stability
from replicate.branches.systems.interface import Solve
from replicate.branches.units import scaled_system
from replicate.problem.parameters import sliced
from tests.branches.systems import Algebraic, search_branches
from tests.cases.cstr import Tank


class Disguised(Problem):
    """x' = -f(x, mu) in other variables: u = unit (offset + M (x + bend x²)), in other units."""

    def __init__(self, function, size, seed, units=True):
        dice = np.random.default_rng(seed)
        self.function, self.size = function, size
        self.unit, self.weight, self.rate = 10.0 ** (dice.uniform(-9, 9, 3) * units)
        self.mix = np.linalg.qr(dice.standard_normal((size, size)))[0] * dice.uniform(1, 2, size)
        self.offset, self.bend = dice.standard_normal(size), dice.uniform(-0.3, 0.3)
        self.zero, self.unmix = dice.choice([0.0, 0.3, -3.0]), np.linalg.inv(self.mix)
        self.parameter_range = self.parameter(-1), self.parameter(1)

    def parameter(self, mu):
        return self.rate * (mu - self.zero)

    def plain(self, u):
        """x. Its last entry is bent by its first, which can be undone exactly."""
        y = self.unmix @ (u / self.unit - self.offset)
        return np.append(y[:-1], y[-1] - self.bend * y[0] ** 2)

    def residual(self, u, mu):
        x = self.plain(u)
        f = np.array(self.function(x, mu / self.rate + self.zero))
        return self.weight * self.mix @ np.append(f[:-1], f[-1] + 2 * self.bend * x[0] * f[0])

    def jacobian(self, u, mu):
        h = 1e-30 * self.unit
        return np.array([self.residual(u + 1j * h * e, mu).imag for e in np.eye(self.size)]).T / h

    def guess(self, mu):
        return self.unit * (self.offset + 0.3)


def search(problem, effort=0.3):
    system = scaled_system(problem)
    return system, search_branches(system, effort)


def roots(system, found, mu):
    return [root.u for root in solutions_at(system, found.branches, mu, 0).roots.values()]


# The function of (x, mu), its special points, and at mu = 0.64 each root's x and growing modes.
NORMAL_FORMS = {
    "fold": (lambda x, mu: x**2 - mu, [("fold", 0)], [(-0.8, 1), (0.8, 0)]),
    "pitchfork": (lambda x, mu: x**3 - mu * x, [("pitchfork", 0)], [(-0.8, 0), (0, 1), (0.8, 0)]),
    "transcritical": (lambda x, mu: x**2 - mu * x, [("transcritical", 0)], [(0, 1), (0.64, 0)]),
    "isola": (
        lambda x, mu: x**2 + (mu - 0.4) ** 2 - 0.09,
        [("fold", 0.1), ("fold", 0.7)],
        [(-0.18, 1), (0.18, 0)],
    ),
    "hysteresis": (
        lambda x, mu: x**3 - 0.75 * x - (mu - 0.64),
        [("fold", 0.39), ("fold", 0.89)],
        [(-(0.75**0.5), 0), (0, 1), (0.75**0.5, 0)],
    ),
    "loop": (
        lambda x, mu: x * (x**2 + (mu - 0.4) ** 2 - 0.09),
        [("pitchfork", 0.1), ("pitchfork", 0.7)],
        [(-0.18, 0), (0, 1), (0.18, 0)],
    ),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", NORMAL_FORMS)
def test_a_normal_form_keeps_its_roots_points_and_stability_in_any_disguise(name, seed):
    function, points, expected = NORMAL_FORMS[name]
    problem = Disguised(lambda x, mu: [function(x[0], mu), 2 * x[1], x[2]], 3, [seed, len(name)])
    system, found = search(problem)
    assert found.warnings == []
    special = sorted(found.special, key=lambda point: point.mu)
    assert [(p.kind, p.mu / problem.rate + problem.zero) for p in special] == [
        (kind, pytest.approx(mu, abs=1e-7)) for kind, mu in points
    ]
    mu, seen = problem.parameter(0.64), []
    for number, root in solutions_at(system, found.branches, mu, 1).roots.items():
        nearest = min(
            examine_stability(system, found.branches[number]), key=lambda e: abs(e.point.mu - mu)
        )
        seen.append((problem.plain(root.u)[0], nearest.unstable))
    np.testing.assert_allclose(sorted(seen), expected, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_hopf_point_keeps_its_place_and_frequency_in_any_disguise(seed):
    def hopf(x, mu):
        growth = mu - 0.2 - x[0] ** 2 - x[1] ** 2
        return [3 * x[1] - growth * x[0], -3 * x[0] - growth * x[1], x[2]]

    problem = Disguised(hopf, 3, seed)
    system, found = search(problem)
    (branch,) = found.branches
    examined = examine_stability(system, branch)
    (point,) = (e for e in examined if e.point.kind)
    assert point.point.mu / problem.rate + problem.zero == pytest.approx(0.2, abs=1e-7)
    assert point.frequency * problem.unit / problem.weight == pytest.approx(3)
    assert all(e.unstable == 2 * (e.point.mu > point.point.mu) for e in examined)


@pytest.mark.parametrize("seed", range(4))
def test_every_root_of_a_polynomial_system_is_found_though_no_branch_meets_another(seed):
    dice = np.random.default_rng(seed)
    first, second = (np.cumsum(dice.uniform(0.5, 1.5, count)) - 2 for count in (3, 2))

    def polynomials(x, mu):
        return [np.prod(x[0] - first - 0.2 * mu), np.prod(x[1] - second + 0.1 * mu * x[0])]

    problem = Disguised(polynomials, 2, seed)
    system, found = search(problem, 1.0)
    plain = [problem.plain(u) for u in roots(system, found, problem.parameter(0))]
    assert found.special == []
    assert len(plain) == 6
    for exact in product(first, second):
        assert min(np.abs(x - exact).max() for x in plain) < 1e-8


def test_a_triple_eigenvalue_gives_all_its_branches():
    def cube(x, mu):
        return x * (x**2 + 0.3 * (x @ x) - mu)

    problem = Disguised(cube, 3, 0)
    system, found = search(problem, 1.0)
    assert [(p.kind, p.kernel) for p in found.special] == [("pitchfork", 3)]
    assert len(roots(system, found, problem.parameter(0.5))) == 27


@pytest.mark.parametrize("seed", range(3))
def test_a_double_point_that_is_reached_along_a_side_branch_gives_all_the_others(seed):
    problem = Disguised(lambda x, mu: x * (x**2 + 0.3 * (x @ x) - mu), 2, seed)
    system, mu, x = scaled_system(problem), problem.parameter(0.52), 0.4**0.5
    start = problem.unit * (problem.offset + problem.mix @ [x, problem.bend * x**2])
    found = search_branches(system, 0.0, [damped_newton(system, mu, start)])
    assert [(p.kind, p.kernel) for p in found.special] == [("pitchfork", 2)]
    assert len(roots(system, found, mu)) == 9


def test_an_unknown_that_stays_constant_has_a_sound_unit():
    def brusselator(u, b):
        return [(b + 1) * u[0] - 1.5 - u[0] ** 2 * u[1], u[0] ** 2 * u[1] - b * u[0]]

    system, found = search(Algebraic(brusselator, 2, (1.0, 5.0), start=1.0))
    (branch,) = found.branches
    assert found.warnings == []
    assert [e.point.mu for e in examine_stability(system, branch) if e.frequency] == pytest.approx(
        [3.25]
    )


def test_branches_of_branches_are_found():
    def coupled(x, mu):
        return [x[0] * (x[0] ** 2 + 0.5 * x[1] ** 2 - mu), x[1] * (x[1] ** 2 + 0.2 - x[0] ** 2)]

    system, found = search(Algebraic(coupled, 2, (-1.0, 1.0)), 0.2)
    assert sorted(p.mu for p in found.special) == pytest.approx([0, 0.2, 0.2], abs=1e-8)
    assert [len(roots(system, found, mu)) for mu in (-0.5, 0.1, 0.5)] == [1, 3, 7]


def test_two_branch_points_within_one_step_are_both_found():
    problem = Algebraic(lambda x, mu: x * (x**2 + (mu - 1.3) * (mu - 1.32)))
    system, found = search(problem)
    assert sorted(p.mu for p in found.special) == pytest.approx([1.3, 1.32], abs=1e-8)
    assert len(roots(system, found, 1.31)) == 3


@pytest.mark.parametrize("flaw", [1e-2, 1e-4, 1e-6])
def test_an_imperfect_pitchfork_is_a_fold_and_no_branch_point(flaw):
    system, found = search(Algebraic(lambda x, mu: x**3 - (mu - 1) * x - flaw, start=1.0))
    fold = 1 + 3 * (flaw / 2) ** (2 / 3)
    assert [(p.kind, p.mu) for p in found.special] == [("fold", pytest.approx(fold, abs=1e-9))]
    assert [len(roots(system, found, mu)) for mu in (fold - 1e-7, fold + 1e-7, 2)] == [1, 3, 3]


@pytest.mark.parametrize("interval", [(1.0, 2.0), (0.0, 1.0), (0.0, 1.0001), (0.0, 2.0)])
def test_a_pitchfork_at_or_beside_an_end_of_the_range_loses_no_root(interval):
    system, found = search(Algebraic(lambda x, mu: x**3 - (mu - 1) * x, 1, interval))
    assert found.warnings == []
    assert [len(roots(system, found, mu)) for mu in interval] == [1, 3 if interval[1] > 1 else 1]


def test_unknowns_in_very_different_units_are_told_apart():
    def mixed(u, mu):
        x, y = u[0] / 1e6, u[1] / 1e-6
        return [x - mu, y**3 - (x - 1) * y]

    system, found = search(Algebraic(mixed, 2))
    assert sorted(u[1] for u in roots(system, found, 1.25)) == pytest.approx([-5e-7, 0, 5e-7])


def test_a_small_hysteresis_on_a_large_offset_is_seen():
    system, found = search(Algebraic(lambda t, mu: (t - 1e4) ** 3 - (t - 1e4) - 5 * (mu - 1)))
    assert [point.kind for point in found.special] == ["fold", "fold"]
    assert len(roots(system, found, 1.0)) == 3


def test_a_conserved_quantity_makes_one_line_of_solutions():
    def exchange(u, mu):
        return [mu * u[0] - u[1], u[1] - mu * u[0]]

    system, found = search(Algebraic(exchange, 2, start=1.0))
    assert len(roots(system, found, 1.0)) == 1
    assert all(point.on_continuum for point in found.branches[0])


def test_a_branch_that_runs_off_to_infinity_is_reported():
    _, found = search(Algebraic(lambda u, mu: (mu - 1) * u - 1))
    assert coexisting(found.branches, 0.7) == coexisting(found.branches, 1.5) == 1
    assert (found.escapes, found.warnings) == ([pytest.approx(1, abs=1e-6)] * 2, [])


def test_a_distant_branch_of_a_large_problem_is_found():
    class Bratu(Problem):
        size, parameter_range = 10_000, (1.0, 2.0)
        stiffness = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size), "csr") * 10_001**2

        def residual(self, u, mu):
            return self.stiffness @ u - mu * np.exp(u)

        def jacobian(self, u, mu):
            return self.stiffness - sparse.diags(mu * np.exp(u))

    system, found = search(Bratu(), 1.0)
    peaks = sorted(u.max() for u in roots(system, found, 1.0))
    assert peaks == pytest.approx([0.140539214, 4.091467246], rel=1e-6)


@pytest.mark.parametrize(
    ("function", "guess", "failure"),
    [
        (lambda u, mu: np.arctan(u - 5), 0.0, ""),
        (lambda u, mu: np.log(u), 9.0, ""),
        (lambda u, mu: u**2 + 1, 0.0, "singular Jacobian"),
        (lambda u, mu: u * np.sign(u.real) + 1, 0.3, "stalled"),
        (lambda u, mu: np.sqrt(u) - 1, -1.0, "NaN"),
    ],
)
def test_damped_newton_converges_from_afar_or_says_why_not(function, guess, failure):
    system = scaled_system(Algebraic(function))
    assert damped_newton(system, 1.0, np.array([guess])).failure == failure


def test_a_pole_of_the_residual_gives_no_false_root():
    basis = skfem.Basis(skfem.MeshLine().refined(5), skfem.ElementLineP2())
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) - w.load * np.exp(u / (1 + 0.2 * u)) * v,
        basis,
        fixed=basis.get_dofs(),
        parameters={"load": (3, 7)},
    )
    _, found = search(sliced(problem), 1.0)
    assert (len(found.branches), found.warnings) == (3, [])


@pytest.mark.parametrize(("slope", "folds"), [(0.5, []), (3.0, [-2, 2])])
def test_a_curve_is_followed_round_the_kinks_of_a_clipped_term(slope, folds):
    def chua(u, mu):
        return u - slope * np.where(np.abs(u.real) < 1, u, np.sign(u.real)) - mu

    system, found = search(Algebraic(chua, 1, (-3.0, 3.0)))
    assert (found.warnings, len(found.branches)) == ([], 1 + len(folds))
    assert sorted(point.mu for point in found.special) == pytest.approx(folds, abs=1e-4)
    assert len(roots(system, found, 1.99)) == 1 + len(folds)


@pytest.mark.parametrize(
    ("source", "interval"),
    [(lambda u, mu: mu * u**2 * (1 - u), (120.0, 200.0)), (lambda u, mu: u**3 + mu, (1.0, 5.0))],
)
def test_distant_branches_along_the_softest_mode_need_no_luck(source, interval, monkeypatch):
    second = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (12, 12)) * 13**2
    laplacian = sparse.kronsum(second, second).tocsr()

    class Square(Problem):
        size, parameter_range = 144, interval

        def residual(self, u, mu):
            return laplacian @ u - source(u, mu)

        def jacobian(self, u, mu):
            return laplacian - sparse.diags(source(u + 1e-30j, mu).imag / 1e-30)

    monkeypatch.setattr(
        "replicate.branches.search.branch_search.starting_guess", lambda *_: np.full(144, np.nan)
    )
    found = search_branches(scaled_system(Square()), 0.2)
    assert coexisting(found.branches, np.mean(interval)) >= 3


@pytest.mark.parametrize("heat", [8.0, 14.0, 22.0, 30.0])
def test_the_foot_of_a_steep_exponential_does_not_pass_for_a_root(heat):
    """There Newton's steps are tiny, and every mode seems soft. A root has y = heat x."""
    system, dice = scaled_system(Tank(heat, 0.0, (1e-6, 1.0))), np.random.default_rng(0)
    offsets = dice.choice([0, 1, -1], 60) * 10 ** dice.uniform(-16, 0, 60)
    guesses = np.column_stack([1 + offsets, dice.uniform(20, 200, 60)])
    solves = [damped_newton(system, 10 ** dice.uniform(-4, 0), guess) for guess in guesses]
    x, y = np.transpose([solve.u for solve in solves if solve.converged])
    assert len(x) > 50
    assert y == pytest.approx(heat * x, abs=1e-3)
    assert linearised(system, Solve(0.5, np.array([1.0, 53.0])), np.ones(3)) is None
