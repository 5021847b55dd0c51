"""Attempts to beat the derived Lipschitz constant, on integrands that are drawn at random."""

import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.linalg import cholesky
from scipy.special import erf
from skfem.helpers import div, dot, grad

import replicate
from replicate.fem.bounds.embedding import Embedding
from replicate.problem.bounds import Curve

SMOOTH = [
    *(np.exp, np.sin, np.cos, np.tanh, np.arctan, np.cosh, np.arcsinh, erf),
    lambda a: a**3,
    lambda a: 1 / (1 + a**2),
    lambda a: np.sqrt(1 + a**2),
    lambda a: np.log(2 + np.sin(a)),
    lambda a: (1 + a**2) ** -0.7,
]
SQUARE = skfem.MeshTri().refined(1)
BASES = [
    lambda: skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP2()),
    lambda: skfem.Basis(SQUARE, skfem.ElementTriP2()),
    lambda: skfem.Basis(SQUARE.scaled([30.0, 4.0]), skfem.ElementTriP1() * skfem.ElementTriP2()),
    lambda: skfem.Basis(skfem.MeshQuad().refined(1), skfem.ElementVector(skfem.ElementQuad1())),
    lambda: skfem.Basis(skfem.MeshTet().refined(1), skfem.ElementTetP1(), intorder=3),
]
"""The last rule has a negative weight."""


def scalars(fields):
    """Every component of the values and of the gradients."""
    arrays = [array for field in fields for array in (field, 0.3 * grad(field))]
    return [array[index] for array in arrays for index in np.ndindex(array.shape[:-2])]


def random_form(seed, is_elliptic):
    def form(*arguments):
        random = np.random.default_rng(seed)
        *fields, w = arguments
        trial, test = scalars(fields[: len(fields) // 2]), scalars(fields[len(fields) // 2 :])
        total = is_elliptic * sum(a * b for a, b in zip(trial, test, strict=True))
        for _ in range(random.integers(1, 4)):
            i, j, k = random.integers(len(trial), size=3)
            f, g = (SMOOTH[n] for n in random.integers(len(SMOOTH), size=2))
            term = f(trial[i] * w.mu + w.x[0] / 30) * (g(trial[j]) if random.random() < 0.5 else 1)
            total = total + random.normal() * term * test[k]
        return total

    return form


def random_problem(seed):
    random = np.random.default_rng(seed)
    basis = BASES[seed % len(BASES)]()
    options = {"fixed": np.arange(2), "values": 0.2}
    if random.random() < 0.5:
        options["values"] = lambda mu: 0.2 * mu
    if random.random() < 0.5:
        options["boundary"] = [(random_form(seed + 1000, False), basis.boundary())]
    if random.random() < 0.3:
        options["product"] = sparse.diags(random.uniform(0.3, 3.0, basis.N))
    return replicate.FormProblem(random_form(seed, True), basis, parameter_range=(-1, 1), **options)


def fastest_change(problem, u, mu, radius, random):
    """Climb from two starts. The state moves to the side of the ball where the change is faster."""
    to_state = np.linalg.inv(cholesky(problem.product.toarray()))

    def change(centre, direction):
        step = 1e-3 * radius * to_state @ direction
        middle = u + 0.999 * radius * to_state @ centre
        difference = problem.jacobian(middle + step, mu) - problem.jacobian(middle - step, mu)
        _, values, right = np.linalg.svd(to_state.T @ difference.toarray() @ to_state)
        return values[0] / (2e-3 * radius), right[0]

    best = 0.0
    for direction in random.standard_normal((2, problem.size)):
        direction /= np.linalg.norm(direction)
        for _ in range(5):
            trials = [change(side * direction, direction) for side in (-1, 0, 1)]
            rate, direction = max(trials, key=lambda trial: trial[0])
            best = max(best, rate)
    return best


def share_of_the_constant(seed):
    random = np.random.default_rng(seed)
    problem = random_problem(seed)
    u = random.standard_normal(problem.size) * 10 ** random.uniform(-2, -0.5)
    mu = random.uniform(-1, 1)
    radius = 10 ** random.uniform(-3, -0.3)
    constant = problem.lipschitz(u, mu, radius)
    assert 0 < constant < np.inf
    return fastest_change(problem, u, mu, radius, random) / constant


def test_no_ascent_beats_the_derived_constant():
    shares = [share_of_the_constant(seed) for seed in range(40)]
    assert max(shares) <= 1
    assert np.median(shares) > 0.1


@pytest.mark.parametrize("constant", ["pointwise", "mean_square"])
def test_the_ascent_catches_a_constant_that_is_too_small(constant, monkeypatch):
    honest = getattr(Embedding, constant)
    monkeypatch.setattr(Embedding, constant, lambda *arguments: honest(*arguments) / 3)
    assert any(share_of_the_constant(seed) > 1 for seed in range(40))


def reaction(function, **options):
    basis = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP1())
    return replicate.FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) + (u + w.mu * function(u)) * v,
        basis,
        parameter_range=(1, 2),
        **options,
    )


