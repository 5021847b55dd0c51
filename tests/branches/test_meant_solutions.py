"""The solutions that the user means, and no false ones. The cases' docstrings have the answers."""

import json
from pathlib import Path

import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

from replicate import FormProblem, InputError, Problem, ReplicateError, Study, load_problem
from replicate.cli.app import main
from replicate.problem.conservation import conservation_laws
from tests.branches.systems import Notes

CASES = Path(__file__).parents[1] / "cases"


class Case:
    """One problem and one store, from the command line and from Python."""

    def __init__(self, name, folder, capsys, effort):
        self.name, self.folder, self.capsys, self.effort = name, folder, capsys, effort
        self.notes = Notes()
        problem = load_problem(f"{CASES}/{name}")
        self.study = Study(problem, folder / "store", reporter=self.notes, effort=effort)

    def rows(self, verb, options=""):
        common = f"--store {self.folder}/store --effort {self.effort} --workers 1 --json"
        out = f" --out {self.folder}" if verb in ("diagram", "regimes") else ""
        assert main([verb, f"{CASES}/{self.name}", *f"{options} {common}{out}".split()]) == 0
        return json.loads(self.capsys.readouterr().out)


@pytest.fixture
def case(tmp_path, capsys):
    return lambda name, effort=1: Case(name, tmp_path, capsys, effort)


def outputs(found, name):
    return {item.branch: item.outputs[name] for item in found}


def test_a_branch_that_escapes_ends_with_a_note_and_has_no_false_special_point(case):
    harvest = case("harvest.py:Harvest")
    kinds = ["transcritical", "hopf", "transcritical", "fold"]
    values = pytest.approx([0.6, 0.671594, 0.821904, 0.832929], abs=1e-6)
    rows = harvest.rows("diagram")
    assert ([row["kind"] for row in rows], [row["mu"] for row in rows]) == (kinds, values)
    assert [point.mu for point in harvest.study.diagram()] == values
    assert harvest.study.reduce().summary["stop"] == "converged"
    solved = outputs(harvest.study.solve(0.5), "prey")
    assert outputs(harvest.study.predict(0.5), "prey") == pytest.approx(solved, abs=1e-9)
    assert "runs off to infinity" in harvest.notes.text
    assert "Warning" not in harvest.notes.text


def test_no_root_is_dropped_for_a_scale_that_was_measured_elsewhere(case):
    tilted, exact = case("tilted.py:Tilted", 0.2), pytest.approx([-0.387298, 0, 0.387298], abs=1e-6)
    assert [row["outputs"]["x"] for row in tilted.rows("solve", "--mu 0.65 --set b=0.5")] == exact
    assert tilted.study.reduce(training=5).summary["stop"] == "converged"
    for b in (0.5, 0.57):
        solved = outputs(tilted.study.solve(0.65, at={"b": b}), "x")
        assert len(solved) == 3
        assert outputs(tilted.study.predict(0.65, at={"b": b}), "x") == pytest.approx(
            solved, abs=1e-9
        )


def test_the_total_of_the_guess_is_kept_through_stability_and_the_reduced_model(case):
    cycle, exact = case("cycle.py:Cycle", 0), pytest.approx({"a": 6**0.5, "total": 3})
    (row,) = cycle.rows("solve", "--mu 1 --stability")
    assert (row["outputs"], row["unstable"]) == (exact, 0)
    assert cycle.study.diagram() == []
    assert cycle.study.reduce().summary["stop"] == "converged"
    assert [root.outputs for root in cycle.study.predict(1.0)] == [exact]
    assert "1 conservation law" in cycle.notes.text
    assert "Warning" not in cycle.notes.text


class Exchange(Problem):
    """Two species diffuse between closed walls and turn into each other. A leak may drain one."""

    parameter_range, degree = (1.0, 2.0), 1

    def __init__(self, cells, leak=0.0):
        self.size, self.leak = 2 * cells, leak
        steps = sparse.diags([-1.0, 1.0], [0, 1], (cells - 1, cells))
        self.diffusion = sparse.kron(sparse.diags([1.0, 3.0]), cells**2 * steps.T @ steps)

    def jacobian(self, u, mu):
        rates = [[mu + self.leak, -1.0], [-mu, 1.0]]
        return (self.diffusion + sparse.kron(rates, sparse.identity(self.size // 2))).tocsr()

    def residual(self, u, mu):
        return self.jacobian(u, mu) @ u

    def guess(self, mu):
        return np.linspace(0.0, 3.0, self.size)


@pytest.mark.parametrize("cells", [5, 300, 11_000])
def test_a_law_is_found_at_any_size_and_a_leak_is_no_law(cells):
    (law,), _ = conservation_laws(Exchange(cells))
    assert law == pytest.approx(np.ones(2 * cells))
    assert len(conservation_laws(Exchange(cells, leak=1e-10 * cells**2))[0]) == 0


def test_a_large_problem_keeps_its_total_too():
    study = Study(Exchange(150), effort=0)
    study.reduce(training=5)
    (solution,) = study.solve(1.5, stability=True)
    assert solution.unstable == 0
    for found in (solution, *study.predict(1.5, states=True)):
        assert found.u == pytest.approx(np.repeat([1.2, 1.8], 150), rel=1e-6)


def test_zero_effort_gives_the_five_branches_that_are_joined_to_the_flat_plate(case):
    plate, loads = case("plate.py:square", 0), pytest.approx([39.506, 61.910], abs=1e-3)
    assert [row["mu"] for row in plate.rows("diagram")] == loads
    assert len(plate.study.solve(64.0)) == 5
    assert "Warning" not in plate.notes.text


def layer(cells, **options):
    """-mu u'' + u³ = u has layers of width √mu beside its walls."""
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, cells + 1)), skfem.ElementLineP1())
    return FormProblem(
        lambda u, v, w: w.mu * dot(grad(u), grad(v)) + (u**3 - u) * v,
        basis,
        fixed=basis.get_dofs(),
        parameter_range=(4e-4, 5e-4),
        guess=1.0,
        **options,
    )


