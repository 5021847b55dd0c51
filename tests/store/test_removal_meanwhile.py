"""A removal beside a reader gives the answer or word of the removal, and never another run."""

import shutil

import numpy as np
import pytest

from replicate import NotStoredError, Problem, Study
from replicate.store import Store, export
from replicate.store.files.folder import Folder
from replicate.store.removal import free_space, remove_runs, runs_to_remove
from replicate.store.sql.reader import Reader
from tests.store.samples import GEOMETRY, comparable, replay, solve, spec


class Rod(Problem):
    """The solution is mu times a sine of so many half waves."""

    size, parameter_range, degree = 6, (1.0, 2.0), 1

    def __init__(self, waves):
        self.name = f"rod{waves}"
        self.load = np.sin(waves * np.pi * np.arange(1, 7) / 7)

    def residual(self, u, mu):
        return u - mu * self.load


def remove(path, problem):
    store = Store.create(path)
    remove_runs(store, runs_to_remove(store, [], [problem]))
    free_space(store)


def reduced(waves, path):
    study = Study(Rod(waves), path, effort=0)
    study.reduce(training=3)
    return study


@pytest.fixture(scope="module")
def rod_store(tmp_path_factory):
    return reduced(1, tmp_path_factory.mktemp("rod")).path


@pytest.mark.parametrize("delete", [lambda path: remove(path, "rod1"), shutil.rmtree])
def test_a_study_predicts_its_own_state_after_its_model_was_built_again(tmp_path, delete):
    study = reduced(1, tmp_path)
    study.predict(1.5)
    delete(tmp_path)
    reduced(2, tmp_path)
    study.reduce(training=3)
    (root,) = study.predict(1.5, states=True)
    assert root.u == pytest.approx(1.5 * study.problem.load)


def test_the_number_of_a_removed_run_is_not_given_out_again(tmp_path):
    store = Store.create(tmp_path)
    numbers = []
    for problem in "abc":
        replay(store, spec(problem=problem), {})
        numbers += [run.id for run in store.runs()]
        remove(tmp_path, problem)
    assert numbers == [1, 2, 3]


def test_a_kept_run_is_never_taken_for_the_one_that_has_its_number_now(tmp_path):
    replay(Store.create(tmp_path), spec(problem="a"), {"a": [solve(0.5)]})
    (kept,) = Store(tmp_path).runs()
    shutil.rmtree(tmp_path)
    store = Store.create(tmp_path)
    replay(store, spec(problem="b"), {"a": [solve(0.7)]})
    readings = (
        lambda: store.solves(run=kept),
        lambda: store.geometry(kept),
        lambda: list(store.query("solves", run=kept)),
        lambda: store.branch("a", "symmetric", run=kept),
    )
    for read in readings:
        with pytest.raises(NotStoredError, match="Run 1 was removed"):
            read()
    with store.open_run(spec(problem="a"), GEOMETRY) as again:
        again.commit("a", [solve(0.5)])
        with pytest.raises(NotStoredError, match="unfinished now"):
            store.solves(run=kept)
        again.finish({})
    assert [record.mu for record in store.solves(run=kept)] == [0.5]


def outcomes(source, tmp_path, read, meddle):
    """What `read` gives or raises, with `meddle` before each of its looks at the store in turn."""
    for moment in range(1000):
        path = shutil.copytree(source, tmp_path / str(moment))
        looks = 0

        def spied(look, path=path, moment=moment):
            def spy(self, *arguments):
                nonlocal looks
                if path == getattr(self, "path" if isinstance(self, Reader) else "root"):
                    looks += 1
                    if looks == moment + 1:
                        meddle(path)
                return look(self, *arguments)

            return spy

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Reader, "fetch", spied(Reader.fetch))
            patch.setattr(Folder, "read", spied(Folder.read))
            try:
                yield read(path)
            except NotStoredError as error:
                yield error
        if looks <= moment:
            return


def replace_by_another(problem):
    def meddle(path):
        remove(path, problem)
        replay(Store.create(path), spec(problem="other"), {"a": [solve(0.7), solve(0.9)]})

    return meddle


def test_a_prediction_beside_a_removal_is_right_or_refused(rod_store, tmp_path):
    def predict(path):
        return Study(Rod(1), path).predict(1.5, states=True)

    found = list(outcomes(rod_store, tmp_path, predict, replace_by_another("rod1")))
    refusals = [str(outcome) for outcome in found if isinstance(outcome, NotStoredError)]
    assert all("was removed" in text or "holds no reduced model" in text for text in refusals)
    assert any("was removed" in text for text in refusals)
    answers = [outcome for outcome in found if isinstance(outcome, list)]
    assert answers
    for (root,) in answers:
        assert root.u == pytest.approx(1.5 * Rod(1).load)


@pytest.mark.parametrize(
    "read",
    [
        lambda path: comparable(Store(path).solves(problem="coanda", arrays=True)),
        lambda path: Store(path).solution("coanda", 0.5, "symmetric").to_dict(),
        lambda path: export(Store(path), path / "a.nc", None, problem="coanda").run.problem,
    ],
)
def test_a_reading_beside_a_removal_is_right_or_refused(tmp_path, read):
    source = Store.create(tmp_path / "source")
    replay(source, spec(), {"a": [solve(0.5)]})
    found = list(outcomes(source.path, tmp_path, read, replace_by_another("coanda")))
    answers = [outcome for outcome in found if not isinstance(outcome, NotStoredError)]
    assert len(answers) < len(found)
    assert all(answer in ([], read(source.path)) for answer in answers)
