"""Asking, saving and loading the model of a weak form, and of the paper's channel."""

import gc
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import skfem
import xarray as xr
from scipy.io import netcdf_file
from skfem.helpers import dot, grad

import replicate
from replicate import InputError, load_model
from replicate.cli.app import main
from tests.standalone.boxes import random_points

pytestmark = pytest.mark.xdist_group("standalone")

LINE = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP2())
POINTS = {"load": [3.0, 4.6, 5.5], "eps": 0.21}


def heat(u, v, w):
    return dot(grad(u), grad(v)) - w.load * np.exp(u / (1 + w.eps * u)) * v


def ignition():
    outputs = {
        "middle": lambda dofs: dofs[4],
        "release": skfem.Functional(lambda w: w.load * np.exp(w.u / (1 + w.eps * w.u))),
        "peak": lambda dofs: dofs.max(),
    }
    box = {"load": (3.0, 6.0), "eps": (0.2, 0.27)}
    return replicate.FormProblem(heat, LINE, fixed=LINE.get_dofs(), parameters=box, outputs=outputs)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = replicate.Study(ignition(), tmp_path_factory.mktemp("store"), effort=0)
    study.reduce(tolerance=1e-5)
    return study


@pytest.fixture(scope="module")
def saved(study, tmp_path_factory):
    with pytest.warns(UserWarning, match="The output 'peak' is left out"):
        return study.model().save(tmp_path_factory.mktemp("saved") / "modèle 1.nc")


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        code = main([*map(str, arguments)])
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed

    return run


def test_roots_stability_and_gradients_agree_with_full_order(study):
    table = study.model().predict(POINTS, gradients=True, states=True)
    assert list(table["count"].values) == [1, 3, 1]

    def outputs(load, eps):
        found = study.solve(load, stability=True, at={"eps": eps})
        return found, np.array([list(solution.outputs.values()) for solution in found])

    names = ["middle", "release", "peak"]
    own = table.isel(point=1)
    solutions, values = outputs(4.6, 0.21)
    np.testing.assert_allclose(own[names].to_array().T, values, rtol=1e-4)
    assert list(own["unstable"].values) == [s.unstable for s in solutions] == [0, 1, 0]
    assert list(own["branch"].values) == [s.branch for s in solutions]
    fields = [study.problem.fields(s.u)["u"][1] for s in solutions]
    np.testing.assert_allclose(own["u"], fields, rtol=1e-3, atol=1e-9)
    for name, (dl, de) in {"load": (1e-4, 0), "eps": (0, 1e-5)}.items():
        slopes = (outputs(4.6 + dl, 0.21 + de)[1] - outputs(4.6 - dl, 0.21 - de)[1]) / (
            2 * (dl + de)
        )
        found = own[[f"{n}_gradient" for n in names]].sel(parameter=name).to_array().T
        np.testing.assert_allclose(found, slopes, rtol=1e-3)


def test_critical_loads_agree_with_the_diagram(study):
    table = study.model().critical({"eps": [0.21, 0.26]}, gradients=True)
    folds = [
        [p.mu for p in study.diagram(at={"eps": eps})] for eps in (0.21 - 1e-5, 0.21, 0.21 + 1e-5)
    ]
    assert list(table["count"].values) == [2, 0]
    np.testing.assert_allclose(table["load"][0], folds[1], rtol=1e-6)
    slopes = np.subtract(folds[2], folds[0]) / 2e-5
    np.testing.assert_allclose(table["load_gradient"][0, :, 0], slopes, rtol=1e-3)


def test_batches_join_to_the_same_table_and_leave_no_garbage(study, monkeypatch):
    model = study.model()
    points = pd.DataFrame(random_points(study.problem, 300))
    counts = model.predict(points)["count"].values
    points = points.iloc[np.argsort(counts)]  # So that a later batch widens the table.
    assert counts.min() < counts.max()
    expected = model.predict(points, gradients=True)
    monkeypatch.setattr("replicate.standalone.model.BATCH", 7)
    gc.collect()
    gc.disable()
    try:
        table = model.predict(points, gradients=True)
        assert gc.collect() < np.count_nonzero(counts > 1)
    finally:
        gc.enable()
    xr.testing.assert_allclose(table.drop_vars("branch"), expected.drop_vars("branch"), 1e-6, 1e-9)
    assert table["branch"].equals(expected["branch"])


