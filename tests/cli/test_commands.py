import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from replicate.catalogue.domains import CHANNEL
from replicate.cli.app import main
from replicate.mesh.triangles import Mesh
from tests.meshes import write_gmsh

ROOT = Path(__file__).parents[2]


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run a command in a scratch folder: its exit code, standard output and standard error."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        return main([*line.split(), *map(str, more)]), *capsys.readouterr()

    return run


@pytest.fixture
def rows(command):
    def run(line, *more):
        code, out, err = command(line, *more, "--json")
        assert code == 0, err
        return json.loads(out)

    return run


def test_bratus_solutions_and_fold_are_exact_to_five_digits(command, rows):
    found = rows("solve bratu --mu 1,0")
    assert [list(row) for row in found] == [["mu", "branch", "residual", "outputs"]] * 2
    mids = [row["outputs"]["u_mid"] for row in found]
    assert mids == pytest.approx([0.140539214, 4.091467246], rel=1e-7)
    (fold,) = rows("diagram bratu")
    assert (fold["kind"], fold["mu"]) == ("fold", pytest.approx(3.513830719, abs=1e-8))
    assert Path("output/diagram-bratu.png").is_file()
    assert len(rows("solve bratu --mu 3.5138")) == 2
    code, out, err = command("solve bratu --mu 3.52 --json")
    assert (code, json.loads(out)) == (1, [])
    assert "Found no solution" in err


def test_solve_takes_several_values_and_names_those_without_a_solution(command):
    code, out, err = command("solve bratu --mu 2 --mu 3.6 --mu 1 --json")
    assert (code, [row["mu"] for row in json.loads(out)]) == (1, [1, 1, 2, 2])
    assert "at mu = 3.6." in err


def test_an_empty_basis_is_pointed_out(command):
    code, _, err = command("reduce chafee-infante --method vanilla --training 5 --effort 0.1")
    assert code == 0
    assert "the basis is empty. The method `deflated`" in err


def test_an_unsymmetric_mesh_has_a_fold_and_detached_branches(rows, tmp_path):
    mesh = CHANNEL.mesh(6, 6, 32)
    inner = np.setdiff1d(np.arange(len(mesh.points)), mesh.boundary_edges)
    points = mesh.points.copy()
    points[inner, 1] += np.random.default_rng(0).uniform(-0.03, 0.03, len(inner))
    path = write_gmsh(Mesh(points, mesh.triangles, mesh.boundaries), tmp_path / "bent.msh")
    options = "coanda --range 0.8 1.4 --workers 1 --mesh"
    (fold,) = rows(f"diagram {options}", path)
    assert fold["kind"] == "fold"
    assert 0.95 < fold["mu"] < 1.095
    full = rows(f"solve --mu 0.85 {options}", path)
    assert rows(f"reduce --training 21 {options}", path)[0]["stop"] == "converged"
    reduced = rows(f"predict --mu 0.85 {options}", path)
    assert [row["branch"] for row in full] == ["lower", "symmetric", "upper"]
    assert abs(full[1]["outputs"]["vy"]) > 1e-3
    for a, b in zip(full, reduced, strict=True):
        assert (b["branch"], b["outputs"]) == (a["branch"], pytest.approx(a["outputs"], abs=1e-3))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("figure 12", "no figure '12'"),
        ("figure 8 --format gif", "gif"),
        ("figure 8 --out file/below", "file"),
        *((f"solve coanda --mu={mu}", "positive, finite") for mu in ("0", "-1")),
        *((f"solve coanda --mu={mu}", "finite number") for mu in ("nan", "inf", "x")),
        ("diagram coanda --range 0 1", "positive, finite"),
        ("solve bratu --mu 1 --effort -1", "effort must be 0 or a positive"),
        ("solve bratu --mu 1 --set width=2", "no parameter 'width'"),
        ("solve coanda-width --mu 1 --set width", "NAME=X"),
        ("solve coanda-width --mu 1 --set width=-1", "width must be a positive"),
        ("solve coanda-width --mu 1 --set mu=1", "cannot be set"),
        ("diagram coanda-width --along depth", "no parameter 'depth'"),
        ("solve coanda --mu 1 --store file/below", "file"),
        ("solve navier --mu 1", "no problem 'navier'"),
        ("solve missing.py:name --mu 1", "Cannot read missing.py"),
        ("solve flow --mu 1", "needs a mesh"),
        ("solve flow --mu 1 --probe 1,2", "NAME=X,Y"),
        ("solve bratu --mu 1 --mesh file", "takes no mesh"),
        ("solve coanda --mu 1 --peak 3", "Only the problem `flow`"),
        ("solve coanda --mu 1 --engine dune", "no engine"),
        ("diagram bratu --range 2 2", "two different ends"),
        ("reduce bratu --method svd", "no method 'svd'"),
        ("reduce bratu --tolerance -1", "must be positive"),
        ("predict coanda --mu 1:2", "A:B:COUNT"),
    ],
)
def test_bad_input_gets_one_line_and_exit_2(command, line, message):
    Path("file").write_text("")
    code, out, err = command(line)
    assert (code, out, len(err.splitlines())) == (2, "", 1)
    assert message in err


