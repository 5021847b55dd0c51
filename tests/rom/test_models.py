import numpy as np
import pytest
from scipy import linalg

from replicate import load_problem
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor
from replicate.branches.units import full_system
from replicate.catalogue.domains import CHANNEL
from replicate.catalogue.width import VariableWidth
from replicate.errors import InputError
from replicate.problem.parameters import sliced
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.basis.pod import pod
from replicate.rom.certify.estimators import Estimate, estimator_values, measure, with_fresh_betas
from replicate.rom.greedy.printed.growing_model import GrowingModel, deflated_estimator
from replicate.rom.models import operators
from replicate.rom.models.condensed import pivoted
from replicate.rom.models.many_roots import newton_together
from replicate.rom.models.operators import Operators, TensorSystem
from replicate.rom.models.projection import Projector
from replicate.rom.models.reducer import (
    built_in_outputs,
    condensed,
    first_point,
    held_values,
    model_from,
    reduced_system,
)
from replicate.symbolic.functions import Terms
from tests.rom.provable import projected_system


@pytest.fixture(scope="module")
def model(channel, branches):
    model = GrowingModel(Executor(channel), NewtonSettings())
    for mu in (1.5, 0.8, 1.0):
        model.extend(list(branches[mu].values()), 99)
        model.reducer.model()
    return model


def test_the_basis_is_orthonormal_with_a_supremizer_for_each_pressure(channel, model):
    basis = model.basis
    np.testing.assert_allclose(
        basis.vectors @ channel.product @ basis.vectors.T, np.eye(21), atol=1e-12
    )
    assert {name: len(rows) for name, rows in basis.rows().items()} == {
        "velocity": 14,
        "pressure": 7,
    }


def test_a_redundant_snapshot_or_one_too_many_is_left_out(model, branches):
    assert not model.basis.add_snapshot(branches[0.8][1].u)
    assert not model.extend(list(branches[0.6].values()), max_size=9)
    assert (model.basis.size, len(model.basis.vectors), len(model.snapshots)) == (7, 21, 7)


def assert_matches_projection(operators, basis):
    dimension = operators.constant.shape[1]
    tensors, direct = (
        reduced_system(basis.problem, operators),
        projected_system(basis.problem, basis.vectors[:dimension]),
    )
    a = np.random.default_rng(0).standard_normal(dimension) * basis.problem.scale
    for part in ("residual", "jacobian"):
        expected = getattr(direct, part)(a, 0.77)
        np.testing.assert_allclose(
            getattr(tensors, part)(a, 0.77), expected, rtol=0, atol=1e-11 * np.abs(expected).max()
        )
    outputs = basis.problem.outputs(basis.state(a), 0.77)
    point = np.array([[0.77, *held_values(basis.problem)]])
    formulas = built_in_outputs(basis.problem, operators, list(outputs))
    np.testing.assert_allclose(
        [f(a[None], point)[0] for f in formulas.values()], [*outputs.values()]
    )


def test_the_tensor_model_equals_direct_projection_when_grown_cut_and_stored(model):
    operators = model.reducer.model()
    assert_matches_projection(operators, model.basis)
    assert_matches_projection(operators.truncated(12), model.basis)
    assert_matches_projection(model_from(operators.variables(), model.basis.problem), model.basis)


def test_a_cubic_problems_tensors_equal_direct_projection():
    basis = Basis(problem := load_problem("chafee-infante"))
    for k in range(1, 5):
        basis.add_snapshot(
            np.sin(k * problem.x[1:-1]) + problem.x[1:-1] * (np.pi - problem.x[1:-1])
        )
    assert_matches_projection(model_from(Projector(basis).model().variables(), problem), basis)


def test_a_reduced_solve_never_touches_the_full_problem(model, monkeypatch):
    system = model.system()
    for method in ("residual", "jacobian"):
        monkeypatch.setattr(type(model.basis.problem), method, None)
    assert [len(roots) for mu, roots in model.sweep([0.8, 1.5], True) if mu in (0.8, 1.5)] == [3, 1]
    assert isinstance(system, TensorSystem)


def test_the_estimator_vanishes_at_snapshots_and_exceeds_the_error_elsewhere(
    channel, model, branches
):
    estimates = deflated_estimator(model, [0.8, 0.9, 1.0, 1.5], [])
    estimates = with_fresh_betas(model.basis, model.executor, estimates, estimates)
    assert len(estimates) == 10
    for estimate in estimates:
        u, mu = model.basis.state(estimate.root.u), estimate.root.mu
        error = min(np.sqrt((u - r.u) @ channel.product @ (u - r.u)) for r in branches[mu].values())
        if mu == 0.9:
            assert estimate.linear > error > 1e-3
        else:
            assert estimate.relative(estimate.linear) < 1e-8


def test_a_carried_beta_says_so(model):
    old = deflated_estimator(model, [1.3, 1.5], [])[:1]
    (old,) = with_fresh_betas(model.basis, model.executor, old, old)
    new = measure(model.basis, Solve(1.3, old.root.u + 0.01), 0, [old])
    assert (old.beta_computed, new.beta_computed, new.beta) == (True, False, old.beta)
    assert new.drift == pytest.approx(0.01 * np.sqrt(21))


def estimate(residual, beta=0.5):
    return Estimate(Solve(1.0, np.zeros(1)), 0, residual, 1.0, beta, lipschitz=2.0)


