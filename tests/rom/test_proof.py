"""The mathematics of the proof: its ingredients, its bounds, and attempts to cheat it."""

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from scipy import sparse
from scipy.linalg import cholesky, eigh

from replicate import InputError
from replicate.branches.units import remember_scale
from replicate.linalg import chebyshev
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.proof.cover import cover
from replicate.rom.certify.proof.equations import equations
from replicate.rom.certify.proof.norms import Norm, matrix_bound
from replicate.rom.certify.proof.online import ProvedFold, ProvedStretch
from replicate.rom.certify.proof.pieces import Stretch
from replicate.rom.certify.proof.polynomial import Substitution, require_polynomial
from replicate.rom.certify.proof.theorem import INVERSE_DEGREE, examine
from replicate.rom.certify.proof.tracing import PieceTracer
from tests.rom.provable import Quadratic, Scalar, projected_system

DENSE = np.linspace(-1, 1, 401)
PITCHFORK = [{}, {0: 2, 1: -1}, {}, {0: 1}]
"""u³ = (mu - 2) u."""


def random():
    return np.random.default_rng(0)


def stretch(problem, curve, low, high, degree=8):
    substitution = Substitution.of(problem, problem.parameter_range)
    ends = Stretch(substitution, np.zeros((2, 1)), low, high)
    values = [np.atleast_1d(curve(ends.mu(s))) for s in chebyshev.nodes(degree)]
    return Stretch(substitution, chebyshev.interpolant(np.array(values, float)), low, high)


def proved(problem, piece):
    return [v for v in cover(problem, piece, piece, 0) if v.bounds]


def lower_solution(problem, mu):
    u = np.zeros(problem.size)
    for _ in range(30):
        u = u - np.linalg.solve(problem.jacobian(u, mu).toarray(), problem.residual(u, mu))
    return u


@pytest.mark.parametrize("cells", [1, 2, 3, INVERSE_DEGREE])
def test_a_polynomial_rises_between_the_nodes_by_at_most_the_overshoot(cells):
    lebesgue = np.abs(chebyshev.lagrange(cells, DENSE)).sum(axis=1).max()
    assert lebesgue <= chebyshev.overshoot(cells, cells) + 1e-12 <= 1.2 * lebesgue
    for degree in range(cells):
        coefficients = random().standard_normal((degree + 1, 500))
        between, at = (
            np.abs(chebyshev.evaluate(coefficients, s)).max(axis=0)
            for s in (DENSE, chebyshev.nodes(cells))
        )
        assert (between <= chebyshev.overshoot(degree, cells) * at + 1e-12).all()


def test_the_noise_is_white_in_the_problems_norm():
    factor = sparse.random(12, 12, 0.2, random_state=0) + sparse.diags(np.arange(1.0, 13.0) ** 2)
    norm, generator = Norm(factor @ factor.T), random()
    noise = np.hstack([norm.white_noise(generator) for _ in range(2000)])
    components = np.linalg.solve(factor.toarray(), noise)
    np.testing.assert_allclose(np.cov(components), np.eye(12), atol=0.05)


def test_a_matrix_bound_lies_above_the_norm_and_near_it():
    product, matrix = Quadratic().product, sparse.random(40, 40, 0.2, random_state=1)
    inverse = np.linalg.inv(cholesky(product.toarray(), lower=True))
    exact = np.linalg.norm(inverse @ matrix.toarray() @ inverse.T, 2)
    assert exact <= matrix_bound(matrix, Norm(product), random()) <= 1.4 * exact


