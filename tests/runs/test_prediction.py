"""Predictions from curves: the model's own roots, from the best model and the latest proof."""

import numpy as np
import pytest

from replicate import Study
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.rom.models.operators import Operators, TensorSystem
from replicate.rom.models.reducer import reduced_system
from replicate.rom.online import interpolation as chart
from replicate.runs.records.stored_model import StoredModel
from tests.rom.provable import Quadratic, Scalar

pytestmark = pytest.mark.xdist_group("prediction")

FOLD = [{0: -2.0, 1: 1.0}, {}, {0: 1.0}]
"""u² = 2 - mu."""
BUBBLE = [{}, {0: -2.1, 1: 2.9, 2: -1.0}, {}, {0: -1.0}]
"""u = 0, or u² = (mu - 1.4) (1.5 - mu): two pitchforks, close together."""
NEAR = np.outer([-1, 1], np.logspace(-7, -1, 7)).ravel()


def reduced(terms, path, method="deflated"):
    study = Study(Scalar(terms, (1.0, 3.0)), path)
    study.reduce(method)
    return study


def states(study, mu):
    return sorted(float(root.u[0]) for root in study.predict(mu, states=True))


def table(predictions):
    return [(p.mu, p.branch, dict(p.outputs)) for p in predictions]


def loaded(study):
    return study._models.predictor(study.problem, None, ())


@pytest.fixture(scope="module")
def shipped(tmp_path_factory):
    return Study("coanda", tmp_path_factory.mktemp("empty"))


@pytest.mark.filterwarnings("ignore:Newton.s method gave no snapshot")
@pytest.mark.parametrize("method", ["deflated", "pod"])
def test_the_roots_are_exact_up_to_a_fold_and_none_lies_beyond(tmp_path, method):
    study = reduced(FOLD, tmp_path, method)
    for mu in np.round([*np.linspace(1, 3, 12), *(2 + NEAR[np.abs(NEAR) > 2e-6])], 10):
        exact = [-np.sqrt(2 - mu), np.sqrt(2 - mu)] if mu < 2 else []
        assert states(study, mu) == pytest.approx(exact, abs=1e-9), mu


def test_a_short_branch_between_two_pitchforks_is_not_smoothed_over(tmp_path):
    study = reduced(BUBBLE, tmp_path)
    for mu in np.round([1.45, *(1.4 + NEAR[NEAR < 0.1]), *(1.5 + NEAR[NEAR > -0.1])], 10):
        square = (mu - 1.4) * (1.5 - mu)
        exact = [-np.sqrt(square), 0, np.sqrt(square)] if square > 0 else [0]
        assert states(study, mu) == pytest.approx(exact, abs=1e-9), mu


def test_an_inaccurate_curve_is_never_used(tmp_path, monkeypatch):
    study = reduced(FOLD, tmp_path)
    interpolant = chart.interpolant
    monkeypatch.setattr(chart, "interpolant", lambda values: interpolant(values * (1 + 1e-7)))
    assert states(study, 1.19) == pytest.approx([-0.9, 0.9], abs=1e-10)


def test_the_shipped_model_has_the_roots_and_names_of_a_search(shipped):
    predictor = loaded(shipped)
    model = predictor.model
    system = reduced_system(model.problem, model.model(model.size))
    for mu in (0.5, 0.613, 0.93, 0.9591, 0.9601, 0.9611, 0.9612, 0.9614, 0.97, 1.37, 2.0):
        ours, theirs = (
            {name: root.u for root, (name, _) in model.labels(roots).items()}
            for roots in (predictor.roots([mu]), model.roots([mu]))
        )
        assert ours.keys() == theirs.keys(), mu
        for name, a in theirs.items():
            root = newton(system, mu, a, NewtonSettings(accuracy=1e-11)).u
            assert system.norm(ours[name] - root) <= 1e-9 * system.norm(root), (mu, name)


def test_an_answer_depends_on_nothing_else_that_was_asked(shipped, tmp_path):
    guided = reduced(FOLD, tmp_path)
    for study, values in ((shipped, [0.6, 0.96, 0.9603, 1.5]), (guided, [1.1, 1.9, 1.99999, 2.5])):
        together, fresh = study.predict(values), Study(study.problem, study.path)
        alone = [fresh.predict(mu) for mu in reversed(values)]
        assert table(together) == table(p for some in reversed(alone) for p in some)


def test_a_study_that_has_answered_neither_solves_nor_reads(shipped, monkeypatch):
    shipped.predict(0.7)
    monkeypatch.setattr(TensorSystem, "_contract", None)
    monkeypatch.setattr(Operators, "linearised", None)
    monkeypatch.setattr(StoredModel, "__init__", None)
    assert [len(shipped.predict(mu)) for mu in (0.51, 0.95, 0.99, 1.9)] == [3, 3, 1, 1]


def test_a_study_notices_a_better_model_that_another_has_stored(tmp_path):
    study, other = Study(Quadratic(), tmp_path), Study(Quadratic(), tmp_path)
    exact = study.solve(2.0)

    def error():
        pairs = zip(study.predict(2.0, states=True), exact, strict=True)
        return max(np.abs(ours.u - theirs.u).max() for ours, theirs in pairs)

    other.reduce(tolerance=0.05)
    rough = error()
    other.reduce(tolerance=1e-7)
    assert error() < 1e-5 < rough


@pytest.mark.parametrize("by_another", [False, True])
def test_a_proof_is_used_as_soon_as_it_is_stored(tmp_path, monkeypatch, by_another):
    study = Study(Quadratic(), tmp_path, interval=(1.0, 2.0))
    study.reduce()
    examined = study.predict(1.5, certify=True)
    (Study(Quadratic(), tmp_path, interval=(1.0, 2.0)) if by_another else study).prove()
    monkeypatch.setattr("replicate.runs.predict.certificates.examine_root", None)
    proved = study.predict(1.5, certify=True)
    assert [p.certified for p in examined + proved] == [True] * 4
    assert [p.bound for p in proved] == pytest.approx([p.bound for p in examined], rel=0.5)
