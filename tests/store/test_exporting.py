"""netCDF and VTU exports."""

import json
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import xarray as xr

from replicate.errors import InputError
from replicate.store import export, write_solutions
from tests.store import samples
from tests.store.samples import MESH, output, python, solve, spec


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


def test_netcdf4_holds_what_netcdf_holds_compressed_and_leaves_hdf5_to_a_child(tmp_path):
    code = """
        import sys
        import numpy as np
        from replicate.store import write_solutions
        from tests.store.samples import GEOMETRY, solve

        fields = {"u": (("dof",), np.linspace(0, 1, 50).repeat(1000))}
        fields["wet"] = (("side",), np.ones(2, bool))
        solves = [solve(mu, "é", fields=fields) for mu in (0.5, 1.0)]
        for format in ("netcdf", "netcdf4"):
            write_solutions(f"{sys.argv[1]}/{format}", format, GEOMETRY, solves, {"n": 3, "at": {}})
        assert not {"netCDF4", "h5py"} & set(sys.modules)

        import xarray as xr
        files = (f"{sys.argv[1]}/{format}" for format in ("netcdf", "netcdf4"))
        classic, new = (xr.load_dataset(file, engine="netcdf4") for file in files)
        xr.testing.assert_identical(classic, new)
        print(new.u.encoding["zlib"], new.wet.dtype, new.attrs["at"])
    """
    assert output(python(code, tmp_path)) == "True bool {}\n"
    assert (tmp_path / "netcdf4").read_bytes().startswith(b"\x89HDF")
    assert (tmp_path / "netcdf4").stat().st_size < (tmp_path / "netcdf").stat().st_size / 5


SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
CUBE = np.array([[*corner, z] for z in (0, 1) for corner in SQUARE])
TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)])
SIDES = (SQUARE + np.roll(SQUARE, -1, axis=0)) / 2
EDGES = [*([*side, z] for z in (0, 1) for side in SIDES), *([*corner, 0.5] for corner in SQUARE)]
FACES = [np.where(np.arange(3) == axis, side, 0.5) for axis in range(3) for side in (0, 1)]
CELLS = {
    "line": ([[0], [1]], []),
    "line3": ([[0], [1]], [[0.5]]),
    "quad": (SQUARE, []),
    "quad9": (SQUARE, [*SIDES, [0.5, 0.5]]),
    "tetra": (TETRAHEDRON, []),
    "tetra10": (
        TETRAHEDRON,
        np.array([[1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [0, 1, 1]]) / 2,
    ),
    "wedge": (CUBE[[0, 1, 3, 4, 5, 7]], []),
    "hexahedron": (CUBE, []),
    "hexahedron27": (CUBE, [*EDGES, *FACES, [0.5] * 3]),
}


@pytest.mark.parametrize("kind", CELLS)
def test_vtu_tells_cells_apart_and_keeps_a_linear_field_linear(tmp_path, kind):
    corners, middles = CELLS[kind]
    nodes = np.array([*corners, *middles], dtype=float)
    geometry = {name: (("node",), axis) for name, axis in zip("xyz", nodes.T, strict=False)}
    geometry["cells"] = (("cell", "cell_node"), np.arange(len(nodes))[None])
    slope = np.array([1.0, 8, 64])
    fields = {
        "p": (("vertex",), np.array(corners) @ slope[: nodes.shape[1]]),
        "p_dofs": (("p_dof",), np.zeros(99)),
        "mean": (("cell",), np.array([7.0])),
    }
    (file,) = write_solutions(tmp_path / "u.vtu", None, geometry, [solve(1.0, fields=fields)], {})
    mesh = meshio.read(file)
    assert (list(mesh.cells_dict), list(mesh.point_data)) == ([kind], ["p"])
    in_file = mesh.cells_dict[kind][0, [0, 2, 1, 3, 5, 4] if kind == "wedge" else ...]
    assert in_file.tolist() == list(range(len(nodes)))  # meshio mirrors a wedge as it reads.
    np.testing.assert_array_equal(mesh.points[:, : nodes.shape[1]], nodes)
    np.testing.assert_array_equal(mesh.point_data["p"], mesh.points @ slope)
    assert mesh.cell_data["mean"] == [7]


def test_numbers_that_vtk_cannot_parse_as_text_are_binary(tmp_path):
    record = solve(1.0, outputs={"a": np.nan, "b": -np.inf})
    (file,) = write_solutions(tmp_path / "u.vtu", None, samples.GEOMETRY, [record], {})
    assert {array.get("format") for array in ElementTree.parse(file).iter("DataArray")} == {
        "binary"
    }
    numbers = meshio.read(file).field_data
    np.testing.assert_array_equal([numbers["a"], numbers["b"]], [[np.nan], [-np.inf]])


def test_the_parts_of_a_collection_follow_the_numbers_of_the_branches(tmp_path):
    solves = [solve(1.0, name) for name in ("branch-10", "branch-2", "branch-2")]
    pvd, *_ = write_solutions(tmp_path / "u.pvd", None, samples.GEOMETRY, solves, {})
    entries = ElementTree.parse(pvd).findall("Collection/DataSet")
    assert [entry.get("part") for entry in entries] == ["2", "0", "1"]
