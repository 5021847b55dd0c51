"""`remove` is how one gets out of a full disk, so it must work on one."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

from replicate.cli.app import main
from replicate.store import Store, check
from replicate.store.files.folder import disk_full
from replicate.store.sql.database import Database
from tests.store.samples import comparable, error, replay, solve, spec

BLOCK = 4096


def taken(path):
    """The space of the files, a journal among them, in whole blocks."""
    return sum(-(-file.stat().st_size // BLOCK) * BLOCK for file in path.rglob("*.*"))


def fill_the_disk(path, monkeypatch, overdrawn=0):
    """From now on a transaction fails if its journal makes the folder larger than it is now."""
    capacity = taken(path) - overdrawn
    writing = Database.writing

    @contextmanager
    def on_a_full_disk(database):
        with writing(database) as connection:
            yield connection
            if (path / "store.sqlite-journal").exists() and taken(path) > capacity:
                raise disk_full(path)

    monkeypatch.setattr(Database, "writing", on_a_full_disk)
    return capacity


def remove(path, problem):
    return main(["remove", "--problem", problem, "--yes", "--store", str(path)])


@pytest.mark.parametrize("rows", [0, 3000])
def test_a_removal_frees_space_and_spares_the_files_of_other_runs(tmp_path, monkeypatch, rows):
    """The journal of 3,000 rows takes more room than deleting the files makes."""
    store = Store.create(tmp_path)
    replay(store, spec(problem="kept"), {"a": [solve(0.5)]})
    steps = {"a": [solve(0.5 + k) for k in range(16)], "b": [error(0.5, n) for n in range(rows)]}
    replay(store, spec(problem="going"), steps)
    kept = comparable(store.solves(problem="kept", arrays=True))
    capacity = fill_the_disk(tmp_path, monkeypatch)
    assert remove(tmp_path, "going") == 0
    assert taken(tmp_path) <= capacity - 15 * BLOCK
    assert comparable(store.solves(arrays=True)) == kept
    assert ([run.problem for run in store.runs()], check(store)) == (["kept"], [])


def test_a_store_of_the_first_format_is_emptied_although_its_upgrade_needs_room(
    tmp_path, monkeypatch
):
    path = shutil.copytree(Path(__file__).parent / "format_1", tmp_path / "old")
    fill_the_disk(path, monkeypatch)
    assert remove(path, "coanda") == 0
    assert (Store(path).runs(), check(Store(path))) == ([], [])


def test_if_the_files_make_too_little_room_the_removal_can_be_repeated(store, capsys):
    before = taken(store.path)
    with pytest.MonkeyPatch.context() as patch:
        fill_the_disk(store.path, patch, overdrawn=before)
        assert remove(store.path, "coanda") == 1
    assert "Free a little more" in capsys.readouterr().err
    assert taken(store.path) < before
    assert remove(store.path, "coanda") == 0
    assert (store.runs("coanda"), check(store)) == ([], [])
