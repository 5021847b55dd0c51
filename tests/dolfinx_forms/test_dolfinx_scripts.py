"""Ordinary scripts, as DOLFINx spells them."""

import numpy as np
import pytest

import replicate
from tests.fem.ufl_scripts import Scripts, derivative_error

dolfinx = pytest.importorskip("dolfinx")
pytestmark = pytest.mark.dolfinx

import ufl
from basix.ufl import element, mixed_element, quadrature_element
from dolfinx import fem, mesh
from mpi4py import MPI


class Dolfinx:
    ufl = ufl

    def unknown(self, cells, kind):
        domain = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
        space = fem.functionspace(domain, kind)
        return space, fem.Function(space), fem.Constant(domain, 1.0)

    def scalar(self, cells, degree):
        space, u, mu = self.unknown(cells, ("Lagrange", degree))
        return space, u, ufl.TestFunction(space), mu

    def mixed(self, cells, shapes):
        parts = [element("Lagrange", "interval", 2, shape=shape or None) for shape in shapes]
        return self.unknown(cells, mixed_element(parts))

    def with_quadrature_elements(self):
        points = quadrature_element("interval", degree=2)
        both = mixed_element([element("Lagrange", "interval", 1), points])
        return [self.unknown(2, kind) for kind in (points, both)]

    def constant(self, space, value):
        return fem.Constant(space.mesh, value)

    def assign(self, constant, value):
        constant.value = value

    def values(self, u):
        return u.x.array

    def ends(self, space, value=0.0):
        topology = space.mesh.topology
        topology.create_connectivity(0, 1)
        dofs = fem.locate_dofs_topological(space, 0, mesh.exterior_facet_indices(topology))
        return fem.dirichletbc(value, dofs, space)

    def halves(self, space):
        cells = np.arange(6, dtype=np.int32)
        tags = mesh.meshtags(space.mesh, 1, cells, 1 + cells // 3)
        return ufl.Measure("dx", space.mesh, subdomain_data=tags)


@pytest.fixture
def fx():
    return Dolfinx()


class TestScripts(Scripts):
    pass


def test_the_rule_of_a_distorted_cell_allows_for_its_mapping():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 1, mesh.CellType.quadrilateral)
    domain.geometry.x[:, 1] *= 1 + domain.geometry.x[:, 0]
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, mu = fem.Function(space), fem.Constant(domain, 1.0)
    form = mu * ufl.sin(9 * u) * ufl.TestFunction(space) * ufl.dx
    problem = replicate.UFLProblem(form, u, mu, parameter_range=(1, 2))
    assert derivative_error(problem, np.cos(2.0 * np.arange(problem.size)), 1.5) < 1e-7


def test_a_version_that_is_too_old_is_refused(fx, monkeypatch):
    _, u, v, mu = fx.scalar(2, 1)
    monkeypatch.setattr(dolfinx, "__version__", "0.8.0")
    with pytest.raises(replicate.InputError, match=r"or later, and this is 0\.8\.0"):
        replicate.UFLProblem(mu * u * v * ufl.dx, u, mu, parameter_range=(1, 2))


def test_only_an_element_with_oriented_dofs_needs_the_newest_version(monkeypatch):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 1, 1)

    def problem(family):
        space = fem.functionspace(domain, (family, 1))
        u, mu = fem.Function(space), fem.Constant(domain, 1.0)
        form = mu * ufl.inner(u, ufl.TestFunction(space)) * ufl.dx
        return replicate.UFLProblem(form, u, mu, parameter_range=(1, 2))

    monkeypatch.setattr(dolfinx, "__version__", "0.10.0")
    assert problem("Lagrange").size == 4
    with pytest.raises(replicate.InputError, match=r"needs DOLFINx 0\.11"):
        problem("N1curl")
