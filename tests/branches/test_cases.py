"""Textbook problems through `Study`. Each file in tests/cases has its answer in its docstring."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, sparse

from replicate import InputError, Study, load_problem
from replicate.branches.search import branch_search
from replicate.cli.app import main
from tests.branches.systems import Algebraic, Notes

CASES = Path(__file__).parents[1] / "cases"
pytestmark = pytest.mark.xdist_group("cases")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """The study of a case, and all that it has said."""

    @cache
    def study(name):
        notes, problem = Notes(), load_problem(f"{CASES}/{name}")
        return Study(problem, tmp_path_factory.mktemp("case"), reporter=notes), notes

    return study


def growing_modes(problem, u, mu):
    """The least and the most that dense eigenvalues allow, given those that are nearly neutral."""
    jacobian = sparse.csr_matrix(problem.jacobian(u, mu)).toarray()
    matrix = -jacobian / problem.mass.diagonal()[:, None]
    rates = linalg.eigvalsh(matrix) if (matrix == matrix.T).all() else linalg.eigvals(matrix).real
    neutral = 1e-10 * np.abs(matrix).max()
    return (rates > neutral).sum(), (rates > -neutral).sum()


def diagram_points(study):
    (run,) = study.store.runs(kind="diagram")
    return [solve for solve in study.store.solves(run=run, arrays=True) if solve.branch]


def special(study):
    return [(point.kind, point.mu, point.multiplicity) for point in study.diagram()]


def near(*points, rel=1e-5):
    return [(kind, pytest.approx(mu, rel=rel, abs=1e-9), k) for kind, mu, k in points]


@pytest.mark.parametrize(
    ("name", "mu", "count"),
    [
        ("carrier.py:Carrier", 0.105, 16),
        ("carrier_mesh.py:n1001", 0.26, 6),
        ("isola.py:Isola", 20, 3),
        ("cstr.py:decades", 0.001, 3),
        ("square.py:Square", 6, 11),
        ("ring.py:Ring", 2, 4),
        ("arctan.py:Arctan", 3, 1),
        ("bad_guess.py:Singular", 3, 1),
        ("bratu_units.py:faint", 1, 2),
        ("bratu_units.py:small", 1, 2),
        ("signed.py:Signed", -4, 3),
        ("signed.py:Signed", 0, 1),
    ],
)
def test_solve_diagram_and_predict_give_every_solution_and_its_stability(case, name, mu, count):
    study, _ = case(name)
    found = study.solve(mu, stability=True)
    assert len(found) == count
    assert [s.unstable for s in found] == [growing_modes(study.problem, s.u, mu)[0] for s in found]

    study.diagram()
    (run,) = study.store.runs(kind="diagram")
    rows = study.store.query("branches", run=run)
    drawn = {row["branch"] for row in rows if row["mu_min"] < mu < row["mu_max"]}
    assert drawn == {solution.branch for solution in found}

    assert study.reduce(training=11).summary["stop"] == "converged"
    for root, solution in zip(study.predict(mu, states=True), found, strict=True):
        assert root.branch == solution.branch
        assert np.abs(root.u - solution.u).max() <= 2e-3 * np.abs(solution.u).max() + 1e-9


@pytest.mark.parametrize(
    ("name", "mu", "count"),
    [("carrier_mesh.py:n999", 0.26, 6), ("square.py:fine", 6, 11), ("bad_guess.py:Far", 8, 1)],
)
def test_neither_the_mesh_nor_the_guess_changes_the_count(case, name, mu, count):
    assert len(case(name)[0].solve(mu)) == count


def test_special_points_are_where_theory_puts_them(case):
    folds = [("fold", 30 - 10 * 5**0.5, 1), ("fold", 30 + 10 * 5**0.5, 1)]
    assert special(case("isola.py:Isola")[0])[::2] == near(*folds, rel=1e-9)
    conversions = (1 + np.array([1, -1]) * (1 - 4 / 14) ** 0.5) / 2
    folds = [("fold", x * np.exp(-14 * x) / (1 - x), 1) for x in conversions]
    assert special(case("cstr.py:decades")[0]) == near(*folds, rel=1e-8)
    assert special(case("signed.py:Signed")[0]) == near(("pitchfork", 0, 1))
    one, two = (2 * 21 / np.pi * np.sin(np.array([1, 2]) * np.pi / 42)) ** 2
    forks = [("pitchfork", 2 * one, 1), ("pitchfork", one + two, 2)]
    assert special(case("square.py:Square")[0]) == near(*forks, rel=1e-8)
    carrier = [mu for _, mu, _ in special(case("carrier.py:Carrier")[0])]
    published = [0.117898, 0.124097, 0.156844, 0.171756, 0.234521, 0.284605, 0.468508]
    assert carrier == pytest.approx(published, rel=3e-3)


@pytest.mark.parametrize("name", ["faint", "loud", "large", "small"])
def test_bratus_fold_and_solutions_are_the_same_in_every_unit(case, name):
    study, _ = case(f"bratu_units.py:{name}")
    assert special(study) == near(("fold", 3.5136479, 1), rel=1e-7)
    assert [s.outputs["mid"] for s in study.solve(1)] == pytest.approx([0.14054, 4.0915], rel=1e-4)
    assert study.solve(3.52) == []


def test_a_continuum_is_listed_once_and_has_no_hopf_point(case):
    study, notes = case("ring.py:Ring")
    assert special(study) == near(("pitchfork", (64 / np.pi * np.sin(np.pi / 64)) ** 2, 2))
    assert "continuum" in notes.text


def test_the_brusselator_is_unstable_beyond_its_hopf_point(case):
    study, _ = case("brusselator_b.py:Turing")
    first = study.diagram()[0]
    assert (first.kind, first.mu, first.frequency) == ("hopf", pytest.approx(5), pytest.approx(2))
    assert all((p.unstable > 0) == (p.mu > 5 + 1e-7) for p in diagram_points(study))


def test_many_growing_modes_are_counted_as_dense_eigenvalues_count_them(tmp_path, monkeypatch):
    monkeypatch.setattr(branch_search, "MOST_POINTS", 120)
    notes, problem = Notes(), load_problem(f"{CASES}/brusselator_b.py:Wide")
    study = Study(problem, tmp_path, reporter=notes, effort=0.1)
    study.diagram()
    points = diagram_points(study)
    for point in points:
        least, most = growing_modes(problem, point.fields["u"][1], point.mu)
        assert least <= point.unstable <= most
    assert max(point.unstable for point in points) > 30
    assert "stopped at its limit" in notes.text


def test_a_hole_of_nan_is_named_and_both_sides_are_kept(case):
    study, notes = case("nan_band.py:Hole")
    assert [len(study.solve(mu)) for mu in (1.5, 1.7, 1.9)] == [1, 0, 1]
    assert study.diagram() == []
    assert all(f"NaN or infinite at mu = {mu}." in notes.text for mu in (1.6, 1.7, 1.8))


@pytest.mark.parametrize("method", ["deflated", "vanilla"])
@pytest.mark.parametrize(("name", "place"), [("Edge", "1.6."), ("State", "1.443")])
def test_a_model_of_part_of_the_range_has_not_converged(case, name, place, method):
    study, notes = case(f"nan_band.py:{name}")
    assert study.reduce(method, training=11).summary["stop"] == "incomplete search"
    assert len(study.predict(1.2)) == 1
    assert f"NaN or infinite at mu = {place}" in notes.text


def test_a_script_hears_of_what_is_missing_through_a_warning():
    with pytest.warns(UserWarning, match="NaN or infinite"):
        Study(load_problem(f"{CASES}/nan_band.py:Edge")).solve(1.2)


def test_complex_values_are_refused_with_the_remedy(case):
    with pytest.raises(InputError, match="real and imaginary parts"):
        case("complex_valued.py:Linear")


def test_the_command_takes_a_negative_value_and_says_how_hard_it_looked(capsys):
    line = ["solve", f"{CASES}/signed.py:Signed", "--mu", "-4", "--stability", "--effort", "0.5"]
    assert main([*line, "--range", "-5", "0", "--json"]) == 0
    out, err = capsys.readouterr()
    rows = sorted((row["outputs"]["mean"], row["unstable"]) for row in json.loads(out))
    assert np.ravel(rows) == pytest.approx([-2, 1, 0, 0, 2, 1])
    assert "traced 3 branches, and" in err
    assert "further guesses at effort 0.5" in err


def test_the_wake_of_a_cylinder_starts_to_shed_vortices_at_re_49():
    flow = load_problem(
        "flow", mesh=CASES.parents[1] / "examples/cylinder.msh", peak=0.3, wall=["wall", "cylinder"]
    )
    study = Study(flow, interval=(0.02 / 52, 0.02 / 46), effort=0.05)
    (hopf,) = study.diagram()
    assert (hopf.kind, 0.02 / hopf.mu) == ("hopf", pytest.approx(49.1, abs=0.1))
    assert hopf.frequency == pytest.approx(3.36, abs=0.02)
    assert all(p.unstable == 2 * (p.mu < hopf.mu) for p in diagram_points(study))


def test_a_coarse_duct_has_one_flow_and_a_note_on_the_roots_that_its_mesh_makes_up():
    notes, flow = Notes(), load_problem("flow", mesh=CASES.parent / "mesh/flows/duct.msh")
    (poiseuille,) = Study(flow, reporter=notes).solve(0.02)
    assert poiseuille.outputs["p_inlet"] == pytest.approx(16 * 0.02)
    assert "artefacts of a coarse mesh" in notes.text
    assert "traced 1 branch, and" in notes.text


def potts(u, mu):
    return u - np.exp(mu * u) / np.exp(mu * u).sum()


def actuator(u, volts):
    """In SI units: a gap of microns, a charge of picocoulombs, and a mass of 0.1 micrograms."""
    x, v, q = u
    plates = 8.854e-20
    force = q * q / (2 * plates) - x - 2e-6 * v
    return [-v, -force / 1e-10, (q * (2e-6 - x) / plates - volts) / 1e6]


@pytest.mark.parametrize(
    ("problem", "counts"),
    [
        (Algebraic(potts, 3, (2.0, 4.0)), {2.5: 1, 2.8: 7, 3.0: 4, 3.5: 7}),
        (Algebraic(actuator, 3, (0.01, 10.0)), {0.02: 3, 4.0: 3, 9.0: 1}),
    ],
)
@pytest.mark.filterwarnings("ignore:At mu = 3 the model")
def test_a_model_of_a_few_unknowns_converges_and_gives_each_to_six_digits(problem, counts):
    study = Study(problem, effort=0.5)
    assert study.reduce(training=11).summary["stop"] == "converged"
    for mu, count in counts.items():
        full, reduced = study.solve(mu), study.predict(mu, states=True)
        assert len(full) == len(reduced) == count
        for root in reduced:
            assert any(np.allclose(root.u, s.u, rtol=1e-6, atol=1e-22) for s in full)


def test_a_guess_at_which_the_residual_is_infinite_is_rescued():
    def catenoid(u, mu):
        r, h = np.concatenate([[1], u, [1]]), mu / 10
        return (1 + ((r[2:] - r[:-2]) / (2 * h)) ** 2) / u - np.diff(r, 2) / h**2

    found = Study(Algebraic(catenoid, 19, (0.4, 0.6)), reporter=Notes()).solve(0.5)
    assert sorted(s.u[9] for s in found) == pytest.approx([0.2351, 0.8483], abs=3e-3)


@pytest.mark.filterwarnings("ignore:At mu = .* the model")
def test_branches_that_cross_give_one_prediction_there_and_two_beside_it():
    study = Study(Algebraic(lambda u, mu: (u - 1) * (u - mu), 1, (0.3, 2.0)), effort=0)
    study.reduce()
    counts = [len(study.predict(1 + offset)) for offset in (-1e-4, -1e-10, 0, 1e-10, 1e-4)]
    assert counts == [2, 1, 1, 1, 2]
