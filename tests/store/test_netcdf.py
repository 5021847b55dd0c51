"""Array files."""

import numpy as np

from replicate.store.files import netcdf
from tests.store.samples import comparable, output, python, sql


def test_awkward_arrays_come_back_as_they_were():
    variables = {
        "tensor": (("mode", "mode", "mode"), np.arange(8.0).reshape(2, 2, 2).T),
        "scalar": ((), np.array(np.pi)),
        "mode": (("mode",), np.array([3, 1])),
        "mask": (("node",), np.array([True, False, True])),
        "θ in/out": (("node",), np.array([np.inf, -1e-300, 9.969209968386869e36])),
        "none": (("node", "edge"), np.empty((3, 0), dtype=np.int32)),
    }
    content = netcdf.encode(variables)
    back = netcdf.by_position(content)(0)
    assert list(back) == list(variables)
    assert comparable(back) == comparable(variables)
    assert netcdf.encode(back) == content


def test_names_that_netcdf_would_confuse_stay_apart():
    names = ["a/b", "a_b", "field_a_b", "", "-x ", "e\u0301", "\xe9", "node", "x" * 300, "x" * 301]
    variables = {name: (("node",), np.arange(k + 1.0)) for k, name in enumerate(names)}
    back = netcdf.by_position(netcdf.encode(variables))(0)
    assert list(back) == names
    assert comparable(back) == comparable(variables)


def test_the_netcdf_library_reads_the_files(study_store):
    query = "SELECT fields_file FROM solves WHERE mu = 0.5 AND branch = 'upper'"
    ((name,),) = sql(study_store, query)
    code = """
        import sys, netCDF4
        with netCDF4.Dataset(sys.argv[1]) as file:
            print(file.data_model, file["pressure"][:].tolist())
    """
    printed = output(python(code, study_store.path / name))
    assert printed == "NETCDF3_64BIT_OFFSET [0.0, 1.0, 2.0, 1.0]\n"