@pytest.mark.parametrize(
    "function",
    [
        *(np.abs, np.sqrt, np.log, np.cbrt),
        lambda u: 1 / u,
        lambda u: u**2.5,
        lambda u: np.maximum(u, 0),
        lambda u: np.where(u > 0, u, 2 * u),
        lambda u: u * np.sign(u),
        lambda u: np.tan(u + np.pi / 2),
        lambda u: np.hypot(u, u),
    ],
)
def test_a_ball_that_reaches_a_pole_or_a_kink_has_no_constant(function):
    problem = reaction(function)
    u = np.full(problem.size, 0.5)
    assert problem.lipschitz(u, 1.5, 0.1) < np.inf
    assert problem.lipschitz(u, 1.5, 0.6) == np.inf


def test_the_constant_of_a_square_is_close_to_the_true_one():
    problem = reaction(np.square)
    u = np.zeros(problem.size)
    measured = fastest_change(problem, u, 1.5, 0.1, np.random.default_rng(0))
    assert measured <= problem.lipschitz(u, 1.5, 0.1) <= 2 * measured


def test_a_subclass_with_other_equations_derives_nothing():
    class Changed(replicate.FormProblem):
        def residual(self, u, mu):
            return super().residual(u, mu) + u**2

    problem = reaction(np.exp)
    problem.__class__ = Changed
    assert problem.lipschitz(np.zeros(problem.size), 1.5, 0.1) is None


@pytest.mark.parametrize(
    "integrand",
    [
        lambda w: np.exp(w.u[0]) * w.mu,
        lambda w: div(w.u) ** 2 * w.x[0],
        lambda w: np.abs(w.u[1]),
        lambda w: np.maximum(w.u[0], w.u[1]),
    ],
)
def test_no_two_states_beat_the_slope_of_a_functional(integrand):
    outputs = {
        "tried": skfem.Functional(integrand),
        "jumps": skfem.Functional(lambda w: w.u[0] > 0),
    }
    basis = BASES[3]()
    problem = replicate.FormProblem(
        random_form(0, True), basis, parameter_range=(1, 2), outputs=outputs
    )
    random = np.random.default_rng(0)
    u = 0.1 * random.standard_normal(problem.size)
    slopes = problem.derived_bounds.output_slopes(Curve.at(u, [1.5]), 0.3)
    to_state = np.linalg.inv(cholesky(problem.product.toarray()))

    def value(z):
        return problem.outputs(u + to_state @ z, 1.5)["tried"]

    z = np.zeros(problem.size)
    for _ in range(3):
        gradient = np.array([value(z + e) - value(z) for e in 1e-6 * np.eye(len(z))]) / 1e-6
        assert np.linalg.norm(gradient) <= slopes["tried"] <= 100 * np.linalg.norm(gradient)
        z = 0.29 * gradient / np.linalg.norm(gradient)
    assert slopes["jumps"] == np.inf
