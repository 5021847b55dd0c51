"""A weak form keeps the totals of its guess."""

from pathlib import Path

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

from replicate import FormProblem, InputError, ReplicateError, Study, load_model
from tests.branches.systems import Notes

CASES = Path(__file__).parents[1] / "cases"
LINE = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP2())


def drift(c, v, w):
    return (grad(c)[0] + w.mu * c) * grad(v)[0]


def at_the_wall(mu):
    return mu / (1 - np.exp(-mu))


def test_cahn_and_hilliards_states_have_the_mean_of_the_guess(tmp_path):
    notes = Notes()
    study = Study(f"{CASES}/spinodal.py:form", tmp_path, effort=0, reporter=notes)
    exact = np.array([1, 4]) / (1 - 3 * 0.2**2)
    assert [point.mu for point in study.diagram()] == pytest.approx(exact, rel=1e-5)
    solutions = study.solve(3.0, stability=True)
    assert [solution.outputs["mean"] for solution in solutions] == pytest.approx([0.2] * 3)
    assert [solution.unstable for solution in solutions] == [1, 0, 0]
    assert "1 conservation law" in notes.text
    assert "Warning" not in notes.text


@pytest.mark.parametrize(("name", "wall"), [("dilute", 2.313035), ("crowded", 1.820225)])
def test_particles_between_walls_keep_their_number(tmp_path, name, wall):
    (solution,) = Study(f"{CASES}/walls.py:{name}", tmp_path, effort=0).solve(2.0, stability=True)
    assert solution.unstable == 0
    assert solution.outputs == pytest.approx({"wall": wall, "total": 1}, rel=1e-5)


@pytest.mark.parametrize("cells", [150, 11_000])
def test_a_form_of_any_size_keeps_its_total(tmp_path, cells):
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, cells + 1)), skfem.ElementLineP2())
    problem = FormProblem(drift, basis, guess=1.0, parameter_range=(1.99, 2.01))
    (solution,) = Study(problem, tmp_path, effort=0).solve(2.0)
    assert problem.dofs(solution.u)[0] == pytest.approx(at_the_wall(2.0))


def test_a_total_may_be_a_parameter_of_a_saved_model(tmp_path):
    problem = FormProblem(
        drift,
        LINE,
        guess=lambda mu, total: total,
        parameters={"mu": (1, 2), "total": (1, 2)},
        outputs={"wall": lambda c: c[0]},
    )
    study = Study(problem, tmp_path, effort=0)
    study.reduce(training=3)
    study.model().save(tmp_path / "model.nc")
    table = load_model(tmp_path / "model.nc").predict({"mu": 1.3, "total": 1.7})
    assert table["wall"].item() == pytest.approx(1.7 * at_the_wall(1.3), rel=1e-4)


def test_a_mass_that_varies_gives_right_predictions_and_no_certificate(tmp_path):
    problem = FormProblem(
        drift,
        LINE,
        guess=1.0,
        mass=lambda c, v, w: (1 + np.sin(np.pi * w.mu) * w.x[0] / 2) * c * v,
        parameter_range=(1, 2),
    )
    study = Study(problem, tmp_path, effort=0)
    study.reduce(training=5)
    (root,), (solution,) = study.predict(1.4, states=True), study.solve(1.4)
    assert root.u == pytest.approx(solution.u, rel=1e-4)
    with pytest.raises(ReplicateError):
        study.prove()


def test_an_hourglass_mode_is_no_law():
    centre = np.array([[0.5], [0.5]]), np.ones(1)
    basis = skfem.Basis(skfem.MeshQuad().refined(2), skfem.ElementQuad1(), quadrature=centre)
    with pytest.raises(InputError, match="singular"):
        FormProblem(lambda u, v, w: w.mu * dot(grad(u), grad(v)), basis, parameter_range=(1, 2))


def test_a_form_that_lacks_a_condition_besides_its_law_is_refused():
    def two(c, t, v, s, w):
        return drift(c, v, w) + dot(grad(t), grad(s)) - s

    basis = skfem.Basis(LINE.mesh, LINE.elem * LINE.elem)
    with pytest.raises(InputError, match="any constant can be added to `t`"):
        FormProblem(two, basis, parameter_range=(1, 2))
