import numpy as np

from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.certificate import SHARED_BALL, certify
from replicate.rom.certify.estimators import measure
from replicate.rom.greedy.printed.growing_model import GrowingModel, deflated_estimator
from tests.branches.systems import Algebraic
from tests.rom.provable import projected_system


class Quadratic(Algebraic):
    def lipschitz(self, u, mu, radius):
        return 2.0


def examine(problem, *coefficients):
    basis = Basis(problem, np.eye(problem.size)[:1])
    roots = [measure(basis, Solve(2.0, np.array([a])), k) for k, a in enumerate(coefficients)]
    return certify(basis, Executor(problem), roots)


def test_the_bound_is_attained_by_a_scalar_quadratic():
    (estimate,) = examine(Quadratic(lambda u, mu: u**2 - mu), 1.6)
    assert estimate.objection == ""
    # It allows for an error of the given Jacobian, as large as a difference leaves possible.
    assert 1 <= estimate.bound / (1.6 - np.sqrt(2)) < 1 + 1e-6


def test_two_approximations_of_one_solution_are_not_certified_as_two():
    estimates = examine(Quadratic(lambda u, mu: u**2 - mu), 1.4, 1.42, -1.4)
    assert ["one solution" in estimate.objection for estimate in estimates] == [True, True, False]
    assert estimates[2].objection == ""


def test_a_spurious_reduced_root_is_not_certified():
    unsolvable = Quadratic(lambda u, mu: [u[0] - 1, u[1] ** 2 + u[1] + u[0]], 2)
    root = newton(projected_system(unsolvable, np.eye(2)[:1]), 2.0, np.zeros(1), NewtonSettings())
    assert root.converged
    (estimate,) = examine(unsolvable, root.u[0])
    assert "exceeds 1" in estimate.objection
    assert estimate.bound == np.inf


def test_a_singular_jacobian_is_not_certified():
    assert "singular" in examine(Quadratic(lambda u, mu: u**2), 0.0)[0].objection


def test_a_small_basis_is_certified_at_its_snapshots_only(channel, branches):
    model = GrowingModel(Executor(channel), NewtonSettings())
    model.extend([*branches[1.0].values(), *branches[0.8].values()], 99)
    estimates = certify(model.basis, model.executor, deflated_estimator(model, [0.8, 0.9, 1.0], []))
    assert [estimate.objection == "" for estimate in estimates] == [True] * 3 + [False] * 3 + [
        True
    ] * 3


def test_balls_are_told_apart_by_their_states_if_the_basis_is_not_orthonormal():
    problem = Quadratic(lambda u, mu: u**2 - mu)
    basis = Basis(problem, np.array([[0.01]]))
    estimates = [measure(basis, Solve(2.0, np.array([a])), 0) for a in (140.0, 142.0)]
    examined = certify(basis, Executor(problem), estimates)
    assert [estimate.objection for estimate in examined] == [SHARED_BALL] * 2
