"""`remove`, `query problems`, and tables that fit."""

import io
import json
import re
import shutil
import threading
from pathlib import Path

import pytest

from replicate import ReplicateError, Study
from replicate.cli.app import main
from replicate.store import Store, check, reference_path, removal
from replicate.store.files.folder import Folder
from replicate.store.removal import free_space, remove_runs, runs_to_remove
from tests.store.samples import GEOMETRY, replay, snapshot, solve, spec

SPRING = f"{Path(__file__).parents[1]}/release/spring.py:Spring"


@pytest.fixture(scope="module")
def computed(tmp_path_factory):
    study = Study(SPRING, tmp_path_factory.mktemp("computed"), effort=0.2)
    study.diagram()
    study.reduce("certified")
    study.prove()
    replay(Store.create(study.path), spec(), {"a": [solve(0.5)]})
    return study.path


@pytest.fixture
def path(computed, tmp_path):
    return shutil.copytree(computed, tmp_path / "store")


@pytest.fixture
def command(path, capsys):
    def run(line, status=0, store=path):
        assert main([*line.split(), "--store", str(store)]) == status
        return capsys.readouterr()

    return run


def number_of(path, kind):
    (run,) = Store(path).runs(kind=kind)
    return run.id


def size(path):
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())


def test_each_problem_has_its_model_its_proof_and_its_share_of_the_bytes(path, command):
    spring, coanda = json.loads(command("query problems --json").out)
    assert (spring["problem"], spring["model"], spring["proof"]) == ("Spring", "certified", True)
    assert (coanda["runs"], coanda["model"], coanda["proof"]) == (1, None, False)
    assert spring["runs"] == len(Store(path).runs()) - 1
    assert spring["bytes"] + coanda["bytes"] == pytest.approx(size(path), abs=2)
    assert len(json.loads(command("query problems --problem coanda --json").out)) == 1


@pytest.mark.parametrize("table", ["problems", "runs", "solves", "estimates", "bases", "proofs"])
@pytest.mark.parametrize("width", [60, 80])
def test_a_table_fits_the_terminal_and_names_what_it_leaves_out(command, monkeypatch, table, width):
    monkeypatch.setenv("COLUMNS", "1000")
    whole = command(f"query {table}").out.split("\n")[0].split()
    monkeypatch.setenv("COLUMNS", str(width))
    printed = command(f"query {table}")
    lines = printed.out.splitlines()
    assert max(map(len, lines)) <= width
    assert "problem" in lines[0]
    assert set(whole) <= set(re.findall(r"\w+", f"{lines[0]} {printed.err}"))


def test_columns_are_chosen_in_any_format(command):
    line = "query solves --problem coanda --columns vy,run,mu"
    assert command(line).out.split()[:3] == ["vy", "run", "mu"]
    assert command(f"{line} --csv").out.splitlines()[0] == "vy,run,mu"
    (row,) = json.loads(command(f"{line} --json").out)
    assert list(row) == ["vy", "run", "mu"]
    assert row["mu"] == 0.5
    refused = command(f"{line},vz", 2)
    assert not refused.out
    assert "no column 'vz'" in refused.err


@pytest.mark.parametrize(
    ("kind", "going"),
    [
        ("search", {"search", "diagram", "reduce", "prove"}),
        ("reduce", {"reduce", "prove"}),
        ("diagram", {"diagram"}),
    ],
)
def test_a_run_takes_along_what_was_built_on_it(path, command, kind, going):
    before, kinds = size(path), {run.kind for run in Store(path).runs()}
    listed = json.loads(command(f"remove --run {number_of(path, kind)} --yes --json").out)
    assert {row["kind"] for row in listed} == going
    assert {run.kind for run in Store(path).runs()} == kinds - going
    assert size(path) < before
    assert check(Store(path)) == []
    if kind == "diagram":
        assert all(root.certified for root in Study(SPRING, path).predict(1.5, certify=True))


