"""What was tried at a few states when a problem was built is checked again at its solutions."""

import numpy as np
import pytest
import skfem
from scipy import sparse

import replicate
from replicate import InputError
from replicate.branches.confirmation import confirm
from replicate.problem.conserving import with_its_totals
from replicate.rom.certify.certificate import INEXACT
from replicate.rom.certify.iterated_bound import examine_root
from replicate.rom.certify.proof.cover import cover
from replicate.rom.certify.proof.pieces import Stretch
from replicate.rom.certify.proof.polynomial import Substitution
from tests.branches.systems import Notes


class Slip(replicate.Problem):
    """Bratu's problem. `factor` stands for mu in its Jacobian."""

    parameter_range = (0.0, 2.0)

    def __init__(self, size, factor):
        self.size = size
        self.factor = factor
        self.product = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size), "csr") * (size + 1)

    def residual(self, u, mu):
        return self.product @ u - 1.7 * mu * np.exp(u) / (self.size + 1)

    def jacobian(self, u, mu):
        return self.product - sparse.diags(1.7 * self.factor(mu) * np.exp(u) / (self.size + 1))

    def lipschitz(self, u, mu, radius):
        return max(1, abs(mu)) * 1.7 * np.exp(u.max() + radius / 2) * 0.051


@pytest.mark.parametrize("method", ["deflated", "pod", "vanilla"])
def test_a_jacobian_that_is_right_only_in_the_middle_of_the_range_is_refused(tmp_path, method):
    study = replicate.Study(Slip(30, lambda mu: 1.0), tmp_path, effort=0)
    with pytest.raises(InputError, match=r"not the derivative .* solution at mu ="):
        study.reduce(method, size=1, training=5)


def test_a_jacobian_that_is_wrong_only_beyond_the_trained_range_certifies_nothing(tmp_path):
    study = replicate.Study(Slip(30, lambda mu: min(mu, 2.0)), tmp_path, effort=0)
    study.reduce(size=1, training=5)
    assert all(root.certified for root in study.predict(1.9, certify=True))
    with pytest.raises(InputError, match="not the derivative"):
        study.predict(2.05, certify=True)


@pytest.mark.parametrize("is_right", [True, False])
def test_an_error_that_a_fine_mesh_hides_in_every_row_gets_a_warning(tmp_path, is_right):
    notes = Notes()
    problem = Slip(5000, lambda mu: mu if is_right else 1.0)
    replicate.Study(problem, tmp_path, effort=0, interval=(0.9, 1.2), reporter=notes).solve(1.0)
    assert ("differs from the derivative" in notes.text) != is_right


class Spring(replicate.Problem):
    """u = mu. A stiff spring joins the two unknowns, and hides that the Jacobian has `slope`."""

    size, degree, parameter_range = 2, 1, (1.0, 3.0)
    scale = 2.0

    def __init__(self, slope):
        self.slope = slope

    def residual(self, u, mu):
        return 1e8 * (u - u[::-1]) + (u - mu)

    def jacobian(self, u, mu):
        return 1e8 * np.array([[1.0, -1.0], [-1.0, 1.0]]) + self.slope * np.eye(2)

    def lipschitz(self, u, mu, radius):
        return 0.0


@pytest.mark.parametrize("slope", [1.0, 0.8, 1.5])
def test_a_bound_allows_for_the_error_of_a_jacobian(slope):
    bound = examine_root(Spring(slope), np.full(2, 2.1), 2.0).bound
    assert 1 <= bound / (0.1 * np.sqrt(2)) < 1.01


def test_a_jacobian_whose_error_is_as_large_as_itself_certifies_and_proves_nothing():
    assert examine_root(Spring(10.0), np.full(2, 2.1), 2.0).reason == INEXACT
    for slope, count in [(1.0, 1), (10.0, 0)]:
        problem = Spring(slope)
        line = Stretch(Substitution.of(problem, (1, 3)), np.array([[2.1, 2.1], [1, 1]]), 1.0, 3.0)
        assert sum(bool(verdict.bounds) for verdict in cover(problem, line, line, 0)) == count


class Given(replicate.Problem):
    size, parameter_range = 1, (0.5, 2.0)
    scale = 1.5

    def __init__(self, residual, jacobian):
        self.residual = residual
        self.jacobian = lambda u, mu: np.diag(jacobian(u, mu))

    def residual(self, u, mu):
        raise NotImplementedError


