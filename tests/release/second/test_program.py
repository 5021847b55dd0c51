"""Every name, argument and flag that release 916805c added to those of the first."""

import inspect

import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

import replicate
from tests.release.second.problems import Cusp
from tests.release.spring import Spring


def values(found, name):
    return sorted(item.outputs[name] for item in found)


class Imperfect(replicate.Problem):
    """x² = a - b, with every optional member of a problem in several parameters."""

    size, degree, mu_powers = 1, 2, (0, 1)
    parameters = {"a": (1.0, 3.0), "b": (0.0, 1.5)}
    parameter_defaults = {"b": 0.25}
    sparsity = sparse.identity(1, format="csr")

    def residual(self, u, a, b):
        return u**2 - a + b

    def guess(self, a, b):
        return np.ones(1)

    def outputs(self, u, a, b):
        return {"x": u[0]}

    def mass_at(self, a, b):
        return (1 + b) * self.mass

    def parameter_terms(self, a, b):
        return [a - b]

    def assembly_error(self, u, a, b):
        return np.zeros(1)

    def lipschitz(self, u, a, b, radius):
        return 2.0


def test_a_study_of_several_parameters_takes_every_argument(tmp_path):
    study = replicate.Study(Imperfect(), tmp_path / "s", effort=0.1, at={"b": 0.75})
    solved = study.solve(1.75, stability=True)
    assert values(solved, "x") == pytest.approx([-1, 1])
    assert sorted(solution.unstable for solution in solved) == [0, 1]
    assert solved[0].parameters == {"a": 1.75, "b": 0.75}

    (fold,) = study.diagram(at={"b": 1.25})
    assert (fold.kind, fold.multiplicity, fold.curve) == ("fold", 1, None)
    assert fold.parameters == pytest.approx({"a": 1.25, "b": 1.25})

    study = replicate.Study(Imperfect(), tmp_path / "s", effort=0.1)
    (fold,) = study.diagram(along="b", at={"a": 1.2})
    assert fold.parameters["b"] == pytest.approx(1.2)

    run = study.reduce("deflated", size=2, tolerance=1e-4, training=5)
    assert (run.summary["stop"], run.summary["n"], run.summary["unresolved"]) == (
        "converged",
        1,
        [],
    )
    found = study.predict(2.0, at={"b": [0.0, 1.0]}, sharp=True, states=True)
    assert values(found, "x") == pytest.approx([-(2**0.5), -1, 1, 2**0.5])
    assert all(root.certified and root.u[0] == pytest.approx(root.outputs["x"]) for root in found)
    assert {root.parameters["b"] for root in found} == {0.0, 1.0}

    for reduced in (False, True):
        drawn = study.plot(2.0, picture=tmp_path / f"{reduced}.png", reduced=reduced, at={"b": 1})
        assert values(drawn, "x") == pytest.approx([-1, 1])
        points = study.regimes(picture=tmp_path / f"map-{reduced}.png", reduced=reduced)
        assert {(point.kind, point.curve) for point in points} == {("fold", 0)}
        assert all(p.parameters["a"] == pytest.approx(p.parameters["b"]) for p in points)

    covered = study.prove(method="deflated", at={"b": 0.25})
    assert [(piece.low, piece.high) for piece in covered] == [(1, 3), (1, 3)]
    assert all(piece.radius < 1e-6 and piece.branch for piece in covered)
    assert study.store.proofs(at={"b": 0.25})
    assert study.store.solution("Imperfect", 1.75, solved[0].branch, at={"b": 0.75}).u.size == 1
    assert study.store.branch("Imperfect", solved[0].branch, at={"b": 1.25}).mu.size > 2


def test_a_weak_form_takes_every_argument(tmp_path):
    """-u'' = 0 with u(0) = load and u' + u = 0 at 1 has the solution load (1 - x / 2)."""
    mesh = skfem.MeshLine().refined(2).with_boundaries({"end": lambda x: x[0] == 1})
    basis = skfem.Basis(mesh, skfem.ElementLineP1())
    problem = replicate.FormProblem(
        form=lambda u, v, w: dot(grad(u), grad(v)),
        basis=basis,
        parameters={"load": (1.0, 2.0)},
        parameter_defaults={"load": 1.5},
        fixed=basis.get_dofs(lambda x: x[0] == 0),
        values=lambda load: load,
        boundary=[(lambda u, v, w: u * v, basis.boundary("end"))],
        outputs={"least": lambda u: u.min(), "total": skfem.Functional(lambda w: w.heat)},
        guess=1.0,
        product=skfem.BilinearForm(lambda u, v, w: dot(grad(u), grad(v)) + u * v),
        mass=skfem.BilinearForm(lambda u, v, w: u * v),
        lipschitz=lambda u, load, radius: 0.0,
        names=["heat"],
        name="rod",
    )
    (solution,) = replicate.Study(problem, tmp_path, effort=0.1).solve(2.0)
    assert solution.outputs == pytest.approx({"least": 1.0, "total": 1.5})
    assert problem.dofs(solution.u) == pytest.approx(2 - basis.doflocs[0])
    assert "heat" in problem.fields(solution.u)


def test_the_constructors_keep_their_arguments():
    several = {"parameters", "parameter_defaults", "parameter_terms"}
    assert several <= set(inspect.signature(replicate.UFLProblem).parameters)
    assert "parameter_range" in inspect.signature(replicate.FormProblem).parameters
    assert list(replicate.load_problem("coanda-width").parameters) == ["mu", "width"]


def test_the_commands_take_their_new_flags(command, rows, tmp_path):
    cusp = f"{inspect.getfile(Cusp)}:Cusp --effort 0.1"
    solved = rows(f"solve {cusp} --mu 0 --set b=1 --stability")
    assert sorted(row["outputs"]["x"] for row in solved) == pytest.approx([-1, 0, 1], abs=1e-9)
    assert sorted(row["unstable"] for row in solved) == [0, 0, 1]
    folds = rows(f"diagram {cusp} --along a --set b=1 --format svg")
    assert [fold["parameters"]["a"] for fold in folds] == pytest.approx([-0.3849, 0.3849], abs=1e-4)
    assert {row["parameters"]["b"] for row in rows("query solves --set b=1")} == {1}

    spring = f"{inspect.getfile(Spring)}:Spring --effort 0.1 --range 1.5 2"
    command(f"reduce {spring} --training 3")
    assert {"branch", "low", "high", "radius"} <= set(rows(f"prove {spring} --method deflated")[0])
    assert all(row["certified"] for row in rows(f"predict {spring} --mu 1.6 --sharp"))
    command(f"plot {spring} --mu 1.6 --reduced --out pictures")
    assert len(list((tmp_path / "pictures").glob("*.png"))) == 1
    assert "--reduced" in command("regimes --help")
    assert "--recompute" in command("readings --help")