def test_arrays_broadcast_and_any_mapping_serves(study):
    model = study.model()
    grid = model.predict({"load": [[3.0], [4.6]], "eps": [0.21, 0.22]})
    frame = pd.DataFrame({"eps": [0.21, 0.22] * 2, "load": [3, 3, 4.6, 4.6]}, index=[7, 5, 3, 1])
    xr.testing.assert_identical(grid, model.predict(frame))
    xr.testing.assert_allclose(
        study.model(at={"eps": 0.21}).predict({"load": POINTS["load"]}), model.predict(POINTS)
    )
    assert model.predict({"load": [], "eps": 0.21}, gradients=True).sizes["point"] == 0
    assert model.critical({"eps": []}, gradients=True).sizes["point"] == 0


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        ({"load": 4}, "lack eps"),
        ({"load": 4, "eps": 0.2, "k": 1}, "no parameter 'k'"),
        ({"load": [4, 5], "eps": [0.2] * 3}, "broadcast"),
        ({"load": [4, np.nan], "eps": 0.2}, "entry 1 is nan"),
        ({"load": "4", "eps": 0.2}, "real numbers"),
        ({"load": 4j, "eps": 0.2}, "real numbers"),
        ({"load": np.ones((10**5, 1)), "eps": np.ones(10**5)}, "at most 20,000,000"),
        ([4, 0.2], "map names to values"),
    ],
)
def test_bad_points_are_refused(study, points, cause):
    with pytest.raises(InputError, match=cause):
        study.model().predict(points)


def test_a_saved_model_gives_the_same_numbers(study, saved):
    loaded = load_model(saved)
    model = study.model()
    assert loaded.outputs == ["middle", "release"]
    points = random_points(study.problem, 200)
    ours, theirs = (m.predict(points, gradients=True, states=True) for m in (loaded, model))
    xr.testing.assert_allclose(ours, theirs.drop_vars(["peak", "peak_gradient"]), rtol=1e-4)
    ours, theirs = (m.critical({"eps": points["eps"]}) for m in (loaded, model))
    xr.testing.assert_allclose(ours, theirs[list(ours)], rtol=1e-6)
    again = load_model(loaded.save(saved.with_name("again.nc")))
    xr.testing.assert_identical(again.predict(POINTS), loaded.predict(POINTS))


def test_a_store_gives_the_model_without_the_problem(study, saved, tmp_path, run):
    out = tmp_path / "model.nc"
    printed = run("export", "--model", "--problem", "heat", "--out", out, "--store", study.path)
    assert "'peak' is left out" in printed.err
    ours, theirs = (load_model(path).predict(POINTS, states=True) for path in (out, saved))
    xr.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_a_file_that_is_no_sound_model_is_refused(saved, tmp_path):
    content = saved.read_bytes()
    path = tmp_path / "model.nc"
    with pytest.raises(InputError, match="Cannot read"):
        load_model(path)
    xr.Dataset({"x": ("x", [1.0])}).to_netcdf(path, engine="scipy")
    with pytest.raises(InputError, match="not a saved model"):
        load_model(path)
    flipped = bytearray(content)
    flipped[-100] ^= 1
    for damaged in (content[:-64], content[:20000], flipped, content.replace(b"exp", b"sin")):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"damaged|not a saved model"):
            load_model(path)
    with netcdf_file(path, "w") as newer:
        newer.replicate_model_format = 99
    with pytest.raises(InputError, match=r"format 99.*Upgrade"):
        load_model(path)


@pytest.mark.parametrize(
    "content",
    [
        b"load,eps\n3,0.21\n4.6,0.21\n",
        b'\xef\xbb\xbfeps,load,\r\n"0.21", 3.0,\r\n0.21,4.6E+00,\r\n,,\r\n\r\n',
        b"load;eps\r3;0,21\r4,6;0,21",
        b"load\teps\n3\t0.21\n4.6\t0.21\n",
    ],
)
def test_points_are_read_as_spreadsheets_save_them(saved, tmp_path, run, content):
    (tmp_path / "points.csv").write_bytes(content)
    rows = json.loads(run("predict", saved, "--points", tmp_path / "points.csv", "--json").out)
    options = "--mu", 3, "--mu", 4.6, "--set", "eps=0.21", "--json"
    assert rows == json.loads(run("predict", saved, *options).out)
    assert [(row["point"], row["unstable"]) for row in rows] == [(0, 0), (1, 0), (1, 1), (1, 0)]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"load\n4\n", "lack eps"),
        (b"load,eps,Bi\n4,0.2,1\n", "no parameter 'Bi'"),
        (b"load,eps\n4,0.2\n4,\n", "Row 3 .* empty cell for eps"),
        (b"load,eps\n4,0,2\n", "under no header"),
        (b"load,eps\n4,n/a\n", "eps in row 2 .* finite number"),
        (b"load,load\n4,4\n", "twice"),
        (b"load,eps\n", "a row for each point"),
        ("load,eps\n4,0.2\n".encode("utf-16"), "not UTF-8"),
    ],
)
def test_a_bad_file_of_points_names_its_cause(saved, tmp_path, run, content, cause):
    (tmp_path / "points.csv").write_bytes(content)
    printed = run("predict", saved, "--points", tmp_path / "points.csv", status=2)
    assert re.search(cause, printed.err)