@pytest.mark.parametrize("cells", [10, 400])
def test_a_branch_that_the_mesh_does_not_resolve_is_named_with_both_remedies(cells):
    notes = Notes()
    Study(layer(cells), effort=0, reporter=notes).solve(4.5e-4)
    said = [words in notes.text for words in ("not resolve branch-0", "`admissible`", "--effort 0")]
    assert said == [cells == 10] * 3


def test_a_weak_forms_admissible_gets_all_dofs_and_is_part_of_its_definition():
    problems = [layer(50), layer(50, admissible=lambda u: len(u) == 51 and u.min() >= 0)]
    problems.append(layer(50, admissible=lambda u: len(u) == 51 and u.max() <= 0))
    assert len({problem.definition for problem in problems}) == 3
    assert len(Study(problems[1], effort=0, reporter=Notes()).solve(4.5e-4)) == 1
    assert Study(problems[2], effort=0, reporter=Notes()).solve(4.5e-4) == []


def test_the_beams_model_converges_and_is_right_to_six_digits(case):
    beam, sags = case("beam.py:beam", 0), [-0.094912, -0.003408, 0, 0.003408, 0.094912]
    assert beam.rows("reduce")[0]["stop"] == "converged"
    found = outputs(beam.study.predict(0.07), "sag")
    assert sorted(found.values()) == pytest.approx(sags, abs=1e-6)
    assert found == pytest.approx(outputs(beam.study.solve(0.07), "sag"), abs=1e-6)


def test_a_hopf_curve_ends_in_a_bogdanov_takens_point_in_any_plane(case):
    takens, exact = case("takens.py:Takens", 0.15), {"speed": 1, "a": 0, "b": 0}
    rows = takens.rows("regimes", "--plane a,b")
    ends = [row["parameters"] for row in rows if row["kind"] == "bogdanov-takens"]
    assert ends == [pytest.approx(exact, abs=1e-8)]
    assert [point.kind for point in takens.study.regimes(plane=("a", "b"))] == [
        row["kind"] for row in rows
    ]
    for plane in ("a,b", ("a",), ("a", "a"), ("a", "c")):
        with pytest.raises(InputError, match=r"two different parameters|no parameter 'c'"):
            takens.study.regimes(plane=plane)


class Predators(load_problem(f"{CASES}/harvest.py:Harvest").__class__):
    def admissible(self, u, mu):
        return (u >= 0).all()


def test_a_branch_on_the_border_stays_whole_and_one_that_leaves_ends_there():
    study = Study(Predators(), effort=0.3)
    values = pytest.approx([0.6, 0.671594, 0.821904, 0.832929], abs=1e-6)
    assert [point.mu for point in study.diagram()] == values
    assert study.reduce().summary["stop"] == "converged"
    for mu, count in [(0.3, 3), (0.7, 4), (0.83, 3), (0.9, 1)]:
        solved = outputs(study.solve(mu), "prey")
        assert len(solved) == count
        assert outputs(study.predict(mu), "prey") == pytest.approx(solved, abs=1e-9)


class Judged(Problem):
    size, parameter_range = 1, (1.0, 2.0)

    def __init__(self, judge):
        self.judge = judge

    def residual(self, u, mu):
        return u - mu

    def admissible(self, u, mu):
        return self.judge(u)


@pytest.mark.parametrize(
    ("judge", "complaint"),
    [
        (lambda u: u[5] > 0, "`admissible` raised IndexError"),
        (lambda u: u > 0, r"True or False, not an array .* `.all\(\)`"),
        (lambda u: None, "True or False, not None"),
        (lambda u: u.sum(), "True or False, not"),
    ],
)
def test_an_admissible_that_gives_no_verdict_is_named(judge, complaint):
    with pytest.raises(InputError, match=complaint):
        Study(Judged(judge), effort=0).solve(1.5)


def test_an_admissible_that_excludes_everything_is_named_and_a_changed_one_counts():
    study = Study(Judged(lambda u: u[0] < 0), effort=0.1)
    with pytest.warns(UserWarning, match="excluded by the problem's `admissible`"):
        assert study.solve(1.5) == []
    for call in (study.diagram, study.reduce):
        with pytest.raises(ReplicateError, match="`admissible`"):
            call()
    study.problem.judge = lambda u: u[0] < 1.7
    assert [len(study.solve(mu)) for mu in (1.69, 1.71)] == [1, 0]


def test_each_continuum_of_the_condensate_is_found_once_with_one_warning(case):
    condensate = case("condensate.py:condensate", 0.2)
    rows = condensate.rows("diagram")
    assert [(row["mu"], row["multiplicity"]) for row in rows] == [
        (pytest.approx(0.2, rel=2e-3), 2),
        (pytest.approx(0.4, rel=2e-3), 4),
    ]
    solved = outputs(condensate.study.solve(0.47), "atoms")
    zero, stripe, vortex, other_vortex, ground = sorted(solved.values())
    assert zero == 0 < stripe < vortex == pytest.approx(other_vortex)
    assert vortex < ground
    assert condensate.study.reduce(training=9).summary["stop"] == "converged"
    assert outputs(condensate.study.predict(0.47), "atoms") == pytest.approx(solved, rel=1e-4)
    assert condensate.notes.text.count("Warning") == 1
