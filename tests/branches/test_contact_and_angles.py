"""Residuals with many kinks, and residuals that are periodic in an unknown."""

from pathlib import Path

import numpy as np
import pytest
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

from replicate import FormProblem, Problem, Study
from replicate.branches.systems.interface import Solve
from replicate.branches.units import scaled_system
from tests.branches.systems import Notes, search_branches

CASES = Path(__file__).parents[1] / "cases"


def laplacian(size):
    return sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)).tocsr() * (size + 1) ** 2


@pytest.mark.parametrize(("name", "reaction"), [("String", 1.0), ("penalty", 0.975)])
def test_a_string_on_a_floor_has_one_whole_branch(tmp_path, name, reaction):
    """The penalty's output is the slope of the first cell, which lacks half of that cell's load."""
    notes = Notes()
    study = Study(f"{CASES}/obstacle.py:{name}", tmp_path, effort=0, reporter=notes)
    (solution,) = study.solve(5.0, stability=True)
    assert list(solution.outputs.values()) == pytest.approx([reaction, -0.1], rel=1e-4)
    assert solution.unstable == 0
    (touching,) = study.solve(0.8)
    assert touching.outputs["low"] == pytest.approx(-0.1)
    assert "1 branch," in notes.text
    assert "Warning" not in notes.text


class FineString(Problem):
    size, parameter_range = 499, (1.0, 10.0)
    stiffness = laplacian(499)

    def residual(self, u, mu):
        return np.minimum(self.stiffness @ u + mu, u + 0.1)

    def jacobian(self, u, mu):
        free = 1.0 * (self.stiffness @ u + mu < u + 0.1)
        return sparse.diags(free) @ self.stiffness + sparse.diags(1 - free)


def test_a_branch_has_far_fewer_points_than_kinks():
    found = search_branches(scaled_system(FineString()), effort=0)
    (branch,) = found.branches
    assert (branch[0].mu, branch[-1].mu, found.warnings) == (1.0, 10.0, [])
    assert len(branch) < 60
    assert np.count_nonzero(branch[-1].root.u < -0.1 + 1e-12) > 350


@pytest.mark.parametrize("floor", [np.minimum, lambda a, b: np.fmin(a.real, b.real)])
def test_a_computed_jacobian_takes_the_side_of_a_kink_that_the_state_is_on(floor):
    class Stiff(Problem):
        size, parameter_range = 2, (0.0, 1.0)

        def residual(self, u, mu):
            return floor(1e5 * (u - u[::-1] / 2), u + mu)

    for side, row in ((-1e-6, [1e5, -5e4]), (1e-6, [1.0, 0.0])):
        u = np.array([0.5, 1 - 2e-5 * (1.5 + side)])
        assert Stiff().jacobian(u, 1.0).toarray()[0] == pytest.approx(row, rel=1e-6)


def test_folds_and_branch_points_are_found_among_kinks():
    """A string comes into contact, beside two equations that fold at 4 and branch at 2."""

    class Beside(Problem):
        size, parameter_range = 21, (1.0, 5.0)
        stiffness = laplacian(19)

        def guess(self, mu):
            return np.r_[np.zeros(20), 0.1]

        def residual(self, u, mu):
            string, (x, y) = u[:-2], 10 * u[-2:]
            contact = np.minimum(self.stiffness @ string + mu, string + 0.1)
            return np.append(contact, [x**3 + (2 - mu) * x, y**2 + mu - 4])

    found = search_branches(scaled_system(Beside()), effort=0)
    special = sorted((point.kind, round(point.mu, 6)) for point in found.special)
    assert special == [("fold", 4)] * 3 + [("pitchfork", 2)] * 2
    assert (len(found.branches), found.warnings) == (6, [])


def test_a_membrane_on_a_stiff_floor_has_one_whole_branch():
    basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) + (w.mu + 1e6 * np.minimum(u + 0.1, 0)) * v,
        basis,
        fixed=basis.get_dofs(),
        parameter_range=(1.0, 10.0),
    )
    found = search_branches(scaled_system(problem), effort=0)
    assert [(branch[0].mu, branch[-1].mu) for branch in found.branches] == [(1.0, 10.0)]
    assert (found.warnings, found.special) == ([], [])


def test_the_copies_of_an_angle_are_named_and_left_out(tmp_path):
    notes = Notes()
    study = Study(f"{CASES}/nose.py:Nose", tmp_path, effort=0.3, reporter=notes)
    volts = [solution.outputs["volts"] for solution in study.solve(0.5)]
    assert volts == pytest.approx([0.889412, 0.289735], abs=1e-6)
    assert [point.mu for point in study.diagram()] == pytest.approx([(17**0.5 - 1) / 4])
    assert notes.text.count("Warning") == 1
    assert "periodic in u[0]," in notes.text
    assert "`admissible`" in notes.text


def test_roots_that_are_evenly_spaced_need_be_no_copies():
    class Damped(Problem):
        size, parameter_range = 1, (1.0, 2.0)

        def residual(self, u, mu):
            return np.sin(u - mu) * (1 + 1e-3 * u)

    system = scaled_system(Damped())
    roots = [Solve(1.5, np.array([1.5 + shift])) for shift in (0, 2 * np.pi)]
    found = search_branches(system, effort=0, roots=roots)
    assert (len(found.branches), found.warnings) == (2, [])
