import math

import numpy as np
import pytest
from scipy import sparse, special

import replicate
from replicate.problem.jacobian.sparsity import colours, find_pattern

N = 99
K = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (N, N)).tocsr() * ((N + 1) / np.pi) ** 2
WAVE = np.sin(np.linspace(0, 2 * np.pi, N + 2)[1:-1] + 0.01)
TERMS = {
    "exp": (np.exp, np.exp),
    "exp - 1": (lambda u: np.exp(u) - 1, np.exp),
    "sin": (np.sin, np.cos),
    "cube": (lambda u: u - u**3, lambda u: 1 - 3 * u**2),
    "u |u|": (lambda u: u - u * abs(u), lambda u: 1 - 2 * abs(u)),
    "abs": (abs, np.sign),
    "bump": (lambda u: u * np.exp(-u * u), lambda u: (1 - 2 * u * u) * np.exp(-u * u)),
    "where": (lambda u: np.where(u > 0.3, u * u, 0.3 * u), lambda u: np.where(u > 0.3, 2 * u, 0.3)),
    "erf": (special.erf, lambda u: 2 / np.sqrt(np.pi) * np.exp(-u * u)),
    "root": (lambda u: np.sqrt(3 - u), lambda u: -0.5 / np.sqrt(3 - u)),
    "clip": (lambda u: np.clip(u, -0.7, 0.7), lambda u: 1.0 * (abs(u) < 0.7)),
    "contact": (lambda u: np.maximum(u - 0.7, 0), lambda u: 1.0 * (u > 0.7)),
    "source": (lambda u: 1 + 0 * u, np.zeros_like),
}


class Reaction(replicate.Problem):
    size, parameter_range = N, (0.5, 3.0)

    def __init__(self, term, unit=1.0, weight=1.0):
        self.term, self.unit, self.weight = term, unit, weight

    def residual(self, u, mu):
        return self.weight * (K @ (u / self.unit) - mu * self.term(u / self.unit))


class InPlace(Reaction):
    def residual(self, u, mu):
        out = np.zeros(N)
        out[:] = super().residual(u, mu)
        return out


def given(residual, size, **more):
    attributes = {"size": size, "parameter_range": (1.0, 2.0), **more}
    method = {"residual": lambda self, u, mu: residual(u, mu)}
    return type("Given", (replicate.Problem,), attributes | method)()


@pytest.mark.parametrize("kind", [Reaction, InPlace])
@pytest.mark.parametrize(("unit", "weight"), [(1, 1), (1e-9, 1e12), (1e9, 1e-14)])
@pytest.mark.parametrize("name", TERMS)
def test_the_slope_of_a_term_is_found_beside_a_stiff_matrix_in_any_units(name, unit, weight, kind):
    term, slope = TERMS[name]
    problem = kind(term, unit, weight)
    for amplitude in (0, 1e-4, 2):
        u = amplitude * WAVE
        found = problem.jacobian(unit * u, 2.0) * unit / weight
        assert found.nnz == K.nnz
        assert abs(found - K + 2 * sparse.diags(slope(u))).max() < 1e-8


def test_an_analytic_residual_is_differentiated_to_round_off():
    found = Reaction(np.exp).jacobian(WAVE, 2.0)
    assert abs(found - K + 2 * sparse.diags(np.exp(WAVE))).max() < 1e-15 * K.max()


def test_unknowns_in_different_units_and_plain_python():
    def residual(u, mu):
        x, y = u[0] / 1e-8, u[1] / 1e7
        return np.array([math.exp(x) * (1 + y) - mu, math.log(2 + y) + x])

    problem = given(residual, 2)
    for x, y in ((0, 0), (0.5, 0), (1e-17, -1.5)):
        found = problem.jacobian(np.array([x * 1e-8, y * 1e7]), 1.0).toarray() * [1e-8, 1e7]
        exact = [[math.exp(x) * (1 + y), math.exp(x)], [1, 1 / (2 + y)]]
        assert found == pytest.approx(np.array(exact), rel=1e-10)


def test_a_residual_that_is_analytic_only_in_places_is_still_right_in_the_others():
    problem = given(lambda u, mu: np.where(abs(u - 7) < 0.1, 3 * abs(u), u**2), 3)
    found = problem.jacobian(np.array([1.0, 7.0, 2.0]), 1.0).diagonal()
    assert found == pytest.approx([2, 3, 4], rel=1e-10)