def test_the_nonlinear_estimator_takes_over_once_tau_is_at_most_one_everywhere():
    small, large = estimate(0.04), estimate(0.1)
    assert (small.tau, large.tau) == pytest.approx((0.64, 1.6))
    assert estimator_values([small]) == pytest.approx([0.5 / 2.0 * (1 - np.sqrt(1 - 0.64))])
    assert estimator_values([small, large]) == pytest.approx([0.08, 0.2])


@pytest.mark.parametrize("broken", [estimate(np.nan), estimate(0.0, beta=0.0), estimate(1, np.nan)])
def test_an_estimator_that_is_not_finite_is_never_small(broken):
    assert estimator_values([broken]) == [np.inf]


def test_pod_has_the_gram_matrixs_eigenvalues_and_its_optimal_error(channel, branches):
    snapshots = [roots[0].u for roots in branches.values()]
    basis, eigenvalues = pod(channel, snapshots, 3)
    block, shifted = channel.blocks["velocity"], np.array(snapshots) - channel.lifting
    gram = shifted[:, block] @ channel.product[block, block] @ shifted[:, block].T
    np.testing.assert_allclose(
        eigenvalues["velocity"][:5], linalg.eigvalsh(gram)[:-6:-1], rtol=1e-6
    )
    rests = [(u - basis.state(basis.coefficients(u)))[block] for u in snapshots]
    lost = sum(rest @ channel.product[block, block] @ rest for rest in rests)
    assert lost == pytest.approx(eigenvalues["velocity"][3:].sum())
    assert pod(channel, snapshots[:2] * 3, 5)[0].size == 2


@pytest.fixture(scope="module")
def widths():
    """A basis of coanda-width from three flows, grown one at a time, and its tensors."""
    basis = Basis(problem := VariableWidth(CHANNEL.mesh(6, 3, 10)))
    projector = Projector(basis)
    for mu, width in ((2.0, 1.5), (1.5, 2.5), (2.0, 3.5)):
        system = full_system(sliced(problem, {"width": width}))
        basis.add_snapshot(newton(system, mu, problem.lifting, NewtonSettings()).u)
        operators = projector.model()
    return basis, model_from(operators.variables(), problem)


def test_tensors_in_several_parameters_equal_direct_projection_on_any_slice(widths):
    basis, operators = widths
    for width in (1.0, 3.1):
        line = sliced(basis.problem, {"width": width})
        assert_matches_projection(operators, Basis(line, basis.vectors))


def test_eliminating_the_pressure_leaves_a_third_of_the_unknowns_and_the_same_roots(widths):
    basis, operators = widths
    line, values = sliced(basis.problem, {"width": 3.1}), [1.6, 2.0]
    small = condensed(pivoted(operators, first_point(sliced(basis.problem))), line)
    assert (small.system.dimension, len(basis.vectors)) == (3, 9)
    points = small.points(values)
    roots, signs = newton_together(small.model, np.zeros((2, 3)), points, 1.0, 1e-12)
    whole = projected_system(line, basis.vectors)
    expected = [newton(whole, mu, np.zeros(9), NewtonSettings()).u for mu in values]
    found = small.coefficients(roots, values)
    determinants = np.linalg.det(operators.linearised(found, points)[1])
    assert list(small.orientation * signs) == list(np.sign(determinants))
    np.testing.assert_allclose(found, expected, atol=1e-9 * np.abs(expected).max())


def test_wrong_terms_in_the_parameters_are_refused(widths, monkeypatch):
    basis, _ = widths
    monkeypatch.setattr(
        "replicate.rom.models.terms.term_values", lambda _, p, joint: np.array([1, p[1], p[0]])
    )
    with pytest.raises(InputError, match="`parameter_terms`"):
        Projector(basis).model()


@pytest.mark.parametrize("softest", [1.0, 1e-4, 1e-9, -1e-9])
@pytest.mark.parametrize("unit", [1.0, 1e-50, 1e50])
def test_a_jacobian_in_single_precision_changes_no_root_and_no_sign(softest, unit, monkeypatch):
    """Single precision cannot hold the softest of these modes, nor the extreme units."""
    random = np.random.default_rng(0)
    turn, _ = np.linalg.qr(random.standard_normal((6, 6)))
    linear = turn @ np.diag([softest, 1, 2, 3, 4, 5]) @ turn.T
    root = random.standard_normal(6)
    quadratic = 1e-3 * abs(softest) * random.standard_normal((1, 6, 6, 6))
    quadratic += quadratic.swapaxes(2, 3)
    constant = -linear @ root - quadratic[0] @ root @ root
    tensors = {"constant": constant[None], "linear": linear[None], "quadratic": quadratic}
    parts = {name: unit * tensor for name, tensor in tensors.items()}
    parts |= {"cubic": np.zeros((0, 6, 6, 6, 6)), "outputs": np.zeros(0), "powers": np.zeros(1)}
    results = []
    for large in (10**9, 0):
        monkeypatch.setattr(operators, "LARGE", large)
        model = Operators(**parts, active=np.arange(6), terms=Terms(lambda point: [1.0], [[0.0]]))
        assert (model.roughly_linearised is None) == bool(large)
        results.append(newton_together(model, 1.01 * root[None], np.zeros((1, 1)), 1.0, 1e-10))
    for roots, signs in results:
        assert roots[0] == pytest.approx(root, abs=1e-9 + 1e-14 / abs(softest))
        assert signs == [np.sign(softest)]
