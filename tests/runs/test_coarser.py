"""Searching on a coarse mesh gives the fine mesh's answers, and estimates their error."""

import json

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad
from typer.testing import CliRunner

import replicate
from replicate.errors import InputError
from replicate.runs.engine.runner import Reporter
from replicate.runs.plans.coarser.mesh_error import richardson

BRATU_FOLD = 6.808124423


class Said(Reporter):
    def __init__(self):
        self.notes = []
        self.warnings = []

    def note(self, text):
        self.notes.append(text)

    def warn(self, text):
        self.warnings.append(text)


def has(texts, words):
    return any(words in text for text in texts)


def bratu_form(u, v, w):
    return dot(grad(u), grad(v)) - w.mu * np.exp(u) * v


def bratu(cells, element=skfem.ElementTriP1, parameter_range=(6.0, 8.0)):
    ticks = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), element())
    return replicate.FormProblem(
        bratu_form, basis, fixed=basis.get_dofs(), parameter_range=parameter_range
    )


def on_line(form, cells, element=None, **options):
    mesh = skfem.MeshLine(np.linspace(0, np.pi, cells + 1))
    basis = skfem.Basis(mesh, element or skfem.ElementLineP1(), intorder=4)
    return replicate.FormProblem(form, basis, fixed=basis.get_dofs(), **options)


def allen_cahn(cells, parameter_range=(0.5, 2.0)):
    """Pitchforks at mu = 1, 4, 9 and so on. Linear elements have them too high."""

    def form(u, v, w):
        return dot(grad(u), grad(v)) - w.mu * (u - u**3) * v

    return on_line(form, cells, parameter_range=parameter_range)


def stiffening(cells, parameter_range=(0.5, 2.0)):
    """A pitchfork at mu = 1. Linear elements have it too high, and its branches lie below it."""

    def form(u, v, w):
        return dot(grad(u), grad(v)) - w.mu * (u + u**3) * v

    return on_line(form, cells, parameter_range=parameter_range)


def oscillator(cells):
    """The zero solution has the growth rates mu - k² ± 2i, so a Hopf point at mu = 1."""

    def form(a, b, p, q, w):
        damping = w.mu - a * a - b * b
        diffusion = dot(grad(a), grad(p)) + dot(grad(b), grad(q))
        return diffusion - (damping * a - 2 * b) * p - (damping * b + 2 * a) * q

    element = skfem.ElementLineP1() * skfem.ElementLineP1()
    return on_line(form, cells, element, parameter_range=(0.5, 2.0))


def study_of(make, meshes, folder, **options):
    *coarser, fine = map(make, meshes)
    said = Said()
    options = {"effort": 0} | options
    return replicate.Study(fine, folder, coarser=coarser, reporter=said, **options), said


def assert_same_roots(study, mu, folder, count):
    found = study.solve(mu, stability=True)
    plain = replicate.Study(study.problem, folder / "plain", effort=0, reporter=Said())
    expected = plain.solve(mu, stability=True)
    assert len(found) == len(expected) == count
    for solution in expected:
        nearest = min(found, key=lambda root: np.abs(root.u - solution.u).max())
        np.testing.assert_allclose(nearest.u, solution.u, atol=1e-7)
        assert nearest.unstable == solution.unstable


@pytest.mark.parametrize("meshes", [(7, 16), (7, 10, 16)])
def test_solve_corrects_the_coarse_roots_and_traces_nothing_on_the_fine_mesh(meshes, tmp_path):
    study, said = study_of(bratu, meshes, tmp_path)
    assert_same_roots(study, 6.3, tmp_path, 2)
    assert study.solve(7.9) == []
    assert {run.kind for run in study.store.runs(study.problem.name)} == {"solve"}
    assert has(said.notes, f"coarser mesh, with {(meshes[0] - 1) ** 2} unknowns")
    assert not said.warnings