def switched(u, mu):
    return u**3 + np.where(abs(u - 7) < 1e-3, 1e-3 * np.roll(u, 5), 0)


def test_a_coupling_that_shows_in_rare_states_is_found_there_and_leaves_no_trace():
    problem, u = given(switched, 20), np.ones(20)
    before = problem.jacobian(u, 1.0)
    rare = problem.jacobian(np.where(np.arange(20) == 8, 7.0, u), 1.0)
    after = problem.jacobian(u, 1.0)
    assert rare[8, 3] == pytest.approx(1e-3, rel=1e-8)
    assert np.array_equal(before.indices, after.indices)
    assert np.array_equal(before.data, after.data)


def test_dense_couplings_through_a_transform():
    def residual(u, mu):
        return np.fft.irfft(np.arange(9) ** 2 * np.fft.rfft(u)) + u * u.mean()

    u = WAVE[:16]
    second = np.fft.irfft(np.arange(9) ** 2 * np.fft.rfft(np.eye(16)))
    exact = second + u.mean() * np.eye(16) + u[:, None] / 16
    assert given(residual, 16).jacobian(u, 1.0).toarray() == pytest.approx(exact, abs=1e-10)


def test_the_pattern_of_a_shuffled_grid_takes_far_fewer_residuals_than_unknowns():
    random, calls = np.random.default_rng(0), []
    order = random.permutation(N * N)
    matrix = sparse.kronsum(K, K).tocsr()[order][:, order]

    def residual(u):
        calls.append(1)
        return matrix @ u

    pattern = find_pattern(N * N, [(residual, *random.uniform(size=(2, N * N)))])
    assert (pattern != (matrix != 0)).nnz == 0
    assert len(calls) < N * N / 5
    assert (pattern @ np.eye(colours(pattern).max() + 1)[colours(pattern)]).max() == 1


def test_a_given_pattern_is_used_and_an_incomplete_one_is_refused():
    def residual(u, mu):
        return K @ u + u**3

    wide = K @ K
    assert given(residual, N, sparsity=wide).jacobian(WAVE, 1.0).nnz == wide.nnz
    with pytest.raises(replicate.InputError, match="equation 0 depends on unknown 1"):
        given(residual, N, sparsity=sparse.tril(K)).jacobian(WAVE, 1.0)
    with pytest.raises(replicate.InputError, match="`sparsity` must be"):
        given(residual, N, sparsity=np.eye(3)).jacobian(WAVE, 1.0)


def test_single_precision_is_refused():
    with pytest.raises(replicate.InputError, match="double precision"):
        given(lambda u, mu: np.float32(u), 3).jacobian(np.ones(3), 1.0)


@pytest.mark.parametrize("rounded", [np.float32, lambda u: np.round(u, 6)])
def test_a_term_that_is_rounded_does_not_lose_its_slope_in_silence(rounded):
    with pytest.raises(replicate.InputError, match="staircase"):
        Reaction(lambda u: rounded(np.exp(u)).astype(float)).jacobian(WAVE, 1.0)


@pytest.mark.parametrize("count", [7, 601])
def test_a_table_is_differentiated_between_its_knots(count):
    knots = np.linspace(-3, 3, count)
    u = np.round(WAVE, 3) + 4e-4
    found = Reaction(lambda u: np.interp(u, knots, knots**2)).jacobian(u, 1.0)
    slopes = (knots[1:] + knots[:-1])[np.searchsorted(knots, u) - 1]
    assert (K - found).diagonal() == pytest.approx(slopes, abs=1e-7)


def test_a_coupling_by_contact_alone_and_one_beside_a_hidden_constant():
    def residual(u, mu):
        return np.array(
            [u[0] + np.maximum(u[1] - 1, 0), u[1] + u[2], np.float64(u[2].real + 9) - 9]
        )

    problem = given(residual, 3)
    for gap, slope in ((1e-17, 0), (0.9, 0), (1.1, 1)):
        found = problem.jacobian(np.array([0, gap, 1e-17]), 1.0).toarray()
        assert found == pytest.approx(np.array([[1, slope, 0], [0, 1, 1], [0, 0, 1]]), abs=1e-10)


def test_a_pitchfork_of_a_residual_with_abs_is_located_to_eight_digits(tmp_path):
    points = replicate.Study(InPlace(TERMS["u |u|"][0]), tmp_path, effort=0.1).diagram()
    exact = np.linalg.eigvalsh(K.toarray())[0]
    assert [point.mu for point in points] == pytest.approx([exact], rel=1e-8)
