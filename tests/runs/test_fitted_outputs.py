"""A deceptive output or Jacobian gets no false value and no false bound."""

import numpy as np
import pytest
import skfem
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
