"""Typed records, rows and Datasets."""

import numpy as np
import pytest

from replicate.errors import InputError, NotStoredError
from replicate.store import Store, locations, open_store
from tests.store import samples
from tests.store.samples import GEOMETRY, output, python, solve, spec


def test_filters_pick_records(study_store):
    assert [s.mu for s in study_store.solves(run=1, branch="symmetric", mu=(0.75, 1))] == [0.75, 1]
    assert [s.mu for s in study_store.solves(method="deflated", iteration=np.int64(2))] == [1]
    assert [r.mu for r in study_store.roots(n=2)] == list(samples.MUS)
    assert study_store.solves(problem="' OR 1=1 --") == []
    assert [run.id for run in study_store.runs(method="deflated", kind="errors")] == [3]
    assert study_store.solves(mu=0.5, branch="upper")[0].fields is None


def test_values_of_mu_that_differ_by_round_off_are_one_key(store):
    samples.replay(
        store, spec(kind="solve"), {"a": [solve(0.9500000000000001), solve(0.950000001)]}
    )
    assert [s.mu for s in store.solves(mu=0.95)] == [0.95]


def test_failed_solves_can_share_a_key(store):
    samples.replay(store, spec(kind="solve"), {"a": [samples.failure(0.6)] * 2})
    assert store.solves(mu=0.6, arrays=True) == [samples.failure(0.6)] * 2


def test_a_basis_can_load_its_operators_alone(study_store):
    first, last = study_store.bases(arrays="operators")
    assert (first.operators, last.vectors) == (None, None)
    assert last.operators["stiffness"][1].shape == (4, 4)


def test_a_branch_comes_from_the_one_finished_run_with_most_points(store):
    samples.replay(store, spec(definition="coarse"), {"a": [solve(0.6, "upper")]})
    with store.open_run(spec(kind="survey"), GEOMETRY) as run:
        run.commit("a", [solve(mu, "upper") for mu in (0.3, 0.1, 0.2)])
    upper = store.branch("coanda", "upper")
    assert upper.mu.values.tolist() == upper.vy.values.tolist() == [0.5, 0.75]
    assert "velocity" not in upper
    assert store.branch("coanda", "upper", run=run.info).mu.values.tolist() == [0.1, 0.2, 0.3]


def test_a_branch_with_fields_has_them_over_mu(study_store):
    branch = study_store.branch("coanda", "symmetric", fields=True)
    assert branch.velocity.dims == ("mu", "node", "component")
    np.testing.assert_array_equal(branch.velocity.isel(component=0), branch.mu * branch.y)


def test_a_solution_has_its_fields_and_geometry(study_store):
    solution = study_store.solution("coanda", 0.75, "lower")
    np.testing.assert_array_equal(solution.velocity[:, 1], -solution.x)
    assert (solution.p_inlet, solution.cells.shape, solution.attrs["run"]) == (75, (2, 6), 1)


def test_a_failed_solve_is_never_a_solution(study_store):
    with pytest.raises(NotStoredError, match="no finished solution"):
        study_store.branch("coanda", "")


def test_a_mu_that_is_not_stored_names_its_neighbours(study_store):
    with pytest.raises(NotStoredError, match=r"Nearest stored: 0\.75 and 1\.$"):
        study_store.solution("coanda", 0.8, "symmetric")
    with pytest.raises(NotStoredError, match=r"Nearest stored: 0\.75\.$"):
        study_store.query("solves", mu=1.0, branch="upper")


def test_an_earlier_basis_is_the_start_of_the_last(study_store):
    first, last = (study_store.basis("coanda", "deflated", k) for k in (1, None))
    assert (first.sizes["mode"], last.sizes["mode"]) == (2, 4)
    np.testing.assert_array_equal(first.velocity, last.velocity[:2])
    with pytest.raises(NotStoredError, match="from 1 to 2"):
        study_store.basis("coanda", "deflated", 9)
    with pytest.raises(NotStoredError, match="reduce"):
        study_store.basis("coanda", "pod")


def test_branches_count_converged_solves(study_store):
    rows = study_store.query("branches", run=1)
    assert [(r["branch"], r["count"], r["mu_min"], r["mu_max"]) for r in rows] == [
        ("lower", 2, 0.5, 0.75),
        ("symmetric", 4, 0.5, 2),
        ("upper", 2, 0.5, 0.75),
    ]


@pytest.mark.parametrize("table", ["runs", "errors", "nonsense"])
def test_a_filter_or_table_that_does_not_exist_is_refused(study_store, table):
    with pytest.raises(InputError, match=table):
        study_store.query(table, iteration=1)


def test_the_default_store_is_the_shipped_one_until_there_are_runs(
    shipped_store, tmp_path, monkeypatch
):
    monkeypatch.setattr(locations, "reference_path", lambda: shipped_store.path)
    monkeypatch.setenv("REPLICATE_STORE", str(tmp_path))
    assert open_store().shipped
    own = Store.create(tmp_path)
    assert open_store().shipped
    samples.replay(own, spec(), {})
    assert open_store().path == tmp_path


def test_rows_need_no_heavy_library_and_arrays_no_engine_or_hdf5(study_store):
    code = """
        import sys
        from replicate.store import Store
        store = Store(sys.argv[1])
        list(store.query("errors"))
        print({"xarray", "alembic", "meshio", "skfem", "dolfin"} & set(sys.modules))
        store.solution("coanda", 0.5, "upper")
        print({"netCDF4", "h5py", "skfem", "dolfin"} & set(sys.modules))
    """
    assert output(python(code, study_store.path)) == "set()\nset()\n"
