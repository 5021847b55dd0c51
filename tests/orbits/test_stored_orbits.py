"""Orbits in the store, on the command line and in pictures, for each kind of problem."""

import json
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import skfem
import xarray
from matplotlib.figure import Figure
from skfem.helpers import dot, grad

import replicate
from replicate.cli.app import main
from replicate.plots.modes import with_mode
from replicate.plots.solutions import drawn_fields
from replicate.runs.plans import orbits as plans
from replicate.store import check
from tests.orbits.oscillators import CASES, Evolution, case, circle, special, spiral, studied

BAUTIN = f"{CASES}/oscillators.py:Bautin"


def printed(capsys, *arguments):
    assert main([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def uniform_medium(cells=20):
    """With no flux through the ends, the stable orbit is that of `circle` at every node."""
    element = skfem.ElementLineP1() * skfem.ElementLineP1()
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, cells + 1)), element)

    def form(a, b, p, q, w):
        da, db = circle([a, b], w.mu)
        return dot(grad(a), grad(p)) + dot(grad(b), grad(q)) - da * p - db * q

    return replicate.FormProblem(form, basis, parameters={"mu": (-0.1, 0.09)})


def test_the_commands_list_query_and_export_orbits(capsys, tmp_path):
    rows = printed(capsys, "orbits", BAUTIN, "--mu", -0.16, "--mu", -0.4, "--effort", 0)
    assert [row["period"] for row in rows] == pytest.approx([5.711987, 4.487990], abs=1e-6)
    assert [(row["unstable"], len(row["multipliers"])) for row in rows] == [(1, 2), (0, 2)]
    points = printed(capsys, "diagram", BAUTIN, "--orbits", "--effort", 0, "--out", tmp_path)
    assert [(p["kind"], p["criticality"]) for p in points] == [
        ("cycle-fold", None),
        ("hopf", "subcritical"),
    ]
    stored = printed(capsys, "query", "orbits", "--branch", "cycle-0", "--mu", -0.16)
    assert [row["maximum"] for row in stored] == [row["maximum"] for row in rows]

    export = ["export", "--problem", "Bautin", "--mu", "-0.16", "--out", str(tmp_path / "a.nc")]
    assert main(export) == 2
    assert "--iteration 1 (period 4.48799)" in capsys.readouterr().err
    assert main([*export, "--orbit", "--iteration", "1"]) == 0
    with xarray.open_dataset(tmp_path / "a.nc", engine="scipy") as series:
        assert series["time"][-1] == pytest.approx(4.487990, abs=1e-6)
        assert np.hypot(*series["u"].values.T) == pytest.approx(0.8**0.5)
    assert check(replicate.open_store()) == []


