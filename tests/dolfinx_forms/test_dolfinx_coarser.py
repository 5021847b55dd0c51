"""A DOLFINx form is searched on coarser meshes, and answered on its own."""

import pytest

import replicate
from replicate.runs.engine.runner import Reporter

pytest.importorskip("dolfinx")
pytestmark = pytest.mark.dolfinx

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

BRATU_FOLD = 6.808124423


def bratu(cells):
    square = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    space = fem.functionspace(square, ("Lagrange", 1))
    u = fem.Function(space)
    v = ufl.TestFunction(space)
    mu = fem.Constant(square, 1.0)
    square.topology.create_connectivity(1, 2)
    rim = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(square.topology))
    form = (ufl.inner(ufl.grad(u), ufl.grad(v)) - mu * ufl.exp(u) * v) * ufl.dx
    return replicate.UFLProblem(
        form, u, mu, [fem.dirichletbc(0.0, rim, space)], parameter_range=(6.0, 8.0)
    )


def test_the_roots_are_those_of_the_fine_mesh_and_the_fold_has_its_error(tmp_path):
    options = {"effort": 0, "reporter": Reporter()}
    fine = bratu(16)
    study = replicate.Study(fine, tmp_path / "a", coarser=[bratu(7), bratu(10)], **options)
    found = study.solve(6.3)
    expected = replicate.Study(fine, tmp_path / "b", **options).solve(6.3)
    assert len(found) == 2
    for root, solution in zip(found, expected, strict=True):
        assert root.u == pytest.approx(solution.u, abs=1e-7)
    (fold,) = study.diagram()
    assert fold.mesh_error == pytest.approx(fold.mu - BRATU_FOLD, rel=0.25)
