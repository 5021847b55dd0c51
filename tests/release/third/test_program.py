"""Every name, argument and flag that release 56dc6b6 added to those of the first two."""

import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import replicate
from tests.release.third.problems import ignition

HERE = Path(__file__).parent


class Wells(replicate.Problem):
    """(x² - a) (x - b) = c. Of its three separate branches, the negative one means nothing."""

    size = 1
    parameters = {"a": (1.0, 2.0), "b": (4.0, 5.0), "c": (-0.1, 0.1)}

    def residual(self, u, a, b, c):
        return (u**2 - a) * (u - b) - c

    def guess(self, a, b, c):
        return np.ones(1)

    def other_guesses(self, a, b, c):
        return [np.array([b]), -np.ones(1)]

    def admissible(self, u, a, b, c):
        return bool(u[0] > 0)

    def outputs(self, u, a, b, c):
        return {"x": u[0], "square": u[0] ** 2}


def test_a_problem_names_further_guesses_and_excludes_solutions(tmp_path):
    study = replicate.Study(Wells(), tmp_path / "s", effort=0, at={"b": 4.5, "c": 0.0})
    assert sorted(found.outputs["x"] for found in study.solve(1.44)) == pytest.approx([1.2, 4.5])
    assert study.diagram(tmp_path / "diagram.png", output="square", stability=False) == []
    assert (tmp_path / "diagram.png").stat().st_size > 0


def test_regimes_take_a_plane(tmp_path):
    class Parabola(replicate.Problem):
        size = 1
        parameters = {"a": (1.0, 3.0), "b": (0.0, 1.0), "c": (0.0, 2.0)}

        def residual(self, u, a, b, c):
            return u**2 - a + b + c

        def guess(self, a, b, c):
            return np.ones(1)

    points = replicate.Study(Parabola(), tmp_path, effort=0).regimes(plane=("a", "c"), at={"b": 0})
    assert {point.kind for point in points} == {"fold"}
    assert all(p.parameters["a"] == pytest.approx(p.parameters["c"]) for p in points)


def test_a_weak_form_takes_a_list_of_guesses_and_admissible(tmp_path):
    basis = skfem.Basis(skfem.MeshTri().refined(1), skfem.ElementTriP1())

    def wells(y, v, w):
        return 50 * dot(grad(y), grad(v)) + (y * y - w.mu) * (y - 3) * v

    problem = replicate.FormProblem(
        wells,
        basis,
        parameter_range=(1.0, 2.0),
        guess=[np.full(basis.N, level) for level in (1.0, -1.0, 3.0)],
        admissible=lambda dofs: dofs.min() > 0,
        outputs={
            "level": skfem.Functional(lambda w: w.y),
            "again": skfem.Functional(lambda w: w.y_field),
        },
    )
    study = replicate.Study(problem, tmp_path / "s", effort=0)
    fields = {"twice": lambda nodal: 2 * nodal["y_field"]}
    drawn = study.plot(1.44, tmp_path / "fields.png", fields=fields, deform="y_field")
    assert sorted(found.outputs["level"] for found in drawn) == pytest.approx([1.2, 3.0])
    assert all(found.outputs["level"] == found.outputs["again"] for found in drawn)
    assert "admissible" in inspect.signature(replicate.UFLProblem).parameters


def test_a_form_is_certified_and_explored_without_a_lipschitz_constant(tmp_path):
    study = replicate.Study(ignition, tmp_path / "s", effort=0)
    study.reduce(size=2)
    (root,) = study.predict(2.5, certify=True)
    (solution,) = study.solve(2.5)
    for name in ("heat", "release"):
        assert abs(root.outputs[name] - solution.outputs[name]) <= root.output_bounds[name] + 1e-9
    assert root.output_bounds["peak"] is None
    assert ignition.lipschitz(solution.u, 2.5, 0.1) > 0
    assert "<html" in study.explore(tmp_path / "page.html", at={}).read_text(encoding="utf-8")


def test_the_commands_take_their_new_flags(command, rows, tmp_path):
    store = shutil.copytree(HERE / "store", tmp_path / "old")
    problem = f"{HERE / 'problems.py'}:ignition"
    options = "--effort", 0.1, "--store", store
    assert rows("diagram", problem, "--output", "heat", "--no-stability", *options) == []
    command("plot", problem, "--mu", 2.5, "--field", "u", "--out", "pictures", *options)
    assert len(list(Path("pictures").glob("*.png"))) == 1
    command("explore", problem, "--out", "page.html", *options)
    assert Path("page.html").stat().st_size > 0
    assert "--deform" in command("plot --help")
    assert "--plane" in command("regimes --help")
    assert "--stability" in command("diagram --help")

    assert rows("query runs --columns kind,run --store", store)[0] == {"kind": "search", "run": 1}
    command("remove --problem fin --yes --store", store)
    command("remove --run 3 --yes --store", store)
    left = rows("query problems --store", store)
    assert {row["problem"] for row in left} == {"ignition", "Dimer", "AllenCahn"}
    assert {row["run"] for row in rows("query proofs --store", store)} == {6}
