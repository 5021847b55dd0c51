"""Maps of regimes, from the search to the store."""

import numpy as np
import pytest

from replicate import Problem, Study
from replicate.errors import InputError
from replicate.plots.regimes import draw_regimes
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Reporter, Run, Runner
from replicate.runs.held_parameters import HeldParameters
from replicate.runs.plans.regimes.plan import Regimes, curve_points, surrogate
from replicate.runs.records.stored_model import StoredModel
from replicate.store import Store
from tests.plane_problems import Gelfand, Ring, Takens

EFFORT = 0.15
"""Two lines each way, near the edges."""


def plan_of(problem, at=None, effort=EFFORT):
    interval = next(iter(problem.parameters.values()))
    return Regimes.of(HeldParameters(problem, None, Reporter()), interval, at, effort)


def ensured(path, problem, plan):
    with Cluster(1) as cluster:
        return Runner(Store.create(path), cluster, Reporter()).ensure(problem, plan)


def mapped(path, problem, plan=None):
    run = ensured(path, problem, plan or plan_of(problem))
    return run, curve_points(Store(path), run)


def reduced_map(path, problem):
    run = Study(problem, path, effort=EFFORT).reduce(training=5)
    plan = plan_of(problem)
    return mapped(path, surrogate(StoredModel(Store(path), run, problem), plan, Reporter()), plan)


def columns(points, kind):
    return np.array([list(p.parameters.values()) for p in points if p.kind == kind]).T


def counts(run):
    return sorted((region["solutions"], region["stable"]) for region in run.summary["regions"])


def test_gelfands_cusp_is_found_to_the_accuracy_of_the_mesh(tmp_path):
    run, points = mapped(tmp_path, Gelfand(199))
    assert columns(points, "cusp").ravel() == pytest.approx([5.229494, 0.2457804], rel=200.0**-2)
    assert {point.curve for point in points} == {0}
    assert counts(run) == [(1, 1), (3, 2)]
    assert not run.summary["warnings"]


def test_an_interrupted_map_resumes_and_is_drawn_from_the_store(tmp_path, monkeypatch):
    commit, names = Run.commit, []

    def interrupted(self, name, *rest):
        names.append((self.id, name))
        if len(names) == 6:
            raise KeyboardInterrupt
        commit(self, name, *rest)

    monkeypatch.setattr(Run, "commit", interrupted)
    with pytest.raises(KeyboardInterrupt):
        mapped(tmp_path, Takens())
    run, points = mapped(tmp_path, Takens())
    assert len(names) == len(set(names)) + 1
    (a, b), (zero, below) = columns(points, "fold"), columns(points, "hopf")
    assert np.abs(b**2 - 4 * a).max() < 1e-9
    assert np.abs(np.diff(b)).sum() == pytest.approx(1.8)
    assert np.abs(zero).max() < 1e-9
    frequencies = np.array([point.frequency for point in points if point.kind == "hopf"])
    assert frequencies**2 == pytest.approx(-below, abs=1e-9)
    assert counts(run) == [(0, 0), (2, 0), (2, 1)]
    draw_regimes(Store(tmp_path), run, tmp_path / "map.svg")
    picture = (tmp_path / "map.svg").read_text()
    assert all(text in picture for text in ("0 (0)", "2 (0)", "2 (1)", "Bogdanov-Takens"))


def test_a_closed_curve_is_found_with_a_third_parameter_held(tmp_path):
    run, points = mapped(tmp_path, Ring(2), plan_of(Ring(2), {"r": [0.4]}, 0.3))
    a, b, r = columns(points, "pitchfork")
    assert np.hypot(a, b) == pytest.approx(0.4, abs=1e-8)
    assert set(r) == {0.4}
    assert {point.curve for point in points} == {0}
    assert counts(run) == [(1, 1), (3, 2)]


class Driven(Problem):
    """A pitchfork on a = b², and a mode that no steady state shows, which grows if b > a + 1."""

    size, degree, mu_powers = 3, 3, (0, 1, 2)
    parameters = {"a": (-0.5, 1.0), "b": (0.1, 0.9)}

    def residual(self, u, a, b):
        (x, y, z), damping = u, a + 1 - b
        return np.array([x * (x * x + b * b - a), damping * y + z, damping * z - y])


def test_a_model_gives_the_pitchfork_curve_and_owns_up_to_a_mode_that_it_lacks(tmp_path):
    run, points = reduced_map(tmp_path, Driven())
    a, b = columns(points, "pitchfork")
    assert np.abs(a - b**2).max() < 1e-8
    assert (b.min(), b.max()) == (0.1, 0.9)
    assert counts(run) == [(1, None), (3, 2)]
    (warning,) = run.summary["warnings"]
    assert "stable solutions is unknown" in warning


class Sheared(Problem):
    """Steady states in the plane z = 0, whose own equations have a Hopf curve on a = 0.

    With `coupling`, z damps the oscillation, and the full problem has none.
    """

    size, degree, mu_powers = 3, 1, (0, 1, 2)
    parameters = {"a": (-0.2, 0.3), "b": (1.0, 2.0)}

    def __init__(self, coupling):
        self.coupling = coupling

    def residual(self, u, a, b):
        x, y, z, c = u[0] - a, u[1] - b, u[2], self.coupling
        return np.array([-a * x + b * y + c * z, -b * x, 2 * z - c * x])


@pytest.mark.parametrize(("coupling", "stable"), [(0.0, [0, 1]), (2.0, [1])])
def test_a_models_hopf_curve_is_kept_only_if_the_full_problem_has_it(tmp_path, coupling, stable):
    run, points = reduced_map(tmp_path, Sheared(coupling))
    assert counts(run) == [(1, count) for count in stable]
    assert bool(points) != ("only the model has" in run.summary["note"])
    assert {point.kind for point in points} == (set() if coupling else {"hopf"})


@pytest.mark.parametrize(
    ("at", "words"), [({"b": [0.0]}, "b cannot be set"), ({"r": [0.3, 0.4]}, "Give one")]
)
def test_bad_settings_are_refused(at, words):
    with pytest.raises(InputError, match=words):
        plan_of(Ring(2), at)


def test_the_rows_of_a_map_are_stored_searches_that_solve_uses_again(tmp_path):
    study = Study(Takens(), tmp_path, effort=EFFORT)
    study.regimes()
    searches = study.store.runs(kind="search")
    row = searches[0].settings
    study.solve(row["interval"][1], at=row["at"])
    assert study.store.runs(kind="search") == searches
