"""A deceptive output or Jacobian gets no false value and no false bound."""

import math

import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

import replicate
from replicate.rom.certify.iterated_bound import examine_root

LINE = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP2())


def bump(mu, width):
    return np.maximum(1 - abs(mu - 1.8) / width, 0)


def form(width):
    return replicate.FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) + (u**3 - w.mu) * v,
        LINE,
        fixed=LINE.get_dofs(),
        parameter_range=(1.0, 2.0),
        outputs={"bumpy": skfem.Functional(lambda w: (1 + bump(w.mu, width)) * w.u)},
    )


class Line(replicate.Problem):
    size = 1
    degree = 1
    mu_powers = (0, 1)
    parameter_range = (1.0, 2.0)

    def __init__(self, width=0.1, slope=1.0):
        self.width = width
        self.slope = slope

    def residual(self, u, mu):
        return u - mu

    def jacobian(self, u, mu):
        return np.array([[self.slope]])

    def lipschitz(self, u, mu, radius):
        return 0.0

    def outputs(self, u, mu):
        return {"bumpy": u[0] + bump(mu, self.width)}


@pytest.mark.parametrize("build", [form, Line])
def test_a_bump_in_the_parameter_is_predicted(build):
    study = replicate.Study(build(0.02), effort=0)
    study.reduce()
    (root,) = study.predict(1.8)
    (solution,) = study.solve(1.8)
    assert root.outputs == pytest.approx(solution.outputs, rel=1e-3)


@pytest.mark.parametrize("build", [form, Line])
def test_a_proofs_bound_covers_a_bump_that_is_too_narrow_for_the_trials(build):
    study = replicate.Study(build(1e-4), effort=0)
    study.reduce()
    study.prove()
    (root,) = study.predict(1.8, certify=True)
    (solution,) = study.solve(1.8)
    error = abs(root.outputs["bumpy"] - solution.outputs["bumpy"])
    assert root.output_bounds["bumpy"] >= (1 - 1e-6) * error


def test_a_slightly_inexact_jacobian_does_not_shorten_the_bound():
    problem = replicate.Study(Line(slope=1 + 5e-8)).problem
    assert examine_root(problem, np.array([1.6]), 1.5).bound >= 1.6 - 1.5


class AllenCahn(replicate.Problem):
    """-u'' = mu (u - u³). With one node it is a pitchfork in one unknown."""

    parameter_range = (0.5, 3.0)
    degree = 3

    def __init__(self, size, outputs):
        self.size = size
        self.functions = outputs
        stencil = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size))
        self.product = stencil.tocsr() * ((size + 1) / np.pi) ** 2

    def residual(self, u, mu):
        return self.product @ u - mu * (u - u**3)

    def jacobian(self, u, mu):
        return self.product - sparse.diags(mu * (1 - 3 * u**2))

    def lipschitz(self, u, mu, radius):
        return 12 * abs(mu) * (np.abs(u).max() + 2 * radius)

    def outputs(self, u, mu):
        return {name: function(u) for name, function in self.functions.items()}


def allen_cahn_form(outputs):
    return replicate.FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) / np.pi**2 - w.mu * (u - u**3) * v,
        LINE,
        fixed=LINE.get_dofs(),
        parameter_range=(0.5, 3.0),
        outputs=outputs,
    )


def drawn_outputs(random, node, with_integrals):
    """Kinks and thresholds among the values that solutions take, in sizes 1e15 apart."""
    t, s = random.uniform(0.2, 0.85, 2)
    a, b, c, d = 10.0 ** random.permutation([-7.5, -2, 3, 7.5])
    outputs = {
        "affine": lambda u: a * (u[node] + 0.5 * u.mean()),
        "square": lambda u: b * u[node] ** 2,
        "kink": lambda u: c * np.maximum(u[node] - t, 0.0),
    }
    if random.random() < 0.6:
        outputs["threshold"] = lambda u: d * max(0.0, s - u.max())
        outputs["norm"] = lambda u: np.linalg.norm(u)
    if with_integrals:
        outputs["mass"] = skfem.Functional(lambda w: d * w.u)
        outputs["energy"] = skfem.Functional(lambda w: w.u**2 / d)
        outputs["excess"] = skfem.Functional(lambda w: c * np.maximum(w.u - s, 0.0))
    return outputs


@pytest.mark.filterwarnings("ignore:.*(tolerance|no root|training knew)")
@pytest.mark.parametrize("seed", range(8))
def test_each_predicted_output_is_the_users_function_and_each_bound_holds(seed):
    random = np.random.default_rng(seed)
    if seed % 2:
        problem = allen_cahn_form(drawn_outputs(random, 4, with_integrals=True))
    else:
        size = 1 if seed == 0 else 21
        problem = AllenCahn(size, drawn_outputs(random, size // 2, with_integrals=False))
    study = replicate.Study(problem, effort=0)
    study.reduce(size=1 if seed % 4 < 2 else None, training=7)
    study.prove()
    values = random.uniform(1.1, 3.0, 5)
    roots = [
        r for s in (False, True) for r in study.predict(values, certify=True, sharp=s, states=True)
    ]
    assert sum(root.certified for root in roots) > 15
    sizes = (
        problem.outputs(np.full(problem.size, 0.1), 2.0),
        problem.outputs(np.ones(problem.size), 2.0),
    )
    for root in roots:
        u = root.u
        for _ in range(20):
            jacobian = problem.jacobian(u, root.mu).toarray()
            u = u - np.linalg.solve(jacobian, problem.residual(u, root.mu))
        true = problem.outputs(u, root.mu)
        for name, value in problem.outputs(root.u, root.mu).items():
            round_off = 1e-13 * max(abs(size[name]) for size in sizes)
            assert root.outputs[name] == pytest.approx(value, rel=1e-11, abs=round_off)
            bound = root.output_bounds[name] if root.certified else None
            assert bound is None or abs(root.outputs[name] - true[name]) <= bound
    is_traced = seed % 2 or "threshold" not in roots[0].outputs
    assert any(r.certified and r.output_bounds["affine"] is not None for r in roots) == bool(
        is_traced
    )


def test_an_output_needs_no_value_where_there_is_no_solution():
    class Acid(replicate.Problem):
        size, parameter_range = 1, (1.0, 3.0)

        def guess(self, mu):
            return np.ones(1)

        def residual(self, u, mu):
            return u**3 + u - mu

        def admissible(self, u, mu):
            return bool(u[0] > 0)

        def outputs(self, u, mu):
            return {"pH": -math.log10(u[0])}

    study = replicate.Study(Acid(), effort=0)
    study.reduce()
    (root,) = study.predict(2.0)
    assert root.outputs["pH"] == pytest.approx(0.0, abs=1e-9)