RIGHT = {
    "kink": (lambda u, mu: u + mu * np.maximum(u, 0), lambda u, mu: 1 + mu * (u > 0)),
    "rounded term": (
        lambda u, mu: u + np.round(mu * np.sin(u), 6),
        lambda u, mu: 1 + mu * np.cos(u),
    ),
    "cancellation": (lambda u, mu: u + ((1e9 + mu * u) - 1e9), lambda u, mu: 1 + mu + 0 * u),
    "single": (lambda u, mu: (u**3 - mu).astype(np.float32), lambda u, mu: 3 * u**2),
    "steep": (lambda u, mu: u + np.tanh(1e7 * u), lambda u, mu: 1 + 1e7 / np.cosh(1e7 * u) ** 2),
    "edge": (lambda u, mu: u + np.sqrt(u) ** 3, lambda u, mu: 1 + 1.5 * np.sqrt(u)),
}


@pytest.mark.parametrize("name", RIGHT)
def test_a_right_jacobian_of_an_awkward_residual_passes(name):
    problem = Given(*RIGHT[name])
    for u in [0.0, 1e-17, 1e-8, *np.linspace(-2, 2, 30)]:
        confirm(problem, np.array([u]), 1.3)


class Tank(replicate.Problem):
    """Two species that turn into each other, and leak."""

    size, parameter_range = 2, (0.5, 2.0)

    def __init__(self, leak=lambda u, mu: 0.0, start=1.0):
        self.leak = leak
        self.start = start

    def residual(self, u, mu):
        rate = mu * u[0] ** 2 - u[1]
        return np.array([rate + self.leak(u, mu), -rate])

    def guess(self, mu):
        return np.full(2, self.start)

    def outputs(self, u, mu):
        return {"total": u.sum()}

    def lipschitz(self, u, mu, radius):
        return 2 * np.sqrt(2) * abs(mu)


@pytest.mark.parametrize("rate", [5.0, 1e-9])
def test_a_law_that_fails_beyond_the_declared_range_is_refused_there(tmp_path, rate):
    study = replicate.Study(Tank(lambda u, mu: rate * max(mu - 2, 0) * u[0]), tmp_path, effort=0)
    study.reduce(training=5)
    assert [root.certified for root in study.predict(1.9, certify=True)] == [True]
    with pytest.raises(InputError, match="conservation law"):
        study.predict(2.5, certify=True)
    with pytest.raises(InputError, match="conservation law"):
        study.solve(2.5)


def test_a_law_that_fails_only_in_the_states_that_solutions_have_is_refused(tmp_path):
    problem = Tank(lambda u, mu: 0.1 * max(0.9 - u[0], 0))
    with pytest.raises(InputError, match="conservation law"):
        replicate.Study(problem, tmp_path, effort=0).solve(1.9)


def test_noise_in_a_residual_is_no_leak():
    problem = with_its_totals(Tank(lambda u, mu: ((1e6 + u[0]) - 1e6 - u[0]) * (u[0] < 0.9)))
    assert len(problem.laws) == 1
    for x in np.linspace(0.1, 0.8, 50):
        confirm(problem, np.array([x, 1.3 * x * x]), 1.3)


def test_a_held_problem_keeps_the_totals_of_its_new_guess(tmp_path):
    problem = Tank()
    study = replicate.Study(problem, tmp_path, effort=0)
    assert study.solve(1.0)[0].outputs["total"] == pytest.approx(2.0)
    problem.start = 3.0
    assert study.solve(1.0)[0].outputs["total"] == pytest.approx(6.0)


def pitchfork_form():
    basis = skfem.Basis(skfem.MeshLine().refined(1), skfem.ElementLineP1())
    return replicate.FormProblem(
        lambda u, v, w: 9 * u.grad[0] * v.grad[0] + (u**3 - (w.mu - 3) * u) * v,
        basis,
        parameter_range=(0.5, 2.0),
    )


class Pitchfork(replicate.Problem):
    size, parameter_range = 1, (0.5, 2.0)

    def residual(self, u, mu):
        return u**3 - (mu - 3) * u


class ConservedPitchfork(Pitchfork):
    size = 2

    def residual(self, u, mu):
        return super().residual(u[0], mu) * np.array([1.0, -1.0])


@pytest.mark.parametrize("make", [Pitchfork, ConservedPitchfork, pitchfork_form])
def test_a_study_follows_a_change_of_the_range_unless_it_was_given_one(tmp_path, make):
    problem = make()
    study = replicate.Study(problem, tmp_path, effort=0)
    narrow = replicate.Study(problem, tmp_path, effort=0, interval=(0.5, 2.0))
    assert study.diagram(stability=False) == []
    problem.parameter_range = (0.5, 4.0)
    assert [point.mu for point in study.diagram(stability=False)] == pytest.approx([3.0])
    assert study.reduce(training=5).settings["interval"] == [0.5, 4.0]
    assert len(study.predict(3.5)) == 3
    assert narrow.diagram(stability=False) == []