def test_the_constants_hold_between_the_nodes():
    problem = Quadratic(12)
    piece = stretch(problem, lambda mu: lower_solution(problem, mu), 1.0, 3.0, 5)
    bounds, _ = examine(equations(problem, piece), random())
    root = cholesky(problem.product.toarray())

    def jacobian(s):
        return problem.jacobian(chebyshev.evaluate(piece.u, s), piece.mu(s)).toarray()

    at_nodes = np.linalg.inv([jacobian(s) for s in chebyshev.nodes(INVERSE_DEGREE)])
    y, z, lipschitz = np.zeros((3, len(DENSE)))
    for k, s in enumerate(DENSE):
        a, u = chebyshev.evaluate(chebyshev.interpolant(at_nodes), s), chebval(s, piece.u)
        y[k] = np.linalg.norm(root @ a @ problem.residual(u, piece.mu(s)))
        z[k] = np.linalg.norm(root @ (np.eye(12) - a @ jacobian(s)) @ np.linalg.inv(root), 2)
        lipschitz[k] = problem.lipschitz(u, piece.mu(s), 0) * np.linalg.norm(root @ a @ root.T, 2)
    np.testing.assert_allclose(chebval(DENSE, bounds.squared_step), y**2, atol=1e-9 * y.max() ** 2)
    assert y.max() <= bounds.y <= 2 * y.max()
    assert 1e-8 < z.max() <= bounds.z <= 300 * z.max()
    assert lipschitz.max() <= bounds.lipschitz <= 4 * lipschitz.max()


def test_the_solution_lies_within_the_bound_and_the_other_one_beyond_the_isolation():
    problem = Scalar([{1: -1}, {}, {0: 1}], (1e-6, 4e-6))
    remember_scale(problem, 1.0)  # So the reach exceeds the distance between the solutions.
    piece = stretch(problem, lambda mu: 1.01 * np.sqrt(mu), 1e-6, 4e-6)
    (verdict,) = proved(problem, piece)
    online = ProvedStretch(piece, verdict.bounds)
    for mu in np.linspace(1e-6, 4e-6, 50):
        root = piece.at(mu)
        error = root[0] - np.sqrt(mu)
        assert error <= online.bound(mu, root) <= min(1.1 * error, online.radius)
        assert 1e-4 < verdict.bounds.isolation < root[0] + np.sqrt(mu)
        assert online.bound(mu, -root) is None


@pytest.mark.parametrize("powers", [(0.5, 1), (-1, 0), (-1.5, 1 / 3)])
def test_negative_and_fractional_powers_of_mu_are_cleared(powers):
    def exact(mu):
        return np.sqrt(sum(mu**p for p in powers))

    problem = Scalar([dict.fromkeys(powers, -1), {}, {0: 1}], (1.0, 3.0))
    (verdict,) = proved(problem, piece := stretch(problem, exact, 1.0, 3.0, 3))
    for mu in np.linspace(1, 3, 20):
        error = abs(piece.at(mu)[0] - exact(mu))
        assert error <= ProvedStretch(piece, verdict.bounds).bound(mu, piece.at(mu)) < 1e-2


@pytest.mark.parametrize(
    ("power", "interval", "words"),
    [(np.pi, (1, 2), "grid"), (-1, (-1, 1), "not defined"), (0.5, (-2, -1), "not defined")],
)
def test_powers_that_cannot_be_cleared_are_refused(power, interval, words):
    with pytest.raises(InputError, match=words):
        Substitution.of(Scalar([{power: 1}, {0: 1}], interval), interval)


def test_the_lipschitz_constant_through_a_fold_bounds_the_second_derivative():
    problem = Scalar([{0: -2, 2: 3}, {1: 1}, {0: 1, 2: 2}, {1: 0.1}], (0.1, 1.0))
    substitution = Substitution.of(problem, problem.parameter_range)
    arcs = PieceTracer(projected_system(problem, np.eye(1)), substitution).trace(
        [(np.array([1.3]), 0.1)]
    )
    ((fold, _),) = arcs[0].folds
    bordered = equations(problem, fold)
    u, t = bordered.point(0.0)

    def gradient(z):
        at = u + z[0], t + fold.unit * z[1]
        return np.r_[
            problem.jacobian(*at)[0], fold.unit * substitution.slope(problem.residual, *at)
        ]

    hessian = np.array([(gradient(e) - gradient(-e)) / 2e-5 for e in 1e-5 * np.eye(2)])
    assert np.abs(eigh(hessian)[0]).max() <= bordered.lipschitz(0.0, random())