def test_an_exception_in_a_users_problem_is_located_without_a_traceback(command):
    source = (
        "import replicate\nclass P(replicate.Problem):\n    size, parameter_range = 1, (1, 2)\n"
    )
    Path("p.py").write_text(source + "    residual = jacobian = lambda self, u, mu: {}['key']\n")
    code, _, err = command("solve p.py:P --mu 1")
    assert (code, "Traceback" in err) == (1, False)
    assert "p.py, line 4" in err


def test_figure_8_is_drawn_from_the_record_and_says_so(command, tmp_path):
    code, out, err = command("figure 8 --data --store", tmp_path / "none")
    assert (code, out.split()) == (0, ["output/figure-08.png", "output/figure-08.csv"])
    assert err.count("\n") == err.count("shipped record") == 1
    assert not (tmp_path / "none").exists()


def test_query_reads_the_record_for_rows_that_the_users_runs_lack(command, rows):
    assert command("reduce bratu --method pod --training 3")[0] == 0
    assert {row["problem"] for row in rows("query bases --method pod")} == {"bratu"}
    assert {row["problem"] for row in rows("query errors --method pod --n 3")} == {"coanda"}


def test_predict_takes_many_values_and_warns_outside_the_trained_range(command, rows):
    found = rows("predict coanda --mu 0.5:1:6 --mu 0.96")
    assert [sum(row["mu"] == mu for row in found) for mu in (0.5, 0.9, 0.96, 1.0)] == [3, 3, 3, 1]
    assert all(list(row) == ["mu", "branch", "outputs"] for row in found)
    assert found[2]["outputs"] == pytest.approx({"vy": 3.318, "p_inlet": 84.9}, rel=0.01)
    assert "outside the trained range [0.5, 2]" in command("predict coanda --mu 2.5")[2]


def test_the_shipped_model_is_certified_right_beside_the_pitchfork(rows):
    found = rows("predict coanda --mu 0.96 --certify --workers 1")
    assert [row["certified"] for row in found] == [True] * 3
    assert all(0 < row["bound"] < 1e-4 for row in found)


@pytest.mark.parametrize(
    ("line", "unwanted"),
    [
        ("--help", "numpy"),
        *((line, "skfem dolfin") for line in ("query runs", "claims", "figure 8")),
        ("predict coanda --mu 0.7", "skfem dolfin"),
    ],
)
def test_reading_commands_import_no_engine(tmp_path, line, unwanted):
    script = (
        f"import sys; sys.path.insert(0, {str(ROOT)!r}); from replicate.cli.app import main; "
        f"sys.exit(main(sys.argv[1:]) or any(name in sys.modules for name in {unwanted.split()}))"
    )
    done = subprocess.run([sys.executable, "-c", script, *line.split()], cwd=tmp_path, check=False)
    assert done.returncode == 0
