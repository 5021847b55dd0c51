"""After a change of outputs or names nothing is solved again, and all equals a fresh start."""

import json
from dataclasses import asdict, is_dataclass
from pathlib import Path
from shutil import copytree

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad
from typer.testing import CliRunner

import replicate
from replicate import FormProblem, Study
from replicate.cli.app import app
from replicate.errors import NotStoredError
from replicate.runs.plans import proofs
from replicate.runs.records import standalone_models
from replicate.store.values import plain

DUCT = Path(__file__).parents[1] / "mesh/flows/duct.msh"
TABLES = ("solves", "roots", "estimates", "bifurcations", "proofs")


class Switch(replicate.Problem):
    """Three branches, joined by two folds. At mu = 0 they have x = -1, 0 and 1."""

    name, size, degree, parameter_range = "switch", 2, 3, (-0.5, 0.5)
    coupling = 0.1

    def residual(self, u, mu):
        return np.array([u[0] ** 3 - u[0] - mu, u[1] - self.coupling * u[0] ** 2])

    def lipschitz(self, u, mu, radius):
        return 6 * (abs(u[0]) + radius) + 2 * self.coupling

    def outputs(self, u, mu):
        return {"x": u[0], "y": 100 * u[1]}

    def branch_names(self, outputs):
        return [
            "turned-on" if o["x"] > 0.578 else "x-off" if o["x"] < -0.578 else "idle"
            for o in outputs
        ]


class NewSwitch(Switch):
    """The name `y` stands for something else now, and the branches are numbered."""

    def __init__(self):
        self.weight = 3.0

    def outputs(self, u, mu):
        return {"y": self.weight * u[1] + mu, "amplitude": -u[0], "heat": np.exp(u[0])}

    def branch_names(self, outputs):
        return None


class Cusp(replicate.Problem):
    name, size, degree = "cusp", 1, 3
    parameters = {"a": (-0.6, 0.7), "b": (0.9, 1.2)}
    sign = 1.0

    def residual(self, u, a, b):
        return u**3 - b * u - a

    def outputs(self, u, a, b):
        return {"x": self.sign * u[0] + b}


def bratu(outputs):
    line = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP1())
    return FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) - w.mu * np.exp(u) * v,
        line,
        fixed=line.get_dofs(),
        parameter_range=(1.0, 2.0),
        outputs=outputs,
        admissible=lambda u: u.max() < 1,
    )


def flat(item, path=""):
    """Every number and word of some results, by its place."""
    if is_dataclass(item):
        item = asdict(item)
    if isinstance(item, dict):
        parts = {key: part for key, part in item.items() if key not in ("run", "seconds")}
    elif isinstance(item, list | tuple | np.ndarray):
        parts = dict(enumerate(item))
    else:
        return {path: item}
    found = {f"{path}/keys": str(list(parts))}
    for key, part in parts.items():
        found |= flat(part, f"{path}/{key}")
    return found


def assert_same(ours, theirs, rel=1e-8):
    def is_same(a, b):
        return a == (pytest.approx(b, rel, 1e-11, nan_ok=True) if isinstance(b, float) else b)

    ours, theirs = flat(ours), flat(theirs)
    unlike = [
        (k, ours.get(k), item) for k, item in theirs.items() if not is_same(ours.get(k), item)
    ]
    assert unlike[:5] == []


def newest_rows(study, kind):
    run = study.store.runs(kind=kind)[-1]
    rows = {table: list(study.store.query(table, run=run)) for table in TABLES}
    for row in (row for table in rows.values() for row in table):
        for name in [name for name in row if name.endswith("_file")]:
            del row[name]
    return rows


def computed(study):
    """The runs that are no copies."""
    return [run.id for run in study.store.runs() if "copy_of" not in run.provenance]


def table(model, points):
    return plain(model.predict(points).to_dict()["data_vars"])


def all_of_a_line(study):
    return {
        "solve": study.solve(0.0, stability=True),
        "diagram": study.diagram(),
        "reduce": study.reduce(training=7).summary,
        "prove": study.prove(),
        "predict": study.predict([-0.45, 0.1], certify=True),
    }


