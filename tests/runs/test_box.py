"""The greedy over a box, against solutions that are known in closed form or found otherwise."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import brentq

from replicate import Problem, Study
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor
from replicate.errors import InputError, ReplicateError
from replicate.problem.parameters import sliced
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.certificate import certify
from replicate.rom.certify.estimators import measure
from replicate.rom.certify.iterated_bound import examine_root
from replicate.rom.greedy.loop import worst_points
from replicate.rom.greedy.state import GreedyState
from replicate.rom.online.finder import RootFinder
from replicate.rom.online.landmarks import landmarks
from replicate.rom.online.reduced_branches import ReducedBranch
from replicate.runs.engine.runner import Run
from replicate.runs.records.stored_model import StoredModel

pytestmark = [pytest.mark.filterwarnings("error::UserWarning"), pytest.mark.xdist_group("box")]


class Cusp(Problem):
    """x³ - b x - a = 0, which drives a chain of unknowns that the basis must compress."""

    size, degree, scale = 12, 3, 1.0
    parameters = {"a": (-1.0, 1.3), "b": (-0.7, 1.5)}
    shift = np.eye(size, k=-1)

    def residual(self, u, a, b):
        return np.r_[u[0] ** 3 - b * u[0] - a, (u - (0.3 + 0.1 * b) * self.shift @ u)[1:]]

    def jacobian(self, u, a, b):
        matrix = np.eye(self.size) - (0.3 + 0.1 * b) * self.shift
        matrix[0, 0] = 3 * u[0] ** 2 - b
        return matrix

    def guess(self, a, b):
        return np.ones(self.size)

    def outputs(self, u, a, b):
        return {"x": u[0]}

    def mass_at(self, a, b):
        return (2 + b) * self.mass

    def lipschitz(self, u, a, b, radius):
        return 6 * (abs(u[0]) + radius)

    def exact(self, a, b):
        roots = np.roots([1.0, 0.0, -b, -a])
        return [x * (0.3 + 0.1 * b) ** np.arange(12) for x in np.sort(roots[roots.imag == 0].real)]


class Gelfand(Problem):
    """u'' + load exp(u / (1 + epsilon u)) = 0 by finite differences. It is no polynomial."""

    size = 19
    parameters = {"load": (1.0, 8.0), "epsilon": (0.15, 0.3)}
    laplacian = 20**2 * (2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))

    def residual(self, u, load, epsilon):
        return self.laplacian @ u - load * np.exp(u / (1 + epsilon * u))

    def jacobian(self, u, load, epsilon):
        slope = np.exp(u / (1 + epsilon * u)) / (1 + epsilon * u) ** 2
        return self.laplacian - np.diag(load * slope)

    def outputs(self, u, load, epsilon):
        return {"peak": u[9]}

    def peaks(self, load, epsilon):
        """By shooting from the middle."""

        def boundary_value(peak):
            def source(u):
                return load * np.exp(np.maximum(u, -1) / (1 + epsilon * np.maximum(u, -1))) / 20**2

            before, u = peak, peak - source(peak) / 2
            for _ in range(9):
                before, u = u, 2 * u - before - source(u)
            return u

        trials = np.geomspace(0.01, 2000, 4000)
        crossings = np.flatnonzero(np.diff(np.sign(boundary_value(trials))))
        return [brentq(boundary_value, *trials[k : k + 2]) for k in crossings]


class Pitchfork(Problem):
    """x (c x² + b² - a) = 0 and y = b x + x² / c, in three parameters."""

    size, degree = 2, 3
    parameters = {"a": (0.2, 2.0), "b": (0.6, 1.1), "c": (1.0, 2.0)}

    def parameter_terms(self, a, b, c):
        return [1, a - b**2, b, c, 1 / c, 2 * c]

    def residual(self, u, a, b, c):
        x, y = u
        return np.array([x * (c * x**2 + b**2 - a), y - b * x - x**2 / c])

    def jacobian(self, u, a, b, c):
        return np.array([[3 * c * u[0] ** 2 + b**2 - a, 0], [-b - 2 * u[0] / c, 1]])

    def outputs(self, u, a, b, c):
        return {"x": u[0], "y": u[1]}


def reduced(problem, folder, **settings):
    study = Study(problem, folder, effort=0.1)
    study.reduce(**settings)
    return study


def stored(study):
    return StoredModel(study.store, study.store.runs(kind="reduce")[-1], study.problem)


def random_points(problem, count):
    low, high = np.transpose(list(problem.parameters.values()))
    return np.random.default_rng(1).uniform(low, high, (count, len(low))).tolist()


def at(study, point):
    return dict(zip(list(study.problem.parameters)[1:], point[1:], strict=True))


def predict(study, point, **options):
    return study.predict(point[0], at=at(study, point), **options)


@pytest.fixture(scope="module")
def cusp(tmp_path_factory):
    return reduced(Cusp(), tmp_path_factory.mktemp("cusp"), tolerance=1e-5)


def test_every_branch_of_a_cusp_is_predicted_to_the_tolerance(cusp):
    summary = stored(cusp).run.summary
    assert (summary["stop"], summary["warnings"]) == ("converged", [])
    assert summary["n"] < Cusp.size
    thin = [(side * 2 * (b / 3) ** 1.5, b) for b in (0.01, 0.1, 1.0) for side in (-0.98, 0.3, 1.02)]
    counts = set()
    for point in [*random_points(Cusp, 100), *thin]:
        found = predict(cusp, point, states=True)
        np.testing.assert_allclose([root.u for root in found], Cusp().exact(*point), atol=3e-5)
        counts.add(len(found))
    assert counts == {1, 3}


def test_the_training_set_closes_in_on_the_folds_and_on_the_cusp(cusp):
    trained = stored(cusp).trained
    folds = {
        b: [mark.mu for mark in landmarks(line, trained.box.interval, trained.scale)]
        for (b,), line in trained.lines.items()
    }
    for (b,), line in trained.lines.items():
        if b > 0.1:
            fold = 2 * (b / 3) ** 1.5
            assert folds[b] == pytest.approx([-fold, fold], abs=1e-8)
            assert min(abs(a - fold) for a in line.roots) < 2.3 / 250
    one, three = ([b for b in folds if len(folds[b]) == n] for n in (0, 2))
    assert 0 < min(three) - max(one) < 2.2 / 30


def test_every_record_has_all_parameters_and_every_root_an_estimate(cusp):
    store, run = cusp.store, stored(cusp).run
    last = run.summary["iterations"]
    roots, estimates = (read(run=run, iteration=last) for read in (store.roots, store.estimates))
    assert [(r.parameters, r.branch) for r in roots] == [
        (e.parameters, e.branch) for e in estimates
    ]
    assert max(e.relative for e in estimates) == run.summary["estimator"] < 1e-5
    for solve in (s for s in store.solves(run=run, arrays=True) if s.branch):
        assert abs(Cusp().residual(solve.fields["u"][1], **solve.parameters)).max() < 1e-7


def test_a_point_outside_the_box_says_so_and_is_still_tried(cusp):
    for point in [(3.0, 1.0), (0.1, 1.7)]:
        with pytest.warns(UserWarning, match="outside the trained box"):
            found = predict(cusp, point)
        assert all(root.extrapolated for root in found)
        xs = [root.outputs["x"] for root in found]
        assert xs == pytest.approx([u[0] for u in Cusp().exact(*point)], abs=1e-3)


def test_a_count_that_training_does_not_lead_one_to_expect_is_unresolved(cusp):
    trained = stored(cusp).trained
    ends = trained.box.interval
    false = ReducedBranch(ends, np.full((2, trained.model.dimension), 0.1))
    lines = {
        at: replace(line, branches={**line.branches, 9: false})
        for at, line in trained.lines.items()
    }
    roots, unresolved = RootFinder(replace(trained, lines=lines), None).on_slice([0.1], (1.0,))
    assert (len(roots), unresolved) == (3, [0.1])


@pytest.mark.parametrize("b", [1.2, 1.5])
def test_a_root_on_a_slice_has_a_certificate_that_holds(cusp, b):
    found = cusp.predict(0.1, at={"b": b}, certify=True, states=True)
    assert [root.branch for root in found] == [f"branch-{k}" for k in range(3)]
    for root, u in zip(found, Cusp().exact(0.1, b), strict=True):
        error = np.linalg.norm(root.u - u)
        round_off = 100 * np.finfo(float).eps  # The basis can hold a training line exactly.
        assert error <= root.bound < 2 * error + round_off


def test_as_a_problem_the_model_is_the_projection_of_the_full_one(cusp):
    model = stored(cusp)
    small, full, rows, point = model.as_problem().recipe(), Cusp(), model.basis.vectors, (0.2, 0.9)
    a = small.guess(*point)
    assert np.linalg.norm(small.residual(a, *point)) < 0.3
    a += 0.1  # In place, as a user's loop may.
    u = model.basis.state(a)
    np.testing.assert_allclose(
        small.residual(a, *point), rows @ full.residual(u, *point), atol=1e-9
    )
    np.testing.assert_allclose(
        small.jacobian(a, *point), rows @ full.jacobian(u, *point) @ rows.T, atol=1e-9
    )
    np.testing.assert_allclose(small.mass_at(*point).toarray(), 2.9 * np.eye(len(a)), atol=1e-9)
    assert small.outputs(a, *point) == pytest.approx(full.outputs(u, *point))
    assert small.parameters == full.parameters


def test_a_search_is_stored_once_for_solve_and_reduce(cusp):
    def searches():
        return [run.id for run in cusp.store.runs(kind="search")]

    before = searches()
    assert len(before) == stored(cusp).run.summary["lines"]
    cusp.solve(0.1, at={"b": 1.5})
    assert searches() == before


def test_the_true_errors_on_a_box_fall_to_the_tolerance(cusp):
    run = cusp.reduce(tolerance=1e-5, errors=True)
    errors = cusp.store.errors(kind="galerkin", n=run.summary["n"])
    assert len({error.parameters["b"] for error in errors}) == 3
    assert len(errors) > 150
    assert max(error.total for error in errors) < 1e-4
    assert max(e.total or 1 for e in cusp.store.errors(kind="galerkin", n=1)) > 1e-2


def test_a_certified_model_of_a_box_has_a_certificate_for_every_training_root(cusp, tmp_path):
    study = Study(Cusp(), shutil.copytree(cusp.path, tmp_path / "copy"), effort=0.1)
    run = study.reduce("certified", training=4)
    estimates = study.store.estimates(run=run, iteration=run.summary["iterations"])
    assert run.summary["stop"] == "converged"
    assert len({estimate.parameters["b"] for estimate in estimates}) == run.summary["lines"]
    assert all(estimate.certified and estimate.bound < 1e-3 for estimate in estimates)


@pytest.mark.parametrize("interrupt_after", ["iteration 1", "iteration 2"])
def test_an_interrupted_run_equals_an_unbroken_one(cusp, tmp_path, monkeypatch, interrupt_after):
    """With one sample in each iteration, the greedy needs several."""
    first_points = GreedyState.first_points
    monkeypatch.setattr(GreedyState, "first_points", lambda state: first_points(state)[:1])
    monkeypatch.setattr("replicate.rom.greedy.loop.worst_points", lambda s: worst_points(s)[:1])
    folders = [shutil.copytree(cusp.path, tmp_path / name) for name in ("unbroken", "resumed")]
    unbroken = stored(reduced(Cusp(), folders[0], tolerance=1e-6, training=3))
    assert unbroken.run.summary["iterations"] > 2
    commit = Run.commit

    def interrupted(run, name, *more):
        commit(run, name, *more)
        if name == interrupt_after:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Run, "commit", interrupted)
        with pytest.raises(KeyboardInterrupt):
            reduced(Cusp(), folders[1], tolerance=1e-6, training=3)
    resumed = stored(reduced(Cusp(), folders[1], tolerance=1e-6, training=3))
    np.testing.assert_array_equal(resumed.basis.vectors, unbroken.basis.vectors)
    assert resumed.run.summary == unbroken.run.summary


def test_gelfands_folds_are_right_up_to_the_cusp(tmp_path):
    study = reduced(problem := Gelfand(), tmp_path)
    assert stored(study).run.summary["stop"] == "converged"
    near = [(load, e) for e in (0.236, 0.241, 0.244) for load in np.arange(4.9, 5.2, 0.01).tolist()]
    counts = []
    for point in [*random_points(problem, 30), *near]:
        peaks = [root.outputs["peak"] for root in predict(study, point)]
        assert peaks == pytest.approx(problem.peaks(*point), rel=2e-3)
        counts.append(len(peaks))
    assert counts[30:].count(3) > 8


def test_three_parameters(tmp_path):
    study = reduced(problem := Pitchfork(), tmp_path, training=5)
    assert stored(study).run.summary["stop"] == "converged"
    for a, b, c in random_points(problem, 60):
        xs = np.sqrt((a - b**2) / c) * np.array([-1, 0, 1]) if a > b**2 else np.zeros(1)
        found = [list(root.outputs.values()) for root in predict(study, (a, b, c))]
        np.testing.assert_allclose(found, np.column_stack([xs, b * xs + xs**2 / c]), atol=1e-8)


class Mirrored(Problem):
    """A pitchfork whose outputs, an energy and a mean, cannot tell its mirror images apart."""

    size, degree = 2, 3
    parameters = {"a": (0.2, 2.0), "b": (0.6, 1.1)}

    def residual(self, u, a, b):
        odd, even = u[0] - u[1], u[0] + u[1]
        return np.array([odd**3 - (a - b) * odd + even, even - odd**3 + (a - b) * odd])

    def outputs(self, u, a, b):
        return {"mean": u.mean(), "energy": u @ u}


@pytest.mark.parametrize("problem", [Cusp, Mirrored])
def test_solve_and_predict_give_each_solution_the_same_name(cusp, tmp_path, problem):
    study = cusp if problem is Cusp else reduced(problem(), tmp_path, training=4)
    counts = set()
    for point in [*random_points(problem, 6), (0.3, 1.0)]:
        solved = {s.branch: s.u for s in study.solve(point[0], at=at(study, point))}
        predicted = {root.branch: root.u for root in predict(study, point, states=True)}
        assert predicted.keys() == solved.keys()
        for name, u in solved.items():
            np.testing.assert_allclose(predicted[name], u, atol=1e-4)
        counts.add(len(solved))
    assert counts == {1, 3}


def test_a_model_that_is_too_small_does_not_claim_to_have_converged(cusp, tmp_path):
    with pytest.warns(UserWarning, match="misses its tolerance|has no root"):
        study = reduced(Cusp(), shutil.copytree(cusp.path, tmp_path / "s"), size=1, training=5)
    summary = stored(study).run.summary
    assert (summary["stop"], summary["n"]) == ("size limit", 1)
    assert summary["unresolved"]


class Forgetful(Problem):
    """-u'' = mu (1 + u²) has two solutions up to a fold at 4.754, and none beyond."""

    size, parameter_range, degree = 49, (1.0, 6.0), 2
    product = sparse.diags([-50.0, 100.0, -50.0], [-1, 0, 1], (49, 49)).tocsr()

    def residual(self, u, mu):
        return self.product @ u - mu * (1 + u * u) / 50


def test_a_model_of_one_function_keeps_the_solutions_that_the_search_found(tmp_path):
    with pytest.warns(UserWarning, match="misses its tolerance|has no root"):
        study = reduced(Forgetful(), tmp_path, size=1)
    run = stored(study).run
    assert (run.summary["stop"], run.summary["n"]) == ("size limit", 1)
    assert all(4.5 < mu < 4.755 for mu in run.summary["unestimated"])
    assert len(study.store.estimates(run=run, mu=1.0)) == 2


class Scalar(Problem):
    size = 1
    parameters = {"a": (0.5, 2.0), "b": (1.0, 1.5)}

    def __init__(self, function):
        self.function = function

    def residual(self, u, a, b):
        return self.function(u, a, b)

    def guess(self, a, b):
        return np.ones(1)


def test_no_solution_beyond_a_fold_is_an_answer(tmp_path):
    study = reduced(Scalar(lambda u, a, b: u**2 + a - b), tmp_path, training=4)
    assert stored(study).run.summary["stop"] == "converged"
    assert [len(predict(study, (a, 1.2))) for a in (0.9, 1.3)] == [2, 0]


@pytest.mark.parametrize("limits", [(1.6, 9.0), (9.0, 1.33)])
@pytest.mark.filterwarnings("default::UserWarning")
def test_a_branch_that_cannot_be_followed_is_no_convergence(tmp_path, limits):
    problem = Scalar(
        lambda u, *point: u - point[1] + np.where(point > np.array(limits), np.nan, 0).sum()
    )
    with pytest.warns(UserWarning, match="NaN"):
        study = reduced(problem, tmp_path, training=3)
    assert stored(study).run.summary["stop"] == "incomplete search"
    with pytest.warns(UserWarning, match="NaN|training") as warned:
        predict(study, (1.8, 1.34))
    assert any("not the solutions that its training knew" in str(w.message) for w in warned)


@pytest.mark.parametrize("degree", [None, 1])
def test_a_model_of_trivial_solutions_needs_no_basis(tmp_path, degree):
    problem = Scalar(lambda u, a, b: (a + b) * u)
    problem.degree, problem.guess = degree, lambda a, b: np.zeros(1)
    study = reduced(problem, tmp_path, training=2)
    model = stored(study)
    assert (model.run.summary["stop"], model.size) == ("converged", 0)
    (root,) = predict(study, (1.0, 1.2))
    assert (root.branch, root.outputs) == ("branch-0", {"mean": 0.0})
    with pytest.raises(InputError, match="no unknowns"):
        model.as_problem()


def test_a_problem_without_solutions_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "replicate.branches.search.branch_search.first_root", lambda _, mu: Solve(mu, 0, "slow")
    )
    with pytest.raises(ReplicateError, match="Found no solution"):
        reduced(Scalar(lambda u, a, b: u**2 + a * b), tmp_path, training=2)


def test_a_root_too_rough_for_the_theorem_gets_a_bound_through_its_newton_iterates():
    problem = Cusp()
    problem.lipschitz = lambda u, a, b, radius: 1e3 * Cusp.lipschitz(problem, u, a, b, radius)
    line, exact = sliced(problem, {"b": 1.2}), problem.exact(0.1, 1.2)[2]
    basis, executor = Basis(line, np.eye(12)), Executor(line)
    rough, false = Solve(0.1, exact + 0.003), Solve(0.1, np.eye(12)[0] * 0.64)
    (direct,) = certify(basis, executor, [measure(basis, rough, 0)])
    assert direct.h > 1
    bound, nothing = (examine_root(line, root.u, root.mu).bound for root in (rough, false))
    assert 1 <= bound / np.linalg.norm(rough.u - exact) < 1.01
    assert nothing is None
