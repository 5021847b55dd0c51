"""netCDF and VTU exports."""

import json
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import xarray as xr

from replicate.errors import InputError
from replicate.store import export
from tests.store import samples
from tests.store.samples import MESH, solve, spec


def add_scalar_problem(store, geometry, branch="only"):
    fields = {"u": (("node",), np.array([0.0, 2.0, 1.0]))}
    record = solve(1.0, branch, fields=fields, outputs={"u": 2.0})
    samples.replay(store, spec(problem="own"), {"a": [record]}, geometry)


def test_netcdf_describes_itself(study_store, tmp_path):
    export(study_store, tmp_path / "flows.nc", mu=0.5)
    flows = xr.load_dataset(tmp_path / "flows.nc", engine="scipy")
    assert flows.branch.values.tolist() == ["lower", "symmetric", "upper"]
    assert flows.vy.values.tolist() == [-0.5, 0, 0.5]
    np.testing.assert_array_equal(flows.velocity[2, :, 1], flows.x)
    np.testing.assert_array_equal(flows.cells, MESH.cells)
    assert json.loads(flows.attrs["provenance"]) == study_store.run(1).provenance


def test_vtu_has_quadratic_cells_and_a_linear_pressure(study_store, tmp_path):
    export(study_store, tmp_path / "flow.vtu", mu=0.5, branch="upper")
    mesh = meshio.read(tmp_path / "flow.vtu")
    x, y, z = mesh.points.T
    np.testing.assert_array_equal(mesh.cells_dict["triangle6"], MESH.cells)
    np.testing.assert_array_equal(mesh.point_data["pressure"], 0.5 * x + y)
    np.testing.assert_array_equal(mesh.point_data["velocity"].T, [0.5 * y, x, z])


def test_several_solutions_get_a_collection(study_store, tmp_path):
    done = export(study_store, tmp_path / "a&b.vtu", branch="upper")
    assert done.files[0] == tmp_path / "a&b.pvd"
    entries = ElementTree.parse(done.files[0]).findall("Collection/DataSet")
    assert [entry.get("timestep") for entry in entries] == ["0.5", "0.75"]
    assert [tmp_path / entry.get("file") for entry in entries] == done.files[1:]
    assert sorted(tmp_path.iterdir()) == sorted(done.files)


def test_a_grid_on_a_line_gets_line_cells(store, tmp_path):
    add_scalar_problem(store, {"x": (("node",), np.array([0.0, 1.0, 0.5]))})
    export(store, tmp_path / "u.vtu", problem="own")
    assert meshio.read(tmp_path / "u.vtu").cells_dict["line"].tolist() == [[0, 2], [2, 1]]


def test_linear_triangles_stay_linear(store, tmp_path):
    x, y = (("node",), np.array([0.0, 1, 0])), (("node",), np.array([0.0, 0, 1]))
    add_scalar_problem(store, {"x": x, "y": y, "cells": (("cell", "k"), np.array([[0, 1, 2]]))})
    export(store, tmp_path / "u.vtu", problem="own")
    assert meshio.read(tmp_path / "u.vtu").cells_dict["triangle"].tolist() == [[0, 1, 2]]


def test_without_geometry_vtu_is_refused_and_netcdf_works(store, tmp_path):
    add_scalar_problem(store, {}, "é/θ")
    with pytest.raises(InputError, match="netCDF instead"):
        export(store, tmp_path / "u.vtu", problem="own")
    assert list(tmp_path.iterdir()) == [store.path]
    export(store, tmp_path / "u.data", "netcdf", problem="own")
    own = xr.load_dataset(tmp_path / "u.data", engine="scipy")
    assert (own.u.shape, own.output_u.item(), own.branch.item()) == ((1, 3), 2, "é/θ")


@pytest.mark.parametrize("name", ["store.sqlite", "arrays/new.nc", ".", "store.sqlite/x.nc"])
def test_an_export_never_lands_on_the_store(store, name):
    with pytest.raises(InputError, match="Name another file"):
        export(store, store.path / name, "netcdf")
