"""A Lipschitz constant that a user gives is checked, and used beside a derived one."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import replicate
from replicate import InputError
from replicate.problem.parameters import sliced
from replicate.rom.certify.iterated_bound import examine_root
from replicate.rom.certify.lipschitz import lipschitz_constant
from tests.rom.provable import Quadratic, Scalar


def parabola(constant):
    """u² = mu, whose constant is 2."""
    problem = Scalar([{1: -1}, {}, {0: 1}], (1.0, 3.0))
    problem.lipschitz = constant
    return problem


@pytest.mark.parametrize("given", [-2.0, np.nan, np.inf, 0.0, 1.99])
def test_a_false_constant_is_refused_with_both_numbers(given):
    with pytest.raises(InputError, match=rf"gives {given:g} .* rate of (2|1\.9999\d*)\."):
        examine_root(parabola(lambda u, mu, radius: given), np.array([1.4]), 2.0)


def test_a_constant_that_is_false_only_on_small_balls_is_refused():
    problem = parabola(lambda u, mu, radius: 1e5 * radius)
    with pytest.raises(InputError, match="rate of"):
        examine_root(problem, np.array([np.sqrt(2) + 1e-6]), 2.0)


@pytest.mark.parametrize("radius", [0.0, 1e-15, 1e-9, 1.0, np.inf])
def test_a_sharp_constant_passes_on_any_ball(radius):
    assert lipschitz_constant(parabola(lambda *_: 2.0), np.array([1e3]), 2.0, radius) == 2


def test_a_constant_of_many_unknowns_is_refused_if_it_is_half_the_true_one():
    problem = Quadratic(400)
    u = np.zeros(problem.size)
    assert lipschitz_constant(problem, u, 2.0, 1e-12) == 0.25
    problem.lipschitz = lambda u, mu, radius: 0.039 * mu  # Its sharp constant is 0.078 mu.
    with pytest.raises(InputError, match=r"gives 0\.078 .* rate of 0\.15"):
        lipschitz_constant(problem, u, 2.0, 1e-12)


def test_a_constant_that_overflows_on_a_ball_only_leaves_its_root_uncertified():
    problem = parabola(lambda u, mu, radius: np.inf if radius else 2.0)
    assert "no finite bound" in examine_root(problem, np.array([1.4]), 2.0).reason


def test_a_form_uses_the_smaller_of_its_two_constants():
    basis = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP1())

    def constant(given):
        problem = replicate.FormProblem(
            lambda u, v, w: dot(grad(u), grad(v)) + (u * u + u - w.mu) * v,
            basis,
            parameter_range=(1, 2),
            lipschitz=given and (lambda dofs, mu, radius: given),
        )
        return lipschitz_constant(sliced(problem), np.zeros(problem.size), 1.5, 0.1)

    assert constant(2.1) == 2.1 < constant(None) == constant(100.0) < 100
    with pytest.raises(InputError, match=r"gives 1\.5 "):
        constant(1.5)