def test_in_the_record_a_model_carries_its_own_studies_only():
    record = Store(reference_path())
    (model,) = record.runs("coanda", "certified", "reduce")
    going = runs_to_remove(record, [model.id], [])
    assert {run.kind for run in going} >= {"reduce", "certify", "prove", "errors"}
    assert {run.method for run in going if run.kind != "reading"} == {"certified"}


@pytest.mark.parametrize(("answer", "status"), [(None, 2), ("\n", 1), ("y\n", 0)])
def test_nothing_goes_without_a_yes(path, command, monkeypatch, answer, status):
    terminal = io.StringIO(answer or "y\n")
    terminal.isatty = lambda: answer is not None
    monkeypatch.setattr("sys.stdin", terminal)
    before = snapshot(path)
    assert "diagram" in command("remove --problem Spring", status).out
    assert (snapshot(path) == before) == bool(status)
    assert bool(Store(path).runs("Spring")) == bool(status)


def test_slips_and_a_shipped_record_are_refused(path, command, shipped_store):
    runs = Store(path).runs()
    command("remove --yes", 2)
    assert "no run 99" in command("remove --run 1 --run 99 --yes", 1).err
    assert "no problem 'spring'" in command("remove --problem spring --yes", 1).err
    assert Store(path).runs() == runs
    before = snapshot(shipped_store.path)
    assert "shipped" in command("remove --problem coanda --yes", 2, shipped_store.path).err
    assert snapshot(shipped_store.path) == before


def test_a_store_of_the_first_format_is_listed_and_emptied(command, tmp_path):
    old = shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "old")
    for row in json.loads(command("query problems --json", store=old).out):
        command(f"remove --problem {row['problem']} --yes", store=old)
    assert (Store(old).runs(), list((old / "arrays").iterdir()), check(Store(old))) == ([], [], [])


def test_a_file_that_another_run_uses_stays(path, command):
    replay(Store.create(path), spec(problem="twin"), {"a": [solve(0.5)]})
    command("remove --problem coanda --yes")
    assert Store(path).solves(problem="twin", arrays=True)[0].fields
    assert check(Store(path)) == []


def test_a_problem_that_is_being_computed_or_built_on_is_left_alone(path):
    store = Store.create(path)
    going = runs_to_remove(store, [number_of(path, "sweep")], [])
    later = spec(kind="solve", settings={"source": {"points": 3}})
    with store.open_run(later, GEOMETRY), pytest.raises(ReplicateError, match="is computing"):
        remove_runs(store, going)
    replay(store, spec(kind="survey", settings={"points": 3}), {})
    with pytest.raises(ReplicateError, match="has built on"):
        remove_runs(store, store.runs(kind="survey"))
    assert len(store.runs("coanda")) == 3


def test_a_commit_that_is_under_way_keeps_the_files_of_a_removed_run(path, monkeypatch):
    store = Store.create(path)
    going = runs_to_remove(store, [], ["coanda"])
    is_waiting, write = threading.Event(), Folder.write
    monkeypatch.setattr(removal.time, "sleep", lambda seconds: is_waiting.set())
    remover = threading.Thread(target=free_space, args=(store,))

    def write_and_remove(*arguments):
        write(*arguments)
        remove_runs(store, going)
        remover.start()
        assert is_waiting.wait(30)

    with store.open_run(spec(problem="twin"), GEOMETRY) as run:
        monkeypatch.setattr(Folder, "write", write_and_remove)
        run.commit("a", [solve(0.5)])
    remover.join()
    assert store.solves(problem="twin", arrays=True)[0].fields
    assert (store.runs("coanda"), check(store)) == ([], [])


def test_repeating_an_interrupted_removal_frees_the_space(path, command):
    store, before = Store.create(path), size(path)
    remove_runs(store, runs_to_remove(store, [], ["Spring"]))
    assert check(store) == []
    assert "Freed" in command("remove --problem Spring --yes").err
    assert size(path) < before
    assert len(list((path / "arrays").iterdir())) == 2  # The other problem's mesh and solution.
