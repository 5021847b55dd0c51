"""The two examples, beside our own engines on the same meshes."""

import json
import runpy
import subprocess
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from skfem.helpers import dot, grad

import replicate
from replicate.catalogue.channels import coanda
from replicate.mesh.triangles import Mesh

pytest.importorskip("dolfinx")
pytestmark = pytest.mark.dolfinx
ROOT = Path(__file__).parents[2]


def example(name, *arguments):
    return runpy.run_path(str(ROOT / f"examples/{name}_dolfinx.py"))[name](*arguments)


def nodes(problem):
    return np.column_stack([problem.geometry()[axis][1] for axis in "xy"])


def triangles(problem):
    vertices, cells = np.unique(problem.geometry()["cells"][1][:, :3], return_inverse=True)
    return nodes(problem)[vertices], cells.reshape(-1, 3)


def matching(problem, other):
    """For each node of the other problem, the same node of this one."""
    distance, index = KDTree(nodes(problem)).query(nodes(other))
    assert distance.max() < 1e-12
    return index


def polished(problem, u, mu):
    for _ in range(3):
        u = u - spsolve(problem.jacobian(u, mu).tocsc(), problem.residual(u, mu))
    assert np.abs(problem.residual(u, mu)).max() < 1e-10
    return u


def values(rows, output):
    return sorted(row.outputs[output] for row in rows)


def test_bratu_agrees_with_scikit_fem_and_its_model_has_both_branches():
    problem = example("bratu", 4)
    points, cells = triangles(problem)
    basis = skfem.Basis(skfem.MeshTri(points.T, cells.T), skfem.ElementTriP2(), intorder=6)
    ours = replicate.FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) - w.mu * np.exp(u) * v,
        basis,
        fixed=basis.get_dofs(),
        parameter_range=(4.0, 7.0),
    )
    study = replicate.Study(problem)
    solutions = study.solve(5.0)
    assert len(solutions) == 2
    for solution in solutions:
        field = problem.fields(solution.u)["u"][1][matching(problem, ours)]
        state = ours.state({"u": (("node",), field)})
        assert polished(ours, state, 5.0) == pytest.approx(state, rel=0, abs=1e-8)
    study.reduce()
    assert values(study.predict(5.0), "peak") == pytest.approx(values(solutions, "peak"), rel=1e-3)


def test_coanda_agrees_with_our_flow_and_its_model_has_three_branches():
    problem = example("coanda", 15, 3)
    ours = coanda(Mesh(*triangles(problem)).canonical(), "skfem")
    assert (problem.size, problem.degree) == (ours.size, 2)
    study = replicate.Study(problem, interval=(0.8, 1.1))
    solutions = study.solve(0.83, stability=True)
    # So coarse a mesh has a further, very unstable root of its own. The engines agree on it too.
    flows = [solution for solution in solutions if solution.unstable <= 1]
    by_vy = sorted(flows, key=lambda solution: solution.outputs["vy"])
    assert [solution.unstable for solution in by_vy] == [0, 1, 0]
    index = matching(problem, ours)
    for solution in solutions:
        fields = problem.fields(solution.u)
        velocity = ("node", "component"), fields["u0"][1][index]
        pressure = ("vertex",), fields["u1"][1][index[: len(ours.mesh.points)]]
        state = ours.state({"velocity": velocity, "pressure": pressure})
        assert polished(ours, state, 0.83) == pytest.approx(state, rel=0, abs=1e-8)
        assert ours.norms(state)["velocity"] == pytest.approx(problem.norms(solution.u)["u0"])
        assert ours.norms(state)["pressure"] == pytest.approx(problem.norms(solution.u)["u1"])

    run = study.reduce(training=8)
    assert run.summary["dimensions"][:3] == [0, 3, 6]  # A velocity, a pressure and its supremizer.
    roots = study.predict(0.83, states=True)
    for solution in flows:
        root = min(roots, key=lambda root: np.linalg.norm(root.u - solution.u))
        for block in problem.blocks.values():
            error = np.linalg.norm((root.u - solution.u)[block])
            assert error < 1e-3 * np.linalg.norm(solution.u[block])


def test_the_commands_work_on_a_file_with_two_workers(tmp_path):
    source = (ROOT / "examples/bratu_dolfinx.py").read_text()
    # A constant source has one solution, which keeps the search short.
    (tmp_path / "own.py").write_text(source.replace("=12", "=2").replace("ufl.exp(u)", "1"))
    problem = f"{tmp_path / 'own.py'}:bratu"

    def command(*arguments):
        line = [sys.executable, "-m", "replicate", *map(str, arguments)]
        done = subprocess.run(line, cwd=ROOT, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return done.stdout

    rows = json.loads(command("solve", problem, "--mu", 5, "--workers", 2, "--json"))
    assert len(rows) == 1
    command("plot", problem, "--mu", 5, "--out", tmp_path)
    (picture,) = tmp_path.glob("*.png")
    assert picture.stat().st_size > 10_000
    command("export", "--problem", "bratu", "--mu", 5, "--out", tmp_path / "fields.vtu")
    peaks = {meshio.read(path).point_data["u"].max() for path in tmp_path.glob("*.vtu")}
    assert sorted(peaks) == pytest.approx(sorted(row["outputs"]["peak"] for row in rows))