def test_a_model_that_folds_too_late_is_proved_only_as_far_as_there_are_solutions():
    problem = Scalar([{0: -2, 1: 1}, {}, {0: 1}], (1.0, 3.0))
    late = Scalar([{0: -2.001, 1: 1}, {}, {0: 1}], (1.0, 3.0))
    tracer = PieceTracer(projected_system(late, np.eye(1)), Substitution.of(late, (1.0, 3.0)))
    (verdict,) = proved(problem, fold := tracer.fold(np.array([0.01]), 2.0009))
    for side in (-1, 1):
        half = ProvedFold(fold, verdict.bounds, side)
        sign = np.sign(chebyshev.evaluate(fold.u, side))
        assert 1.9999 < half.high <= 2
        for mu in np.linspace(half.low, half.high, 30):
            error = np.sqrt(2.001 - mu) - np.sqrt(2 - mu)
            bound = half.bound(mu, sign * np.sqrt(2.001 - mu))
            assert error <= bound <= half.radius * (1 + 1e-14)  # At the end the two are equal.


def test_a_piece_that_spans_a_pitchfork_is_proved_on_either_side_only():
    problem = Scalar(PITCHFORK, (1.0, 3.0))
    parts = [v.piece for v in proved(problem, stretch(problem, lambda mu: 0.0, 1.0, 2.7))]
    assert all(part.high < 2 or part.low > 2 for part in parts)
    assert sum(part.high - part.low for part in parts) > 1.69


def test_a_piece_that_jumps_between_branches_is_not_proved_where_it_jumps():
    problem = Scalar([{1: -1}, {}, {0: 1}], (1.0, 3.0))
    piece = stretch(problem, lambda mu: np.sign(mu - 2.05) * np.sqrt(mu), 1.0, 3.0, 14)
    assert not examine(equations(problem, piece), random())[0].holds
    for verdict in proved(problem, piece):
        for mu in np.linspace(verdict.piece.low, verdict.piece.high):
            exact = np.sign(piece.at(verdict.piece.low)) * np.sqrt(mu)
            assert abs(piece.at(mu) - exact) <= verdict.bounds.radius


def test_a_spurious_root_is_not_proved():
    problem = Quadratic()
    basis = Basis(problem)
    basis.append(np.sin(2 * np.pi * problem.h * np.arange(1, 41)) + 0.3, 0.0)
    tracer = PieceTracer(
        projected_system(problem, basis.vectors), Substitution.of(problem, (3.5, 4.0))
    )
    (arc,) = tracer.trace([(np.zeros(1), 3.5)])
    assert max(piece.high for piece in arc.stretches) == 4
    for piece in arc.stretches:
        assert not any(v.bounds for v in cover(problem, piece, piece.lifted(basis), 0))


@pytest.mark.parametrize("centre", [1.2345, 2.0101, 2.71])
def test_a_narrow_bump_between_the_nodes_is_refused(centre):
    class Bump(Scalar):
        def residual(self, u, mu):
            return super().residual(u, mu) + (abs(mu - centre) < 6e-4) * 1e-6

    problem = Bump([{1: -1}, {}, {0: 1}], (1.0, 3.0))
    with pytest.raises(InputError, match="not a polynomial"):
        proved(problem, stretch(problem, np.sqrt, 1.0, 3.0))


@pytest.mark.parametrize("claim", [{"degree": 2}, {"mu_powers": (0,)}])
def test_a_false_degree_is_refused(claim):
    problem = Scalar([{2: 1}, {}, {}, {0: 1}], (1.0, 3.0))
    require_polynomial(problem, Substitution.of(problem, (1.0, 3.0)), 1.0)
    vars(problem).update(claim)
    with pytest.raises(InputError, match="not a polynomial"):
        require_polynomial(problem, Substitution.of(problem, (1.0, 3.0)), 1.0)


@pytest.mark.parametrize("constant", [None, np.nan, np.inf, -1.0])
def test_a_useless_lipschitz_constant_proves_nothing(constant):
    problem = Scalar([{1: -1}, {}, {0: 1}], (1.0, 3.0))
    problem.lipschitz = lambda u, mu, radius: constant
    piece = stretch(problem, np.sqrt, 1.0, 3.0)
    (verdict,) = cover(problem, piece, piece, 0)
    assert verdict.bounds is None
    assert "lipschitz" in verdict.reason
