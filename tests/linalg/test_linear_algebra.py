import numpy as np
import pytest
from scipy import linalg, sparse

from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.units import full_system
from replicate.catalogue.channels import coanda
from replicate.catalogue.domains import CHANNEL
from replicate.linalg.eigen.inf_sup import InfSupTracker, lowest_modes
from replicate.linalg.krylov import gcr
from replicate.linalg.lu.factorisation import counting, elimination_order, factorise


def test_the_saddle_point_matrix_needs_no_pivoting(channel):
    matrix, rhs = channel.jacobian(channel.lifting, 0.5), np.ones(channel.size)
    with counting() as tally:
        lu = factorise(matrix, elimination_order(matrix))
    assert tally.count == 1
    assert lu.pivots.all()  # Only factors with diagonal pivots show them.
    np.testing.assert_allclose(matrix @ lu.solve(rhs), rhs, atol=1e-8)
    np.testing.assert_allclose(matrix.T @ lu.solve(rhs, transpose=True), rhs, atol=1e-8)


def test_stored_zeros_cause_no_more_fill_than_other_entries(channel):
    jacobian = channel.jacobian(np.random.default_rng(0).uniform(1, 2, channel.size), 1.0)
    stokes = jacobian.tocoo(copy=True)
    velocities = np.maximum(stokes.row, stokes.col) < len(channel.free)
    stokes.data[velocities & (stokes.row % 2 != stokes.col % 2)] = 0.0
    assert factorise(stokes).entries == factorise(jacobian).entries


def test_a_tiny_diagonal_pivot_is_noticed_and_avoided():
    matrix = sparse.csr_matrix([[1e-18, 1.0], [1.0, 1.0]])
    np.testing.assert_allclose(factorise(matrix, np.arange(2)).solve(np.array([1.0, 3])), [2, 1])


def test_the_krylov_solver_converges_or_gives_up_early():
    rhs, calls = np.ones(50), []

    def solve(spread):
        diagonal = np.linspace(1, spread, 50)
        return gcr(lambda v: calls.append(1) or diagonal * v, np.copy, rhs, 1e-8, 20), diagonal

    assert solve(1e4)[0] is None
    assert len(calls) < 6
    solution, diagonal = solve(1.5)
    np.testing.assert_allclose(solution, rhs / diagonal, rtol=1e-6)


def test_beta_matches_a_dense_svd():
    problem = coanda(CHANNEL.mesh(6, 2, 10))
    system = full_system(problem)
    u = newton(system, 1.5, problem.guess(1.5), NewtonSettings()).u
    root = linalg.cholesky(problem.product.toarray())
    scaled = np.linalg.solve(root.T, np.linalg.solve(root.T, problem.jacobian(u, 1.5).toarray()).T)
    beta = linalg.svdvals(scaled)[-1]
    assert system.critical_mode(u, 1.5).beta == pytest.approx(beta, rel=1e-4)
    (mode,) = lowest_modes(system.factorise(u, 1.5), problem.product, 1, 1e-6)
    assert mode.beta == pytest.approx(beta, rel=1e-9)
    image = problem.jacobian(u, 1.5) @ mode.right
    np.testing.assert_allclose(image, beta * problem.product @ mode.left, atol=1e-7)


@pytest.fixture(scope="module")
def crossing(channel):
    """A path on which the lowest modes cross, and beta along it by Lanczos."""
    system, values, u = full_system(channel), np.linspace(0.6, 1.5, 31), channel.guess(1.0)
    path = [(u := newton(system, mu, u, NewtonSettings()).u, mu) for mu in values]
    modes = [lowest_modes(system.factorise(*at), channel.product, 1, 1e-6)[0] for at in path]
    return path, [mode.beta for mode in modes]


@pytest.mark.parametrize("direction", [1, -1])
def test_tracked_beta_stays_the_lowest_where_modes_cross(channel, crossing, direction):
    path, exact = (items[::direction] for items in crossing)
    with counting() as tally:
        tracked = [mode.beta for mode in full_system(channel).critical_modes(path)]
    np.testing.assert_allclose(tracked, exact, rtol=1e-4)
    assert tally.count < len(path) / 3


def test_the_tracker_gives_four_digits_or_nothing_wherever_it_starts(channel, crossing):
    (path, exact), system, errors = crossing, full_system(channel), []
    jacobians = [system.jacobian(*at) for at in path]
    for start in range(4, len(path) - 4):
        tracker = InfSupTracker(system.factorise(*path[start]), channel.product)
        for k in start + np.array([-1, -2, -3, -4, 1, 2, 3, 4]):
            if mode := tracker.follow(jacobians[k]):
                errors.append(abs(mode.beta / exact[k] - 1))
    assert len(errors) > 150
    assert max(errors) < 1e-4


def test_a_state_without_factors_has_beta_zero_and_spoils_no_other(channel, crossing):
    path, exact = (items[:5] for items in crossing)
    path[2], exact[2] = (np.full(channel.size, np.nan), path[2][1]), 0.0
    betas = [mode.beta for mode in full_system(channel).critical_modes(path)]
    np.testing.assert_allclose(betas, exact, rtol=1e-4)