def test_a_weak_forms_orbit_is_a_time_series_for_paraview(tmp_path):
    study, _ = studied(uniform_medium(), coarser=[uniform_medium(5)])
    (orbit,) = study.orbits(0.09)
    assert (orbit.period, orbit.unstable) == (pytest.approx(2 * np.pi), 0)
    assert orbit.multipliers[1] == pytest.approx(np.exp(-4 * np.pi * 0.09), rel=1e-4)
    assert (
        main(["export", "--branch", "cycle-0", "--mu", "0.09", "--out", f"{tmp_path}/a.vtu"]) == 0
    )
    entries = ElementTree.parse(tmp_path / "a.pvd").findall("*/DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == pytest.approx(orbit.times)
    assert {entry.get("part") for entry in entries} == {"0"}
    fields = meshio.read(tmp_path / entries[7].get("file")).point_data
    assert np.hypot(fields["a"], fields["b"]) == pytest.approx(0.3)


def test_an_interrupted_branch_resumes_and_equals_an_unbroken_one(tmp_path, monkeypatch):
    monkeypatch.setattr(plans, "SMALL_LEG", 4)
    unbroken, _ = studied(case("Bautin"), store=tmp_path / "unbroken")
    unbroken.diagram(orbits=True)
    follow, legs = plans.follow_orbits, []

    def interrupted(*arguments):
        legs.append(arguments)
        if len(legs) == 3:
            raise KeyboardInterrupt
        return follow(*arguments)

    monkeypatch.setattr(plans, "follow_orbits", interrupted)
    study, _ = studied(case("Bautin"))
    with pytest.raises(KeyboardInterrupt):
        study.diagram(orbits=True)
    study.diagram(orbits=True)
    assert study.store.orbits() == unbroken.store.orbits()
    assert legs[3][1].count == legs[2][1].count > 2


def test_a_new_output_follows_no_orbit_again(monkeypatch):
    class Ring(Evolution):
        def outputs(self, u, mu):
            return {"x": u[0]}

    studied(Ring(circle, [0, 0], (-0.1, 0.3)))[0].orbits(0.25)

    class Ring(Evolution):
        def outputs(self, u, mu):
            return {"height": u[1] + 1}

    monkeypatch.setattr(plans, "follow_orbits", None)
    (orbit,) = studied(Ring(circle, [0, 0], (-0.1, 0.3)))[0].orbits(0.25)
    assert orbit.maximum == {"height": pytest.approx(1.5)}


def test_orbits_and_modes_work_on_a_slice_of_a_box_along_either_parameter():
    class Box(replicate.Problem):
        size = 2
        parameters = {"feed": (0.0, 1.0), "loss": (0.1, 0.9)}

        def residual(self, u, feed, loss):
            square = u @ u
            return -np.array(spiral(*u, feed - loss + square - square**2, 1 + loss))

    study, _ = studied(Box())
    (orbit,) = study.orbits(0.6, at={"loss": 0.5})
    assert (orbit.parameters, orbit.period) == (
        {"feed": 0.6, "loss": 0.5},
        pytest.approx(np.pi / 0.75),
    )
    hopf, fold = study.diagram(along="loss", at={"feed": 0.3}, orbits=True)
    assert (fold.kind, fold.parameters) == (
        "cycle-fold",
        pytest.approx({"feed": 0.3, "loss": 0.55}),
    )
    assert study.modes(hopf)[0].growth_rate == pytest.approx(1.3j)


def test_an_orbit_keeps_a_conserved_total():
    def rate(u, mu):
        dx, dy = circle(u - 1, mu)
        return [dx, dy, -dx - dy]

    study, _ = studied(Evolution(rate, [1, 1, 1], (-0.1, 0.3)))
    (orbit,) = study.orbits(0.25)
    assert (orbit.u.sum(axis=1), orbit.unstable) == (pytest.approx(3), 0)
    (hopf,) = study.diagram()
    assert [mode.growth_rate for mode in study.modes(hopf)] == pytest.approx([1j, -1j])


@pytest.mark.fenics
def test_a_legacy_fenics_form_has_its_orbit():
    import dolfin as df

    space = df.VectorFunctionSpace(df.UnitIntervalMesh(20), "P", 1, dim=2)
    u, v, mu = df.Function(space), df.TestFunction(space), df.Constant(0.0)
    form = (df.inner(df.grad(u), df.grad(v)) - df.dot(df.as_vector(circle(u, mu)), v)) * df.dx
    outputs = {"x": u[0] * df.dx}
    problem = replicate.UFLProblem(form, u, mu, parameter_range=(-0.1, 0.09), outputs=outputs)
    (orbit,) = studied(problem)[0].orbits(0.09)
    assert (orbit.period, orbit.maximum["x"], orbit.unstable) == pytest.approx((2 * np.pi, 0.3, 0))


def test_the_diagram_draws_each_orbits_range_with_its_stability():
    axes = Figure().subplots()
    assert len(special(studied(case("Bautin"))[0], picture=axes)) == 1
    drawn = set()
    for line in axes.lines:
        mu, x = line.get_data()
        if len(mu) > 2 and np.any(x):
            assert np.square(x) ** 2 - np.square(x) == pytest.approx(mu, abs=1e-6)
            drawn.add((line.get_linestyle(), np.sign(x[1]), bool(x[1] ** 2 > 0.5)))
    assert drawn == {("-", 1, True), ("-", -1, True), ("--", 1, False), ("--", -1, False)}
    labels = {text.get_text() for text in axes.get_legend().get_texts()}
    assert labels == {"stable", "unstable", "range of an orbit", "Hopf", "fold of cycles"}


def test_a_mode_is_drawn_without_the_boundary_values_of_its_solution(tmp_path, capsys):
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 41)), skfem.ElementLineP2())
    rod = replicate.FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) + w.mu * u * v,
        basis,
        fixed=basis.get_dofs(),
        values=5.0,
        parameters={"mu": (1, 2)},
    )
    study, _ = studied(rod)
    found = study.plot(1.5, tmp_path / "mode.png", mode=1)
    (part,) = with_mode(found, 1, study.modes)
    _, values = drawn_fields(rod, part)["u"]
    sine = np.sin(2 * np.pi * rod.geometry()["x"][1])
    assert abs(values) / abs(values).max() == pytest.approx(abs(sine), abs=1e-4)

    plot = ["plot", BAUTIN, "--mu", "0.1", "--effort", "0", "--out", str(tmp_path)]
    assert main([*plot, "--mode", "0"]) == 0
    assert (tmp_path / "plot-Bautin-mu0.1-mode0.png").is_file()
    assert [main([*plot, "--mode", *more]) for more in (["2"], ["-1"], ["0", "--reduced"])] == [
        2
    ] * 3
    assert "They go from 0 to 1" in capsys.readouterr().err
