"""The greedy over a box, against solutions that are known in closed form or found otherwise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from replicate import Problem
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor
from replicate.errors import InputError, ReplicateError
from replicate.problem.parameters import sliced
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.certificate import certify
from replicate.rom.certify.estimators import measure
from replicate.rom.certify.iterated_bound import examine_root
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Reporter, Run, Runner
from replicate.runs.plans.assessment import certified
from replicate.runs.plans.box import BoxGreedy
from replicate.runs.records.box_models import StoredBox
from replicate.store import Store


class Cusp(Problem):
    """x³ - b x - a = 0, which drives a chain of unknowns that the basis must compress."""

    size, degree = 12, 3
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


def reduced(problem, folder, workers=1, **settings):
    store, plan = Store.create(folder), replace(BoxGreedy.of(problem), effort=0.1, **settings)
    with Cluster(workers) as cluster:
        return StoredBox(store, Runner(store, cluster, Reporter()).ensure(problem, plan), problem)


def random_points(problem, count):
    low, high = np.transpose(list(problem.parameters.values()))
    return np.random.default_rng(1).uniform(low, high, (count, len(low))).tolist()


def by_name(answer):
    return sorted((name, root, outputs) for root, (name, outputs) in answer.roots.items())


@pytest.fixture(scope="module")
def cusp(tmp_path_factory):
    return reduced(Cusp(), tmp_path_factory.mktemp("cusp"), tolerance=1e-5)


def test_every_branch_of_a_cusp_is_predicted_to_the_tolerance(cusp):
    assert (cusp.run.summary["stop"], cusp.run.summary["warnings"]) == ("converged", [])
    assert cusp.size < Cusp.size
    thin = [(side * 2 * (b / 3) ** 1.5, b) for b in (0.01, 0.1, 1.0) for side in (-0.98, 0.3, 1.02)]
    answers = cusp.predict([*random_points(Cusp, 100), *thin])
    assert {len(answer.roots) for answer in answers} == {1, 3}
    for answer in answers:
        assert (answer.resolved, answer.outside) == (True, False)
        states = [cusp.basis.state(root.u) for _, root, _ in by_name(answer)]
        np.testing.assert_allclose(states, Cusp().exact(**answer.parameters), atol=3e-5)


def test_the_training_set_closes_in_on_the_folds_and_on_the_cusp(cusp):
    for (b,), line in cusp.atlas.lines.items():
        if b > 0.1:
            fold = 2 * (b / 3) ** 1.5
            assert line.changes == pytest.approx((-fold, fold), abs=cusp.box.cell)
            assert min(abs(a - fold) for a in line.roots) < 3.5 * cusp.box.cell
    one, three = ([b for (b,), k in cusp.atlas.lines.items() if max(k.counts) == n] for n in (1, 3))
    assert 0 < min(three) - max(one) < 2.2 / 30


def test_every_record_has_all_parameters_and_every_root_an_estimate(cusp):
    store, last = cusp.store, cusp.run.summary["iterations"]
    roots, estimates = (
        read(run=cusp.run, iteration=last) for read in (store.roots, store.estimates)
    )
    assert [(r.parameters, r.branch) for r in roots] == [
        (e.parameters, e.branch) for e in estimates
    ]
    assert max(e.relative for e in estimates) == cusp.run.summary["estimator"] < 1e-5
    for solve in (s for s in store.solves(run=cusp.run, arrays=True) if s.branch):
        assert abs(Cusp().residual(solve.fields["u"][1], **solve.parameters)).max() < 1e-7


def test_a_point_outside_the_box_says_so_and_is_still_tried(cusp):
    for answer in cusp.predict([(3.0, 1.0), (0.1, 1.7)]):
        assert answer.outside
        xs = [outputs["x"] for *_, outputs in by_name(answer)]
        assert xs == pytest.approx([u[0] for u in Cusp().exact(**answer.parameters)], abs=1e-3)
    with pytest.raises(InputError, match="is a, b"):
        cusp.predict([(0.1,)])


def test_a_count_that_training_does_not_lead_one_to_expect_is_unresolved(cusp):
    lines = {at: replace(line, counts=(5,), changes=()) for at, line in cusp.atlas.lines.items()}
    assert not replace(cusp.atlas, lines=lines).roots((1.0,), [0.1])[0.1].resolved


def test_a_root_on_a_slice_has_a_certificate_that_holds(cusp):
    line = cusp.along({"b": 1.2})
    roots = line.roots([0.1])
    assert [name for name, _ in line.labels(roots).values()] == [f"branch-{k}" for k in range(3)]
    estimates = certified(line, Executor(line.problem), roots)
    for estimate, u in zip(estimates, Cusp().exact(0.1, 1.2), strict=True):
        error = np.linalg.norm(line.basis.state(estimate.root.u) - u)
        assert estimate.objection == ""
        assert 0.5 * estimate.bound < error <= estimate.bound
    assert {len(seed.u) for seed in line.seeds(2)} == {line.model(2).constant.shape[1]} == {2}
    with pytest.raises(InputError, match="no parameter 'c'"):
        cusp.along({"c": 1.0})


def test_as_a_problem_the_model_is_the_projection_of_the_full_one(cusp):
    small, full, rows, point = cusp.as_problem().recipe(), Cusp(), cusp.basis.vectors, (0.2, 0.9)
    a = small.guess(*point)
    assert np.linalg.norm(small.residual(a, *point)) < 0.3
    a += 0.1  # In place, as a user's loop may.
    u = cusp.basis.state(a)
    np.testing.assert_allclose(
        small.residual(a, *point), rows @ full.residual(u, *point), atol=1e-9
    )
    np.testing.assert_allclose(
        small.jacobian(a, *point), rows @ full.jacobian(u, *point) @ rows.T, atol=1e-9
    )
    np.testing.assert_allclose(small.mass_at(*point).toarray(), 2.9 * np.eye(len(a)), atol=1e-9)
    assert small.outputs(a, *point) == pytest.approx(full.outputs(u, *point))
    assert small.parameters == full.parameters


def test_an_interrupted_run_equals_an_unbroken_one(cusp, tmp_path, monkeypatch):
    assert cusp.run.summary["iterations"] > 1
    commit = Run.commit

    def interrupted(run, name, *more):
        commit(run, name, *more)
        if name == "iteration 1":
            raise KeyboardInterrupt

    monkeypatch.setattr(Run, "commit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        reduced(Cusp(), tmp_path, tolerance=1e-5)
    monkeypatch.undo()
    resumed = reduced(Cusp(), tmp_path, tolerance=1e-5)
    np.testing.assert_array_equal(resumed.basis.vectors, cusp.basis.vectors)
    assert resumed.run.summary == cusp.run.summary


def test_gelfands_folds_are_right_up_to_the_cusp(tmp_path):
    model = reduced(problem := Gelfand(), tmp_path)
    assert model.run.summary["stop"] == "converged"
    near = [(load, e) for e in (0.236, 0.241, 0.244) for load in np.arange(4.9, 5.2, 0.01).tolist()]
    answers = model.predict([*random_points(problem, 30), *near])
    assert sum(len(answer.roots) == 3 for answer in answers[30:]) > 8
    for answer in answers:
        peaks = [outputs["peak"] for *_, outputs in by_name(answer)]
        assert answer.resolved
        assert peaks == pytest.approx(problem.peaks(**answer.parameters), rel=2e-3)


def test_three_parameters(tmp_path):
    model = reduced(problem := Pitchfork(), tmp_path, points=5)
    assert model.run.summary["stop"] == "converged"
    for answer in model.predict(random_points(problem, 60)):
        a, b, c = answer.parameters.values()
        xs = np.sqrt((a - b**2) / c) * np.array([-1, 0, 1]) if a > b**2 else np.zeros(1)
        found = [list(outputs.values()) for *_, outputs in by_name(answer)]
        np.testing.assert_allclose(found, np.column_stack([xs, b * xs + xs**2 / c]), atol=1e-8)


def test_a_model_that_is_too_small_does_not_claim_to_have_converged(tmp_path):
    summary = reduced(Cusp(), tmp_path, size=1, points=5).run.summary
    assert (summary["stop"], summary["n"]) == ("size limit", 1)
    assert summary["estimator"] > 5e-4
    assert "misses its tolerance" in summary["warnings"][0]


class Scalar(Problem):
    size = 1
    parameters = {"a": (0.5, 2.0), "b": (1.0, 1.5)}

    def __init__(self, function):
        self.function = function

    def residual(self, u, a, b):
        return self.function(u, a, b)

    def jacobian(self, u, a, b):
        return np.diag(self.function(u + 1e-6, a, b) - self.function(u - 1e-6, a, b)) / 2e-6

    def guess(self, a, b):
        return np.ones(1)


def test_no_solution_beyond_a_fold_is_an_answer(tmp_path):
    model = reduced(Scalar(lambda u, a, b: u**2 + a - b), tmp_path, points=4)
    assert model.run.summary["stop"] == "converged"
    answers = model.predict([(0.9, 1.2), (1.3, 1.2)])
    assert [(len(answer.roots), answer.resolved) for answer in answers] == [(2, True), (0, True)]


@pytest.mark.parametrize("limits", [(1.6, 9.0), (9.0, 1.33)])
def test_a_branch_that_cannot_be_followed_is_no_convergence(tmp_path, limits):
    problem = Scalar(
        lambda u, *point: u - point[1] + np.where(point > np.array(limits), np.nan, 0).sum()
    )
    model = reduced(problem, tmp_path, points=3)
    assert model.run.summary["stop"] == "no new snapshot"
    assert any("A branch ends" in text for text in model.run.summary["warnings"])
    assert not model.predict([(1.8, 1.34)])[0].resolved


@pytest.mark.parametrize("degree", [None, 1])
def test_a_model_of_trivial_solutions_needs_no_basis(tmp_path, degree):
    problem = Scalar(lambda u, a, b: (a + b) * u)
    problem.degree, problem.guess = degree, lambda a, b: np.zeros(1)
    model = reduced(problem, tmp_path, points=2)
    assert (model.run.summary["stop"], model.size) == ("converged", 0)
    ((name, _, outputs),) = by_name(model.predict([(1.0, 1.2)])[0])
    assert (name, outputs) == ("branch-0", {"mean": 0.0})
    with pytest.raises(InputError, match="no unknowns"):
        model.as_problem()


def test_a_problem_without_solutions_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "replicate.branches.search.branch_search.first_root", lambda _, mu: Solve(mu, 0, "slow")
    )
    with pytest.raises(ReplicateError, match="Found no solution"):
        reduced(Scalar(lambda u, a, b: u**2 + a * b), tmp_path, points=2)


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
