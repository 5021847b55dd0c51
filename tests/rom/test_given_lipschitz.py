"""A Lipschitz constant that a user gives is checked, and used beside a derived one."""

import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.helpers import dd, ddot, dot, grad

import replicate
from replicate import InputError
from replicate.problem.parameters import sliced
from replicate.rom.certify.certificate import TOO_SLOW, UNCHECKED, KantorovichConstants
from replicate.rom.certify.iterated_bound import examine_root
from replicate.rom.certify.lipschitz import check_given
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
    assert check_given(parabola(lambda *_: 2.0), np.array([1e3]), 2.0, radius) == 0


def test_a_constant_of_many_unknowns_is_refused_if_it_is_half_the_true_one():
    problem = Quadratic(400)
    u = np.zeros(problem.size)
    assert check_given(problem, u, 2.0, 1e-12) == 0
    problem.lipschitz = lambda u, mu, radius: 0.039 * mu  # Its sharp constant is 0.078 mu.
    with pytest.raises(InputError, match=r"gives 0\.078 .* rate of 0\.15"):
        check_given(problem, u, 2.0, 1e-12)


def test_a_constant_that_overflows_on_a_ball_only_leaves_its_root_uncertified():
    problem = parabola(lambda u, mu, radius: np.inf if radius else 2.0)
    assert "no finite bound" in examine_root(problem, np.array([1.4]), 2.0).reason


def test_a_form_turns_to_its_given_constant_only_where_the_derived_one_fails():
    basis = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP1())

    def constant(given, mu):
        problem = replicate.FormProblem(
            lambda u, v, w: dot(grad(u), grad(v)) + (u * u + u - w.mu) * v,
            basis,
            parameter_range=(1, 2),
            lipschitz=given and (lambda dofs, mu, radius: given),
        )
        return KantorovichConstants(sliced(problem), np.zeros(problem.size), mu).lipschitz

    near, far = 0.01, 1.5  # How far the state is from a solution.
    assert constant(2.1, near) == constant(None, near) > 2.1
    assert constant(2.1, far) == 2.1 < constant(None, far) == constant(100.0, far) < 100
    with pytest.raises(InputError, match=r"gives 1\.5 "):
        constant(1.5, far)


BEAM_FOLD = 70.095048392


def beam(factor):
    """A fine beam that is pulled in. Its constant is true with the factor mu."""
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 201)), skfem.ElementLineHermite())

    def lipschitz(dofs, mu, radius):
        gap = 1 - min(dofs[::2].max() + 0.073 * radius, 0.99)
        return factor(mu) * 6 / gap**4 * 0.073 / 500

    return replicate.FormProblem(
        lambda u, v, w: ddot(dd(u), dd(v)) - w.mu * v / (1 - u) ** 2,
        basis,
        fixed=basis.get_dofs(),
        parameter_range=(30, 69),
        lipschitz=lipschitz,
    )


def after_newton(problem, values):
    u = np.zeros(problem.size)
    for mu in values:
        u = u - sparse.linalg.spsolve(problem.jacobian(u, mu).tocsc(), problem.residual(u, mu))
    return u


def test_a_fine_mesh_does_not_hide_a_false_constant_of_a_form():
    false = beam(lambda mu: 1.0)
    assert examine_root(false, after_newton(false, [60.0] * 4), 60.0).bound < 1e-3
    u = after_newton(false, [BEAM_FOLD - 1e-3] * 12)
    with pytest.raises(InputError, match="rate of"):
        examine_root(false, u, BEAM_FOLD + 1e-5)
    assert examine_root(beam(lambda mu: mu), u, BEAM_FOLD + 1e-5).bound is None


class Stiff(replicate.Problem):
    """x² = mu for the mean x of two unknowns, which a stiff spring joins. The constant is 2."""

    size, degree, parameter_range = 2, 2, (1.0, 3.0)

    def __init__(self, stiffness, constant):
        self.spring = stiffness * np.array([[1.0, -1.0], [-1.0, 1.0]])
        self.constant = constant

    def residual(self, u, mu):
        return self.spring[:, 0] * (u[0] - u[1]) + u**2 - mu

    def jacobian(self, u, mu):
        return self.spring + np.diag(2 * u)

    def guess(self, mu):
        return np.ones(2)

    def lipschitz(self, u, mu, radius):
        return self.constant


def test_a_check_that_cannot_see_says_so_and_certifies_no_false_root():
    """Beside the spring, the change of the Jacobian could be an error in its entries."""
    problem = Stiff(1e9, 1e-3)
    assert check_given(problem, np.full(2, 0.1), -0.01) > 2
    certificate = examine_root(problem, np.full(2, 0.1), -0.01)
    assert (certificate.bound, certificate.reason) == (None, UNCHECKED)


@pytest.mark.parametrize("constant", [1e-3, 2.0])
def test_a_root_is_certified_where_what_the_check_cannot_see_does_not_matter(constant):
    bound = examine_root(Stiff(1e9, constant), np.full(2, 1.001), 1.0).bound
    assert 0.001 * np.sqrt(2) <= bound < 0.0015


def test_an_iteration_that_is_slower_than_the_constant_allows_withdraws_the_certificate():
    """The equation bends only in the middle of the ball, where the check does not measure."""

    class Hidden(replicate.Problem):
        size, parameter_range = 2, (1.0, 3.0)
        scale = 1.0

        def residual(self, u, mu):
            return np.array([u[0] - mu, u[1] - 1 + 0.3 * np.exp(-1e4 * (u[1] - 1) ** 2)])

        def lipschitz(self, u, mu, radius):
            return 0.0

    certificate = examine_root(Hidden(), np.array([2.0, 0.0]), 2.0)
    assert (certificate.bound, certificate.reason) == (None, TOO_SLOW)
