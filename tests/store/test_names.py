"""Fields and outputs whose names meet each other's or ours."""

import json

import meshio
import numpy as np
import pytest

from replicate.store import Store, export
from tests.store.samples import at, output, python, replay, solve, spec

NAMES = [
    *("residual", "branch", "mu", "iteration", "solution", "node", "x", "z", "cells", "width"),
    *("a/b", "a_b", "a b", "field_x", "output_z", "θ", '<"&>', "-d", "float", "tab\t", "tab_"),
]
NODES = np.arange(4.0)
GEOMETRY = {name: (("node",), np.eye(4)[k]) for k, name in enumerate("xyz", 1)}
GEOMETRY["cells"] = (("cell", "cell_node"), np.array([[0, 1, 2, 3]]))
FIELDS = {name: (NODES + 10 * k).tolist() for k, name in enumerate(NAMES)}
OUTPUTS = {name: -1.0 - k for k, name in enumerate(NAMES)}


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    store = Store.create(tmp_path_factory.mktemp("names"))
    fields = {name: (("node",), np.array(values)) for name, values in FIELDS.items()}
    record = solve(0.5, "only", fields=fields, outputs=OUTPUTS, tangent=GEOMETRY)
    replay(store, spec(problem="own"), {"a": [at(record, width=2.0)]}, GEOMETRY)
    return store


def assert_whole(variables):
    """`variables` has each name's role, given name and values."""

    def of(role):
        return {given: values for r, given, values in variables.values() if r == role}

    assert of("field") == {name: [values] for name, values in FIELDS.items()}
    assert of("output") == {name: [value] for name, value in OUTPUTS.items()}
    assert of("geometry") == {name: array.tolist() for name, (_, array) in GEOMETRY.items()}
    ours = [variables[name][2] for name in ("mu", "width", "residual", "z")]
    assert ours == [[0.5], [2], [2.0**-40], [0, 0, 0, 1]]
    kept = [variables[name][:2] for name in ("a_b", "field_x", "field_residual", "output_mu")]
    assert list(map(tuple, kept)) == [
        *(("field", name) for name in ("a_b", "field_x", "residual")),
        ("output", "mu"),
    ]


def test_a_branch_has_every_array_and_says_what_it_is(own):
    found = own.branch("own", "only", fields=True).variables
    assert_whole(
        {k: (v.attrs["role"], v.attrs["long_name"], v.values.tolist()) for k, v in found.items()}
    )


@pytest.mark.parametrize("format", ["netcdf", "netcdf4"])
def test_netcdf_has_every_array_and_says_what_it_is(own, tmp_path, format):
    export(own, tmp_path / "own.nc", format)
    code = """
        import json, sys, netCDF4
        with netCDF4.Dataset(sys.argv[1]) as file:
            found = file.variables.items()
            print(json.dumps({k: (v.role, v.long_name, v[:].tolist()) for k, v in found}))
    """
    variables = json.loads(output(python(code, tmp_path / "own.nc")))
    assert_whole(variables)
    assert variables["branch"][2] == ["only"]
    assert {role for role, _, _ in variables.values()} == {
        *("index", "geometry", "diagnostic", "parameter", "field", "output")
    }


def test_vtu_has_every_array_and_explains_those_that_it_renamed(own, tmp_path):
    (file,) = export(own, tmp_path / "own.vtu").files
    comment = file.read_text(encoding="utf-8").split("<!--")[1].split("-->")[0]
    renamed, mesh = json.loads(comment)["renamed"], meshio.read(file)

    def given(name):
        return renamed[name]["long_name"] if name in renamed else name

    assert {given(name): values.tolist() for name, values in mesh.point_data.items()} == FIELDS
    numbers = {(given(name), values.item()) for name, values in mesh.field_data.items()}
    assert numbers >= {*OUTPUTS.items(), ("mu", 0.5), ("width", 2)}