@pytest.mark.parametrize(
    ("make", "meshes", "limit", "kind"),
    [
        (bratu, (6, 9, 14), BRATU_FOLD, "fold"),
        (lambda n: bratu(n, skfem.ElementTriP2), (4, 6, 9), BRATU_FOLD, "fold"),
        (allen_cahn, (5, 8, 14), 1.0, "pitchfork"),
        (oscillator, (5, 8, 14), 1.0, "hopf"),
    ],
)
def test_mesh_error_is_within_a_quarter_of_the_true_error(make, meshes, limit, kind, tmp_path):
    study, said = study_of(make, meshes, tmp_path)
    (point,) = study.diagram()
    assert point.kind == kind
    assert point.mesh_error == pytest.approx(point.mu - limit, rel=0.25)
    assert has(said.notes, "is an estimate")
    assert not said.warnings


def test_with_one_coarser_mesh_the_error_is_the_plain_difference(tmp_path):
    def discrete(cells):
        h = np.pi / cells
        return 6 * (1 - np.cos(h)) / (h**2 * (2 + np.cos(h)))

    study, said = study_of(allen_cahn, (4, 8), tmp_path)
    (point,) = study.diagram()
    assert point.mesh_error == pytest.approx(discrete(4) - discrete(8), rel=1e-5)
    assert has(said.notes, "plain difference")


def test_an_order_that_makes_no_sense_gives_no_estimate(tmp_path):
    def uneven(cells):
        def form(u, v, w):
            return (1.1 if cells == 8 else 1) * dot(grad(u), grad(v)) - w.mu * (u - u**3) * v

        return on_line(form, cells, parameter_range=(0.5, 2.0))

    study, said = study_of(uneven, (4, 8, 16), tmp_path)
    assert [point.mesh_error for point in study.diagram()] == [None]
    assert has(said.warnings, "No order of convergence makes sense")


def test_richardson_is_exact_for_a_power_on_uneven_spacings():
    spacings = 0.5, 0.3, 0.1
    assert richardson(spacings, [2 - 3 * h**1.5 for h in spacings]) == pytest.approx(
        (-3 * 0.1**1.5, 1.5)
    )
    assert richardson((0.4, 0.2, 0.1), (1.0, 1.1, 1.3)) is None


def test_a_branch_that_only_the_fine_mesh_has_is_found_with_a_warning(tmp_path):
    """On four cells the second pitchfork lies at 4.86, beyond the range."""
    study, said = study_of(lambda n: allen_cahn(n, (3.5, 4.6)), (4, 16), tmp_path)
    assert_same_roots(study, 4.4, tmp_path, 3)
    assert has(said.warnings, "which that with 3 lacks")
    assert [point.mesh_error for point in study.diagram()] == [None]


def test_a_branch_that_only_the_coarse_mesh_has_is_dropped_by_name(tmp_path):
    """On four cells the second pitchfork lies at 4.86, and on sixteen below the range."""
    study, said = study_of(lambda n: stiffening(n, (4.5, 5.5)), (4, 16), tmp_path)
    assert_same_roots(study, 4.7, tmp_path, 1)
    for name in ("branch-1", "branch-2"):
        assert has(said.notes, f"The branch {name} of the mesh with 3 unknowns did not survive")


def test_roots_between_the_pitchforks_of_the_two_meshes_are_not_invented(tmp_path):
    study, said = study_of(stiffening, (4, 16), tmp_path)
    assert_same_roots(study, 1.03, tmp_path, 1)
    assert has(said.notes, "did not survive at mu = 1.03")


def test_roots_beyond_the_coarse_fold_are_found(tmp_path):
    def weak(cells):
        """The coarse mesh has a stronger source, which brings its fold from 0.356 to 0.32."""

        def form(u, v, w):
            return dot(grad(u), grad(v)) - w.mu * (1.15 if cells == 8 else 1) * np.exp(u) * v

        return on_line(form, cells, parameter_range=(0.2, 0.5))

    study, said = study_of(weak, (8, 16), tmp_path)
    assert_same_roots(study, 0.34, tmp_path, 2)
    assert has(said.warnings, "solutions that the coarse one lacks")


def test_a_detached_branch_comes_from_the_coarse_search(tmp_path):
    def imperfect(cells):
        def form(u, v, w):
            return dot(grad(u), grad(v)) - (w.mu * (u - u**3) + 0.1) * v

        return on_line(form, cells, parameter_range=(0.5, 3.0))

    study, _ = study_of(imperfect, (6, 15), tmp_path, effort=0.1)
    assert len(study.solve(2.5)) == 3
    assert [point.kind for point in study.diagram()] == ["fold"]
    study.reduce(training=6)
    for root, solution in zip(study.predict(2.5), study.solve(2.5), strict=True):
        assert root.branch == solution.branch
        assert root.outputs == pytest.approx(solution.outputs, rel=1e-3)
    searches = study.store.runs(study.problem.name, kind="search")
    assert ["coarser" in run.settings for run in searches] == [True]