def test_a_model_that_needs_the_mesh_or_the_code_is_refused_with_the_remedy(tmp_path):
    def assigned(mu):
        values = LINE.zeros()
        values[0] = mu
        return values

    def form(u, v, w):
        return dot(grad(u), grad(v)) + np.exp(u) * v

    moving = replicate.FormProblem(
        form, LINE, fixed=LINE.get_dofs(), values=assigned, parameter_range=(0, 1)
    )
    for problem, remedy in (("bratu", "`degree`"), (moving, r"rim \* profile")):
        study = replicate.Study(problem, tmp_path, effort=0)
        study.reduce(training=5)
        assert study.model().predict({"mu": 0.7})["count"] > 0
        with pytest.raises(InputError, match=remedy):
            study.model().save(tmp_path / "model.nc")
    assert not (tmp_path / "model.nc").exists()


@pytest.mark.parametrize("box", [{"mu": (1, 5)}, {"mu": (1, 5), "b": (0, 1)}])
def test_a_model_without_unknowns_is_saved_whatever_its_form(tmp_path, run, box):
    def form(u, v, w):
        return dot(grad(u), grad(v)) - w.mu * np.sin(u) * v

    problem = replicate.FormProblem(form, LINE, fixed=LINE.get_dofs(), parameters=box)
    study = replicate.Study(problem, tmp_path / "store", effort=0)
    assert study.reduce().summary["n"] == 0
    study.model().save(tmp_path / "saved.nc")
    options = "--problem", problem.name, "--store", study.path, "--out", tmp_path / "exported.nc"
    run("export", "--model", *options)
    points = dict.fromkeys(box, 1.0)
    expected = study.model().predict(points, gradients=True, states=True)
    assert expected["count"] == 1
    for name in ("saved.nc", "exported.nc"):
        table = load_model(tmp_path / name).predict(points, gradients=True, states=True)
        xr.testing.assert_identical(table, expected)


def test_leaving_the_range_adds_no_root_of_a_branch_that_training_never_saw():
    """Before 15 the model passes bifurcations of its own, which the problem does not have."""
    study = replicate.Study("chafee-infante", effort=0)
    study.reduce()
    table = study.model().predict({"mu": [12.0, 12.2, 13.0, 15.0, 20.0]})
    assert list(table["count"].values) == [7] * 5
    assert table["doubtful"].values[1:].all()


class Brusselator(replicate.Problem):
    """Its one steady state begins to oscillate at b = 1 + a²."""

    size, degree = 2, 3
    parameters = {"b": (1.0, 4.0), "a": (0.8, 1.4)}

    def parameter_terms(self, b, a):
        return [b, a]

    def residual(self, u, b, a):
        x, y = u
        return -np.array([a - (b + 1) * x + x * x * y, b * x - x * x * y])

    def guess(self, b, a):
        return np.array([a, b / a])


def test_stability_beside_a_hopf_curve_is_right_or_unknown():
    study = replicate.Study(Brusselator(), effort=0)
    study.reduce(training=25)
    points = random_points(study.problem, 2000)
    unstable = study.model().predict(points)["unstable"].values[:, 0]
    known = ~np.isnan(unstable)
    assert np.array_equal(unstable[known], 2 * (points["b"] > 1 + points["a"] ** 2)[known])
    assert 0.6 < known.mean() < 1


def test_the_channel_gives_the_same_numbers_in_a_process_without_a_store(tmp_path):
    study = replicate.Study("coanda", tmp_path / "none")
    model = study.model()
    values = [0.55, 0.9, 0.96, 1.5]
    table = model.predict({"mu": values}, gradients=True)
    assert table["vy"].values[table["vy"].notnull()] == pytest.approx(
        [r.outputs["vy"] for r in study.predict(values)]
    )
    assert list(table["unstable"].values[1]) == [0, 1, 0]
    assert list(table["branch"].values[1]) == ["lower", "symmetric", "upper"]
    critical = model.critical()
    assert list(critical["kind"].values[0]) == ["pitchfork"]
    assert critical["mu"].item() == pytest.approx(0.96127, abs=1e-4)

    script = (
        "import pickle, sys, replicate; model = replicate.load_model(sys.argv[1]); "
        f"pickle.dump(model.predict({{'mu': {values}}}, gradients=True), sys.stdout.buffer); "
        "assert 'replicate.catalogue' not in sys.modules"
    )
    command = [sys.executable, "-c", script, model.save(tmp_path / "coanda.nc")]
    fresh = subprocess.run(command, check=True, capture_output=True, cwd=Path(__file__).parents[2])
    xr.testing.assert_allclose(pickle.loads(fresh.stdout), table, rtol=1e-9)
    assert not (tmp_path / "none").exists()