@pytest.fixture(scope="module")
def fresh_switch(tmp_path_factory):
    study = Study(NewSwitch(), tmp_path_factory.mktemp("fresh"), effort=0)
    return study, all_of_a_line(study)


@pytest.fixture(scope="module")
def old_switch(tmp_path_factory):
    study = Study(Switch(), tmp_path_factory.mktemp("old"), effort=0)
    return study, all_of_a_line(study)


@pytest.fixture
def path(old_switch, tmp_path):
    return copytree(old_switch[0].path, tmp_path / "store")


@pytest.fixture
def nothing_heavy(monkeypatch):
    def forbid():
        for module, name in ((proofs, "cover"), (standalone_models, "growing_modes")):
            monkeypatch.setattr(module, name, lambda *_: pytest.fail("It is computed again."))

    return forbid


def test_every_command_copies_and_equals_a_fresh_start(
    path, old_switch, fresh_switch, nothing_heavy
):
    fresh, expected = fresh_switch
    study = Study(NewSwitch(), path, effort=0)
    before = computed(study)
    nothing_heavy()
    assert_same(all_of_a_line(study), expected)
    assert computed(study) == before
    for kind in ("search", "solve", "diagram", "reduce", "prove"):
        assert_same(newest_rows(study, kind), newest_rows(fresh, kind))
        assert study.store.runs(kind=kind)[-1].factorisations == 0

    runs = study.store.runs()
    assert_same(all_of_a_line(Study(Switch(), path, effort=0)), old_switch[1])
    assert study.store.runs() == runs


def test_predict_finds_the_model_and_its_proof_and_writes_nothing(path, fresh_switch, monkeypatch):
    fresh, expected = fresh_switch
    study = Study(NewSwitch(), path, effort=0)
    database = (path / "store.sqlite").read_bytes()
    monkeypatch.setattr("replicate.runs.predict.certificates.examine_root", None)
    found = study.predict([-0.45, 0.1], certify=True)
    assert_same(found, expected["predict"])
    assert found[-1].output_bounds["y"] is not None
    points = {"mu": [-0.45, 0.1]}
    assert_same(table(study.model(), points), table(fresh.model(), points))
    assert (path / "store.sqlite").read_bytes() == database


def test_the_page_has_the_new_outputs_and_names(path, tmp_path):
    study = Study(NewSwitch(), path, effort=0)
    before = computed(study)
    page = study.explore(tmp_path / "page.html").read_text(encoding="utf-8")
    assert computed(study) == before
    assert "amplitude" in page
    assert "turned-on" not in page


def test_a_held_study_follows_outputs_and_equations_that_change_in_place(path):
    problem = NewSwitch()
    study = Study(problem, path, effort=0)
    before = computed(study)
    for problem.weight in (3.0, 5.0):
        expected = pytest.approx([0, *[problem.weight * 0.1] * 2], abs=1e-9)
        assert sorted(root.outputs["y"] for root in study.predict(0.0, certify=True)) == expected
        assert sorted(root.outputs["y"] for root in study.solve(0.0, stability=True)) == expected
    assert computed(study) == before

    problem.coupling = 0.4
    with pytest.raises(NotStoredError):
        study.predict(0.0)
    assert max(root.outputs["y"] for root in study.solve(0.0)) == pytest.approx(2.0)


def test_copies_outlive_their_originals_and_can_be_exported(path, fresh_switch, tmp_path):
    study = Study(NewSwitch(), path, effort=0)
    all_of_a_line(study)

    def command(*words):
        result = CliRunner().invoke(app, [*map(str, words), "--store", str(path)])
        assert result.exit_code == 0, result.output
        return result.stdout

    command("remove", "--run", 1, "--yes")
    command("check")
    (row,) = json.loads(command("query", "problems", "--json"))
    assert (row["runs"], row["proof"]) == (5, True)
    command("export", "--model", "--problem", "switch", "--out", tmp_path / "switch.nc")
    saved = replicate.load_model(tmp_path / "switch.nc")
    points = {"mu": [-0.45, 0.1]}
    assert_same(table(saved, points), table(fresh_switch[0].model(), points))
    assert "amplitude" in study.store.branch("switch", "branch-1")