@pytest.mark.parametrize(
    ("coarser", "words"),
    [
        (lambda: [oscillator(3)], "same fields"),
        (lambda: [allen_cahn(4, (0.5, 3.0))], "same parameters"),
        (lambda: [bratu(2, parameter_range=(0.5, 2.0))], "same domain"),
        (lambda: [allen_cahn(6), allen_cahn(4)], "coarsest first"),
        (lambda: [4], "list of problems"),
        (lambda: "auto", "--coarser FILE.py:NAME"),
    ],
)
def test_problems_that_do_not_match_are_refused(coarser, words, tmp_path):
    with pytest.raises(InputError, match=words):
        replicate.Study(allen_cahn(8), tmp_path, coarser=coarser())


def test_the_command_prints_mesh_error(tmp_path):
    from replicate.cli.app import app

    file = tmp_path / "meshes.py"
    file.write_text(
        "from tests.runs.test_coarser import allen_cahn\n"
        "a, b, fine = (allen_cahn(cells) for cells in (4, 8, 16))\n"
    )
    options = ["--coarser", f"{file}:a", "--coarser", f"{file}:b", "--effort", "0", "--json"]
    places = ["--store", str(tmp_path / "store"), "--out", str(tmp_path), "--workers", "1"]
    result = CliRunner().invoke(app, ["diagram", f"{file}:fine", *options, *places])
    (row,) = json.loads(result.stdout)
    assert row["mesh_error"] == pytest.approx(row["mu"] - 1, rel=0.25)


def test_an_unknown_number_passes_to_the_fine_mesh(tmp_path):
    def loaded(cells):
        def form(u, load, v, q, w):
            return dot(grad(u), grad(v)) + (u**3 - load) * v + (u - w.mu) * q

        return on_line(form, cells, parameter_range=(0.5, 1.0), scalars={"load": 1.0})

    study, _ = study_of(loaded, (5, 12), tmp_path)
    assert_same_roots(study, 0.7, tmp_path, 1)


def test_several_parameters_are_held_alike_on_every_mesh(tmp_path):
    def box(cells):
        def form(u, v, w):
            return w.d * dot(grad(u), grad(v)) - w.mu * (u - u**3) * v

        return on_line(form, cells, parameters={"mu": (0.5, 2.0), "d": (0.8, 1.6)})

    study, _ = study_of(box, (4, 7, 12), tmp_path)
    (point,) = study.diagram(along="d", at={"mu": 1.3})
    assert point.mesh_error == pytest.approx(point.parameters["d"] - 1.3, rel=0.25)


def test_new_outputs_of_the_fine_problem_are_not_read_from_old_runs(tmp_path):
    for factor in (1, 3):
        fine = on_line(bratu_form, 12, parameter_range=(0.2, 0.4), outputs=peak_times(factor))
        coarse = on_line(bratu_form, 6, parameter_range=(0.2, 0.4))
        study = replicate.Study(fine, tmp_path, coarser=[coarse], effort=0, reporter=Said())
        assert [root.outputs["peak"] / root.u.max() for root in study.solve(0.3)] == pytest.approx(
            [factor, factor]
        )
        (fold,) = study.diagram()
        assert fold.outputs["peak"] == pytest.approx(1.1868 * factor, rel=0.02)


def peak_times(factor):
    return {"peak": lambda dofs: factor * dofs.max()}


def test_a_solution_that_changes_little_along_its_branch_is_recognised(tmp_path):
    """Its change over the range is less than the error of the coarse mesh."""

    def fin(cells):
        def form(u, v, w):
            return dot(grad(u), grad(v)) + (w.loss * np.sinh(u) - w.mu) * v

        return on_line(form, cells, parameters={"mu": (5.0, 5.6), "loss": (1.0, 3.0)})

    study, said = study_of(fin, (5, 10), tmp_path)
    assert len(study.solve(5.3)) == 1
    assert not has(said.notes, "did not survive")
    assert not has(said.warnings, "lacks")
