"""Several parameters, tangents, curves of special points, and proofs."""

from dataclasses import replace
from xml.etree import ElementTree

import meshio
import pytest
import xarray as xr

from replicate.errors import InputError, NotStoredError
from replicate.store import BifurcationRecord, Store, check, export, slim
from tests.store import samples
from tests.store.samples import at, comparable, proof, replay, solve, spec

OWN = spec(problem="own")
WIDTHS = (-1.0, 2.0, 10.0)


@pytest.fixture
def plane(store):
    """A second parameter is called mu."""
    solves = [at(solve(load), width=w, mu=5.0) for load in (1.0, 0.0) for w in WIDTHS[::-1]]
    replay(store, OWN, {"a": solves})
    return store


def test_every_kind_of_record_comes_back_with_its_parameters_in_order(store, tmp_path):
    records = [
        solve(0.5, tangent=samples.GEOMETRY),
        samples.root(0.5, 1),
        samples.estimate(0.5, 1),
        samples.basis(1),
        samples.error(0.5, 1),
        BifurcationRecord(mu=0.5, branch="", kind="cusp", multiplicity=2, curve=3),
        proof(0.5, 0.6),
    ]
    records = [at(record, width=-2.0, angle=0.0) for record in records]
    with store.open_run(OWN, {}) as run:
        run.commit("a", records)
        run.finish({})
        back = run.recall("a").records
    assert comparable(back) == comparable(records)
    assert {tuple(record.parameters) for record in back} == {("load", "width", "angle")}
    slim(store, tmp_path / "record", store.runs("own"), lambda *_: True)
    shipped = Store(tmp_path / "record")
    kept = [*shipped.solves(arrays=True), *shipped.proofs(arrays=True)]
    assert comparable(kept) == comparable([records[0], records[-1]])
    assert check(store) == check(shipped) == []


def test_mu_is_the_first_parameter_and_at_goes_by_name(plane):
    def points(**filters):
        return [(s.mu, s.parameters["width"]) for s in plane.solves(problem="own", **filters)]

    assert points() == [(load, width) for load in (0, 1) for width in WIDTHS]
    assert points(mu=5) == points(at={"mu": 1}) == []
    assert points(mu=1, at={"mu": 5, "width": (-1, 2)}) == [(1, -1), (1, 2)]
    assert points(at={"load": 0, "width": 2.0000000000000004}) == [(0, 2)]
    assert plane.solves(at={"mu": 0.5}) == plane.solves(mu=0.5) != []


def test_only_rows_with_several_parameters_list_them(plane):
    assert "parameters" not in next(plane.query("solves", problem="coanda"))
    rows = plane.query("solves", at={"width": 2})
    assert [row["parameters"] for row in rows] == [{"load": x, "width": 2, "mu": 5} for x in (0, 1)]
    (row,) = plane.query("branches", at={"width": 2})
    assert (row["parameters"], row["ranges"]) == ({"width": 2, "mu": 5}, {"load": [0, 1]})


def test_an_unknown_name_is_refused_and_a_missing_value_names_its_neighbours(plane):
    for read in (plane.solves, plane.proofs, lambda **filters: plane.query("roots", **filters)):
        with pytest.raises(InputError, match=r"no parameter 'wide'\. It has load, width, mu"):
            read(problem="own", at={"wide": 2})
    with pytest.raises(InputError, match=r"no parameter 'width'\. It has mu"):
        plane.branch("coanda", "upper", at={"width": 2})
    with pytest.raises(InputError, match="must be a number"):
        plane.solves(at={"width": "2"})
    with pytest.raises(NotStoredError, match=r"width = 3 is not stored\. Nearest stored: 2 and 10"):
        plane.solution("own", 1, "symmetric", at={"width": 3})


def test_a_mu_that_is_not_the_first_parameter_is_refused(store):
    with pytest.raises(InputError, match="first"):
        replay(store, OWN, {"a": [replace(solve(0.5), parameters={"load": 1.0, "mu": 0.5})]})


def test_a_dataset_never_mixes_slices(plane):
    with pytest.raises(InputError, match="`at`"):
        plane.branch("own", "symmetric")
    with pytest.raises(InputError, match="`at`"):
        plane.solution("own", 1, "symmetric")
    one = plane.solution("own", 1, "symmetric", at={"width": 10})
    assert (one.mu, one["load"], one.width, one.parameter_mu) == (1, 1, 10, 5)


def test_a_branch_runs_along_the_parameter_that_varies(plane):
    along_load = plane.branch("own", "symmetric", at={"width": 2}, fields=True)
    assert (along_load.mu.values.tolist(), along_load.width.values.tolist()) == ([0, 1], [2, 2])
    along_width = plane.branch("own", "symmetric", mu=1)
    assert along_width.p_inlet.dims == ("width",)
    assert tuple(along_width.width.values) == WIDTHS


def test_exports_tell_the_slices_apart(plane, tmp_path):
    export(plane, tmp_path / "all.nc", problem="own")
    both = xr.load_dataset(tmp_path / "all.nc", engine="scipy")
    assert list(zip(both["load"].values, both.width.values, strict=True)) == [
        (load, width) for load in (0, 1) for width in WIDTHS
    ]

    def collection(**filters):
        pvd = export(plane, tmp_path / "u.vtu", problem="own", **filters).files[0]
        sets = ElementTree.parse(pvd).findall("Collection/DataSet")
        return [(float(entry.get("timestep")), int(entry.get("part"))) for entry in sets]

    assert collection() == [(load, part) for load in (0, 1) for part in range(3)]
    assert collection(mu=1) == [(width, 0) for width in WIDTHS]
    assert meshio.read(tmp_path / "u-0002-symmetric.vtu").field_data["width"] == 10


def test_mu_picks_the_proofs_that_meet_it(store):
    proofs = [proof(0.5, 0.6), proof(0.6, 0.7), proof(0.9, 1.0)]
    replay(store, OWN, {"a": [at(record, width=2.0) for record in proofs]})
    for mu, lows in [(0.55, [0.5]), (0.6, [0.5, 0.6]), (0.8, []), ((0.65, 0.9), [0.6, 0.9])]:
        assert [record.low for record in store.proofs(mu=mu)] == lows
        assert [row["low"] for row in store.query("proofs", at={"load": mu})] == lows
    assert store.proofs(mu=0.7 + 1e-15) == []


def test_branches_sort_by_number(store):
    names = ["branch-1", "branch-2", "branch-10", "upper", "upper-2", "upper-11"]
    replay(store, OWN, {"a": [solve(0.5, name) for name in sorted(names)]})
    assert [s.branch for s in store.solves(problem="own")] == names
    assert [row["branch"] for row in store.query("branches", problem="own")] == names
