"""The shipped record."""

import pytest

from replicate.errors import InputError, NotStoredError
from replicate.store import Store, check, slim
from replicate.store.sql.queries import NAMES
from tests.store.samples import comparable, snapshot, spec, sql


def nothing(run, record, name):
    return False


def test_a_record_has_every_row_and_is_sound(shipped_store, study_store):
    for table in NAMES:
        assert list(shipped_store.query(table)) == list(study_store.query(table))
    assert check(shipped_store) == []
    assert {path.name for path in shipped_store.path.iterdir()} == {"store.sqlite", "arrays"}
    assert sql(shipped_store, "PRAGMA freelist_count") == [(0,)]


def test_a_record_has_the_kept_arrays_and_no_others(shipped_store, study_store):
    def kept(store):
        roots = [store.roots(mu=mu, arrays=True) for mu in (0.5, 2)]
        solves = store.solves(mu=0.5, arrays=True)
        return comparable([roots, solves, store.bases(arrays="operators"), store.geometry(1)])

    assert kept(shipped_store) == kept(study_store)
    geometry, fields, coefficients, operators = 1, 3, 2, 1
    assert (
        len(snapshot(shipped_store.path / "arrays")) == geometry + fields + coefficients + operators
    )


def test_asking_for_what_was_left_out_tells_how_to_compute_it(shipped_store):
    with pytest.raises(NotStoredError, match="replicate solve coanda --mu"):
        shipped_store.branch("coanda", "upper", fields=True)
    with pytest.raises(NotStoredError, match="replicate reduce coanda --method deflated"):
        shipped_store.basis("coanda", "deflated")
    with pytest.raises(NotStoredError, match="reproduce"):
        shipped_store.roots(mu=1, arrays=True)


def test_a_record_is_never_opened_for_writing(shipped_store):
    before = snapshot(shipped_store.path)
    with pytest.raises(InputError, match="shipped record"):
        Store.create(shipped_store.path)
    assert snapshot(shipped_store.path) == before


def test_a_new_record_replaces_an_old_one_and_holds_only_the_chosen_runs(study_store, tmp_path):
    for kind in ("sweep", "diagram"):
        slim(study_store, tmp_path / "record", study_store.runs(kind=kind), nothing)
    record = Store(tmp_path / "record")
    assert (record.runs(), record.solves()) == (study_store.runs(kind="diagram"), [])
    assert sql(record, "SELECT value FROM parameters") == [(0.96,)]
    assert check(record) == []
    assert list(tmp_path.iterdir()) == [record.path]


def test_slimming_overwrites_no_working_store_and_ships_no_unfinished_run(store, tmp_path):
    with pytest.raises(InputError, match="in use"):
        slim(store, store.path, store.runs(), nothing)
    with store.open_run(spec(kind="solve"), {}), pytest.raises(InputError, match="unfinished"):
        slim(store, tmp_path / "record", store.runs(), nothing)
