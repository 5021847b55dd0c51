"""Rules for the whole suite: optional tools, a guarded store, and seeded property tests."""

import gc
import os
import shutil
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.fixtures"]

settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=25,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")

MODULES = {
    "fenics": "dolfin",
    "rbnics": "rbnics",
    "browser": "selenium",
    "firefox": "selenium",
    "dolfinx": "dolfinx",
}
PROGRAMS = {"browser": ("chromium", "chromedriver"), "firefox": ("firefox-esr", "geckodriver")}
REQUIRED = set(os.environ.get("REPLICATE_REQUIRE", "").replace(",", " ").split())
QUICK = (
    "tests/branches/test_continuation.py",
    "tests/branches/test_iteration.py",
    "tests/branches/test_newton.py",
    "tests/branches/test_stepping.py",
    "tests/catalogue/",
    "tests/cli/test_several_parameters.py",
    "tests/fem/",
    "tests/linalg/",
    "tests/mesh/",
    "tests/plots/test_solutions_picture.py",
    "tests/problem/",
    "tests/release/test_old_store.py",
    "tests/rom/test_certificate.py",
    "tests/rom/test_hyper.py",
    "tests/rom/test_models.py",
    "tests/store/",
    "tests/test_docs.py",
    "tests/test_layout.py",
)
"""What `--quick` runs: each layer's own tests, but for the long ones, and the whole tutorial."""
LONG = (
    "tests/branches/test_cases.py",
    "tests/branches/test_close_points.py",
    "tests/branches/test_confirmation.py",
    "tests/branches/test_contact_and_angles.py",
    "tests/branches/test_few_unknowns.py",
    "tests/branches/test_known_solutions.py",
    "tests/branches/test_meant_solutions.py",
    "tests/catalogue/test_slip_and_moving.py",
    "tests/cli/test_commands.py",
    "tests/fem/test_derived_lipschitz.py",
    "tests/fem/test_elements.py",
    "tests/linalg/test_multifrontal.py",
    "tests/orbits/test_events_and_ends.py",
    "tests/orbits/test_known_orbits.py",
    "tests/orbits/test_stored_orbits.py",
    "tests/plots/test_explore.py",
    "tests/plots/test_explore_drawing.py",
    "tests/plots/test_notebook.py",
    "tests/release/second/test_program.py",
    "tests/release/second/test_store.py",
    "tests/release/test_commands.py",
    "tests/release/test_python.py",
    "tests/release/third/test_program.py",
    "tests/rom/test_reduced_outputs.py",
    "tests/runs/test_box.py",
    "tests/runs/test_box_search.py",
    "tests/runs/test_checkpoints.py",
    "tests/runs/test_cluster.py",
    "tests/runs/test_coarser.py",
    "tests/runs/test_fitted_outputs.py",
    "tests/runs/test_form_certificates.py",
    "tests/runs/test_many_parameters.py",
    "tests/runs/test_new_outputs.py",
    "tests/runs/test_proofs.py",
    "tests/runs/test_regimes.py",
    "tests/runs/test_resume.py",
    "tests/standalone/test_known_boxes.py",
    "tests/standalone/test_model.py",
    "tests/store/test_concurrency.py",
    "tests/store/test_removal.py",
    "tests/store/test_removal_meanwhile.py",
    "tests/test_benchmarks.py",
    "tests/test_crossing.py",
    "tests/test_examples.py",
    "tests/test_gallery.py",
    "tests/test_scripts.py",
)
"""The files that run only with `--all`, or by name. A single test has the marker `long` instead."""


def is_selected(item, config, named):
    if config.getoption("all"):
        return True
    if item.get_closest_marker("long") or (item.nodeid.startswith(LONG) and item.path not in named):
        return False
    return item.nodeid.startswith(QUICK) or not config.getoption("quick")


def is_installed(tool):
    """Look for a tool without importing it, which is slow and patches other modules."""
    if find_spec(MODULES[tool]) is None:
        return False
    if tool == "dolfinx":
        return True
    if tool in PROGRAMS:
        return all(map(shutil.which, PROGRAMS[tool]))
    return find_spec("dolfin") is not None and version("numpy").startswith("1.")


def forbid_skip(report, tools):
    """Turn a skip into a failure if it concerns a tool that REPLICATE_REQUIRE names."""
    if report.skipped and not hasattr(report, "wasxfail") and (names := REQUIRED & set(tools)):
        report.outcome = "failed"
        report.longrepr = f"REPLICATE_REQUIRE has {', '.join(sorted(names))}. {report.longrepr[2]}"
    return report


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a selection of under two minutes")
    parser.addoption("--all", action="store_true", help="run the long tests too")


def pytest_configure():
    if unknown := REQUIRED - set(MODULES):
        raise pytest.UsageError(
            f"REPLICATE_REQUIRE has {', '.join(sorted(unknown))}. Choose from {', '.join(MODULES)}."
        )


def pytest_report_header(config):
    return None if config.getoption("all") else "The long tests are left out. --all adds them."


def pytest_collection_modifyitems(config, items):
    named = {Path(argument.partition("::")[0]).resolve() for argument in config.args}
    chosen = {item: is_selected(item, config, named) for item in items}
    config.hook.pytest_deselected(items=[item for item in items if not chosen[item]])
    items[:] = [item for item in items if chosen[item]]
    for tool in MODULES:
        if not is_installed(tool):
            for item in items:
                if item.get_closest_marker(tool):
                    item.add_marker(pytest.mark.skip(reason=f"{tool} is not installed"))


def pytest_collection_finish():
    """Spare every later collection of garbage a walk through all that the tests have imported."""
    gc.collect()
    gc.freeze()


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    report = yield
    return forbid_skip(report, (mark.name for mark in item.iter_markers()))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    """A module that `importorskip` drops has no markers yet, so go by the module it lacks."""
    report = yield
    lacking = (tool for tool, module in MODULES.items() if f"'{module}'" in str(report.longrepr))
    return forbid_skip(report, lacking)


@pytest.fixture(autouse=True, scope="session")
def _guard_store_from_shared_fixtures(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("REPLICATE_STORE", str(tmp_path_factory.mktemp("guard") / "store"))
        yield


@pytest.fixture(autouse=True)
def _guard_store(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("REPLICATE_STORE", str(tmp_path_factory.mktemp("guard") / "store"))


@pytest.fixture(autouse=True)
def _keep_hdf5_out():
    """netCDF4 crashes beside dolfin, but only in a worker that happened to import dolfin first."""
    was_imported = "netCDF4" in sys.modules
    yield
    assert was_imported or "netCDF4" not in sys.modules, 'Give xarray engine="scipy".'
