"""A model's roots, stability, special points and gradients, against closed forms."""

import numpy as np
import pytest

import replicate
from tests.standalone.boxes import Cusp, Fold, Isola, Pitchfork, Transcritical, random_points

pytestmark = pytest.mark.xdist_group("known boxes")

KINDS = [Fold, Cusp, Pitchfork, Transcritical, Isola]


@pytest.fixture(scope="module", params=enumerate(KINDS), ids=lambda pair: pair[1].__name__)
def study(request, tmp_path_factory):
    seed, kind = request.param
    study = replicate.Study(kind(seed), tmp_path_factory.mktemp("box"), effort=0)
    study.reduce(training=5)
    return study


def special_in_range(problem, b):
    low, high = problem.parameters["a"]
    return [(kind, a) for kind, a in problem.special(b) if low <= a <= high]


def test_random_points_have_their_roots_and_their_stability(study):
    problem = study.problem
    points = random_points(problem, 3000)
    table = study.model().predict(points)
    assert table["doubtful"].mean() < 0.01
    rows = zip(*points.values(), *(table[n].values for n in ("x", "unstable")), strict=True)
    for (a, b, xs, unstable), doubtful in zip(rows, table["doubtful"].values, strict=True):
        exact = problem.roots(a, b)
        if not doubtful:
            assert np.sort(xs[~np.isnan(xs)]) == pytest.approx(exact, abs=1e-7), (a, b)
            assert list(unstable[: len(exact)]) == [
                problem.growing(x, a, b) for x in xs[: len(exact)]
            ]
    assert np.array_equal(table["count"], table["x"].count("root"))
    assert table["count"].max() == problem.degree


def test_points_beside_a_special_point_have_their_roots(study):
    problem = study.problem
    values = random_points(problem, 40)["b"]
    offsets = np.outer([-1, 1], np.logspace(-5, -2, 4)).ravel()
    pairs = [(a + d, b) for b in values for _, a in special_in_range(problem, b) for d in offsets]
    table = study.model().predict(dict(zip("ab", np.transpose(pairs), strict=True)))
    assert table["doubtful"].mean() < 0.02
    sure = ~table["doubtful"].values
    assert list(table["count"].values[sure]) == [
        len(problem.roots(*p)) for p in np.array(pairs)[sure]
    ]


def test_critical_gives_each_special_point_and_how_it_moves(study):
    problem = study.problem
    values = random_points(problem, 300)["b"]
    table = study.model().critical({"b": values}, gradients=True)
    assert list(table["parameter"].values) == ["b"]
    for k, b in enumerate(values):
        own = table.isel(point=k).dropna("special", subset=["a"])
        exact = special_in_range(problem, b)
        assert list(own["kind"].values) == [kind for kind, _ in exact], b
        assert list(own["a"].values) == pytest.approx([a for _, a in exact], abs=1e-8)
        ahead, behind = (special_in_range(problem, b + h) for h in (1e-7, -1e-7))
        slopes = [(x - y) / 2e-7 for (_, x), (_, y) in zip(ahead, behind, strict=True)]
        assert list(own["a_gradient"].values[:, 0]) == pytest.approx(slopes, rel=1e-4, abs=1e-5)


def test_gradients_are_those_of_the_exact_roots(study):
    problem = study.problem
    points = random_points(problem, 50)
    table = study.model().predict(points, gradients=True)
    for k, point in enumerate(np.transpose(list(points.values()))):
        order = np.argsort(table["x"].values[k])[: int(table["count"][k])]
        for j, step in enumerate(1e-6 * np.eye(2)):
            slopes = (problem.roots(*point + step) - problem.roots(*point - step)) / 2e-6
            assert table["x_gradient"].values[k, order, j] == pytest.approx(slopes, 1e-5, 1e-7)


def test_the_study_gives_the_same_roots_under_the_same_names(study):
    points = random_points(study.problem, 8)
    table = study.model().predict(points)
    for k, (a, b) in enumerate(zip(*points.values(), strict=True)):
        roots = study.predict(a, at={"b": b})
        assert [root.branch for root in roots] == list(table["branch"].values[k, : len(roots)])
        xs = table["x"].values[k, : int(table["count"][k])]
        assert [root.outputs["x"] for root in roots] == pytest.approx(list(xs), abs=1e-8)


def test_a_point_outside_is_doubtful_and_gets_no_distant_root(study):
    low, high = study.problem.parameters["a"]
    table = study.model().predict({"a": [low - 0.01, high + 0.01, -1e6, 1e6], "b": 1.0})
    assert table["doubtful"].all()
    assert list(table["count"].values[:2]) == [
        len(study.problem.roots(a, 1.0)) for a in table["a"].values[:2]
    ]
    assert not (abs(table["x"]) > 10).any()
    assert table["unstable"].isnull().all()