def test_a_plane_is_not_searched_again(tmp_path):
    def all_of_a_plane():
        return {
            "predict": study.predict(0.1, at={"b": 1.0}),
            "reduced": study.regimes(reduced=True),
            "regimes": study.regimes(),
        }

    problem = Cusp()
    study = Study(problem, tmp_path, effort=0)
    study.reduce(training=3)
    old = all_of_a_plane()
    before = computed(study)
    problem.sign = -1.0
    new = all_of_a_plane()
    assert computed(study) == before

    new["predict"].reverse()  # In two parameters, names follow the order of the outputs.
    for name in old:
        expected = [2 * point.parameters["b"] - point.outputs["x"] for point in old[name]]
        assert len(expected) >= 3
        assert [point.outputs["x"] for point in new[name]] == pytest.approx(expected)
    copy = study.store.runs(kind="reduce")[-1]
    solves = [solve for solve in study.store.solves(run=copy, arrays=True) if solve.branch]
    expected = [solve.parameters["b"] - solve.fields["u"][1][0] for solve in solves]
    assert [solve.outputs["x"] for solve in solves] == pytest.approx(expected)


def test_a_flow_gets_other_probes(tmp_path):
    def study(**probes):
        flow = replicate.load_problem("flow", mesh=DUCT, engine="skfem", probes=probes)
        return Study(flow, tmp_path, effort=0, interval=(0.5, 0.6))

    study(a=(1.0, 0.5)).reduce(training=3)
    new = study(b=(0.5, 0.25), a=(1.5, 0.125))
    for _ in ("from the original", "from its copy"):
        (root,) = new.predict(0.55, states=True)
        assert root.outputs == pytest.approx(new.problem.outputs(root.u, 0.55), abs=1e-12)
        new.reduce(training=3)
    assert computed(new) == [1, 2]


@pytest.mark.parametrize("method", ["deflated", "pod"])
def test_the_integrals_of_a_weak_form_are_never_those_of_other_outputs(tmp_path, method):
    heat = skfem.Functional(lambda w: np.exp(w.u))
    moment = skfem.Functional(lambda w: w.u * w.x[0])
    new = {"a": skfem.Functional(lambda w: w.mu * np.cos(w.u)), "b": heat, "mean": np.mean}
    fresh = Study(bratu(new), tmp_path / "fresh", effort=0)
    old = Study(bratu({"a": heat, "b": moment}), tmp_path / "old", effort=0)
    for study in (fresh, old):
        study.reduce(method, size=4, training=6)
        study.prove()
    expected = fresh.predict(1.3, certify=True)
    assert None not in expected[0].output_bounds.values()

    study = Study(bratu(new), old.path, effort=0)
    assert_same(study.predict(1.3, certify=True), expected, rel=1e-6)
    assert_same(study.prove(), fresh.prove())
    assert_same(study.predict(1.3, certify=True), expected, rel=1e-6)
    assert computed(study) == [run.id for run in fresh.store.runs()]


def test_the_row_of_a_model_counts_all_that_its_call_caused(tmp_path):
    study = Study(Cusp(), tmp_path / "box", effort=0, interval=(0.6, 0.7))
    run = study.reduce(training=3)
    rows = study.store.runs()
    assert run.factorisations == sum(row.factorisations for row in rows)
    assert run.factorisations > 2 * study.store.run(run).factorisations
    assert study.reduce(training=3) == run

    study = Study(Switch(), tmp_path / "line", effort=0, interval=(0.45, 0.5))
    study.diagram()
    run = study.reduce("vanilla", training=3, errors=True)
    caused = [row for row in study.store.runs() if row.id >= run.id]
    assert run.factorisations == sum(row.factorisations for row in caused)
