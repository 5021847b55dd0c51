"""Training in boxes that have too many edges to search them all."""

from contextlib import contextmanager
from itertools import combinations

import numpy as np
import pytest

from replicate import InputError, Problem, Study
from replicate.problem.box import Box
from replicate.runs.engine.runner import Run
from tests.branches.systems import Notes
from tests.standalone.boxes import random_points

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Rod(Problem):
    """-(k u')' = 1, with another k on each part. It names no terms in its parameters."""

    size, degree = 23, 1

    def __init__(self, parts):
        self.parameters = {f"k{i}": (0.2, 1.0) for i in range(parts)}
        self.part = np.arange(self.size + 1) * parts // (self.size + 1)
        self.slopes = np.eye(self.size + 1, self.size) - np.eye(self.size + 1, self.size, -1)

    def residual(self, u, *k):
        return self.jacobian(u, *k) @ u - 1

    def jacobian(self, u, *k):
        return self.slopes.T * np.array(k)[self.part] @ self.slopes


class Watcher(Notes):
    def __init__(self):
        super().__init__()
        self.words = []

    @contextmanager
    def task(self, title):
        yield lambda fraction, words: self.words.append(words)


def test_a_rod_in_twelve_parameters_meets_its_tolerance_between_the_lines(tmp_path):
    problem = Rod(12)
    watcher = Watcher()
    study = Study(problem, tmp_path, reporter=watcher)
    summary = study.reduce(training=2).summary
    assert (summary["stop"], summary["validation_points"]) == ("converged", 1200)
    assert summary["validation_error"] <= 5e-4
    assert summary["lines"] < 60
    assert "40 of 41 lines, N = 0" in watcher.words
    assert watcher.words[-1].endswith("for a tolerance of 5.0e-04")
    points = random_points(problem, 200)
    table = study.model().predict(points, states=True)
    for u, k in zip(table["u"].values[:, 0], zip(*points.values(), strict=True), strict=True):
        exact = np.linalg.solve(problem.jacobian(u, *k), np.ones(problem.size))
        assert np.linalg.norm(u - exact) <= 5e-4 * np.linalg.norm(exact)


class Bump(Problem):
    """Its second unknown is zero but for a narrow band of b, which lies between any two lines."""

    size, degree, scale = 20, 1, 1.0
    parameters = {"a": (1.0, 2.0), "b": (0.0, 1.0)}

    def __init__(self, output="second"):
        self.output = output

    def bump(self, b):
        return np.maximum(0.0, 1 - abs(b - 0.19) / 0.04)

    def parameter_terms(self, a, b):
        return [a, self.bump(b)]

    def residual(self, u, a, b):
        return u - np.r_[a, self.bump(b), np.zeros(18)]

    def outputs(self, u, a, b):
        return {self.output: u[1]}


def test_what_lies_between_all_lines_is_found_by_the_random_points(tmp_path):
    study = Study(Bump(), tmp_path, effort=0)
    run = study.reduce(training=3)
    lines = study.store.bases(run=run)[-1].details["lines"]
    assert not any(Bump().bump(*line["at"]) for line in lines)
    assert (run.summary["stop"], run.summary["n"], run.summary["iterations"]) == ("converged", 2, 2)
    (root,) = study.predict(1.5, at={"b": 0.19})
    assert root.outputs["second"] == pytest.approx(1.0)
    with pytest.warns(UserWarning, match="misses its tolerance"):
        assert study.reduce(size=1, training=3).summary["stop"] == "size limit"


def roots_of(study, run):
    return [(r.iteration, r.parameters, r.branch, r.outputs) for r in study.store.roots(run=run)]


def test_training_on_random_points_resumes_and_serves_other_outputs(tmp_path, monkeypatch):
    fresh = Study(Bump("first"), tmp_path / "fresh", effort=0)
    expected = fresh.reduce(training=3)
    commit = Run.commit

    def interrupted(run, name, *more):
        commit(run, name, *more)
        if name == "iteration 1":
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Run, "commit", interrupted)
        with pytest.raises(KeyboardInterrupt):
            Study(Bump(), tmp_path / "used", effort=0).reduce(training=3)
    Study(Bump(), tmp_path / "used", effort=0).reduce(training=3)
    monkeypatch.setattr("replicate.runs.plans.reduce.greedy", None)
    study = Study(Bump("first"), tmp_path / "used", effort=0)
    run = study.reduce(training=3)
    assert run.summary == expected.summary
    assert roots_of(study, run) == roots_of(fresh, expected)


class OnOneEdge(Problem):
    """A pitchfork that enters the range of a only on and near one of 128 edges."""

    size, degree, scale = 1, 3, 1.0
    parameters = {"a": (0.0, 1.0)} | {f"b{i}": (0.0, 1.0) for i in range(7)}
    edge = np.array([1, 0, 0, 1, 1, 0, 0])

    def residual(self, u, a, *b):
        return u**3 + (0.7 + np.abs(self.edge - b).sum() - a) * u

    def parameter_terms(self, a, *b):
        return [a, *b]

    def jacobian(self, u, a, *b):
        return np.diag(3 * u**2 + 0.7 + np.abs(self.edge - b).sum() - a)


def test_a_bifurcation_on_one_edge_that_is_not_among_the_first_is_found(tmp_path):
    problem = OnOneEdge()
    assert tuple(problem.edge) not in Box((0, 1), ((0, 1),) * 7).first_lines()
    study = Study(problem, tmp_path, effort=0)
    assert study.reduce(training=3).summary["stop"] == "converged"
    roots = study.predict(0.99, at={f"b{i}": abs(x - 0.01) for i, x in enumerate(problem.edge)})
    assert [r.outputs["mean"] for r in roots] == pytest.approx(np.sqrt(0.22) * np.array([-1, 0, 1]))


@pytest.mark.parametrize("count", [3, 5, 6, 11, 19])
def test_the_first_edges_join_the_ends_of_any_three_parameters(count):
    lines = Box((0, 1), ((0, 1),) * count).first_lines()
    edges = np.array([line for line in lines if {*line} <= {0, 1}])
    assert len(np.unique(edges, axis=0)) == len(edges) <= max(32, 4 * count)
    for three in combinations(range(count), 3):
        assert len(np.unique(edges[:, three], axis=0)) == 8


def test_more_than_twenty_parameters_are_refused_before_any_search(tmp_path):
    with pytest.raises(InputError, match="at most 20 parameters, not 21"):
        Study(Rod(21), tmp_path / "store").reduce()
    assert not (tmp_path / "store").exists()
