"""Cells, elements and forms of DOLFINx, and what is refused."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import replicate
from replicate.store.exports.cells import grid_of

pytest.importorskip("dolfinx")
pytestmark = pytest.mark.dolfinx

import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from mpi4py import MPI

RANGE = {"parameter_range": (1.0, 2.0)}


def unit_mesh(cell, **options):
    if cell == "interval":
        return mesh.create_unit_interval(MPI.COMM_WORLD, 4, **options)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(MPI.COMM_WORLD, 2, 3, mesh.CellType[cell])
    return mesh.create_unit_cube(MPI.COMM_WORLD, 2, 1, 2, mesh.CellType[cell])


def string(**options):
    """u, v and mu on an interval."""
    domain = unit_mesh("interval", **options)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u = fem.Function(space, **options)
    return u, ufl.TestFunction(space), fem.Constant(domain, u.x.array.dtype.type(1.0))


@pytest.mark.parametrize(
    ("cell", "family", "degree", "shape"),
    [
        ("interval", "Lagrange", 3, "line3"),
        ("triangle", "N1curl", 2, "triangle6"),
        ("quadrilateral", "Lagrange", 1, "quad"),
        ("tetrahedron", "Lagrange", 2, "tetra10"),
        ("hexahedron", "Lagrange", 2, "hexahedron27"),
    ],
)
def test_a_vector_field_is_given_at_the_nodes_of_vtks_cells(cell, family, degree, shape):
    domain = unit_mesh(cell)
    dimension = domain.geometry.dim
    blocked = {"shape": (dimension,)} if family == "Lagrange" else {}
    space = fem.functionspace(domain, element(family, cell, degree, **blocked))
    u, mu = fem.Function(space), fem.Constant(domain, 1.0)
    u.interpolate(lambda x: 1 + 2 * x[:dimension][::-1])
    form = mu * ufl.inner(u, ufl.TestFunction(space)) * ufl.dx
    problem = replicate.UFLProblem(form, u, mu, **RANGE)
    grid, state = grid_of(problem.geometry()), problem.guess(1.0)
    assert grid.shape.name == shape
    assert problem.fields(state)["u"][1] == pytest.approx(1 + 2 * grid.points[:, ::-1])
    assert problem.state(problem.fields(state)).tolist() == state.tolist()
    for node, around in enumerate(grid.shape.middles.split(), len(grid.shape.corners)):
        middles = grid.points[grid.cells[:, [*map(int, around)]]].mean(axis=1)
        assert grid.points[grid.cells[:, node]] == pytest.approx(middles)
    if dimension > 1:
        edges = [1, 2, 3] if cell in ("triangle", "tetrahedron") else [1, 3, 4]
        corners = grid.points[grid.cells]
        assert (np.linalg.det(corners[:, edges[:dimension]] - corners[:, :1]) > 0).all()
    assert problem.jacobian(state, 2.0) @ state == pytest.approx(problem.residual(state, 2.0))


@pytest.mark.parametrize(
    ("term", "degree", "powers"),
    [
        (lambda u, mu, x: u**3 / mu + ufl.sin(x) * ufl.sqrt(mu), 3, (-1, 0, 0.5)),
        (lambda u, mu, x: ufl.conditional(x < 0.01, mu, 0) * u * u.dx(0), 2, (0, 1)),
        (lambda u, mu, x: ufl.conditional(u < 100, 1, 2) * mu * u, None, None),
        (lambda u, mu, x: ufl.exp(mu) * u, None, None),
        (lambda u, mu, x: mu * u**4, None, None),
    ],
)
def test_the_degree_and_the_powers_are_read_off_the_form(term, degree, powers):
    u, v, mu = string()
    x = ufl.SpatialCoordinate(u.function_space.mesh)[0]
    problem = replicate.UFLProblem(term(u, mu, x) * v * ufl.dx, u, mu, **RANGE)
    assert problem.degree == degree
    assert degree is None or problem.mu_powers == powers
    assert not u.x.array.any()


def test_two_parameters_and_a_tagged_boundary_give_the_exact_solution():
    u, v, flux = string()
    space, domain = u.function_space, u.function_space.mesh
    stiffness = fem.Constant(domain, 1.0)
    right = mesh.locate_entities_boundary(domain, 0, lambda x: x[0] > 0.5)
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 0, right, 7))
    left = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(space, lambda x: x[0] < 0.1), space)
    problem = replicate.UFLProblem(
        ufl.exp(stiffness) * u.dx(0) * v.dx(0) * ufl.dx - flux * v * ds(7),
        u,
        {"stiffness": stiffness, "flux": flux},
        left,
        parameters={"flux": (1.0, 2.0), "stiffness": (0.0, 1.0)},
        outputs={"end": fem.form(u * ds(7))},
        mass=stiffness * ufl.TrialFunction(space) * v * ufl.dx,
    )
    assert problem.mass_at(1.0, 0.5).diagonal().max() == pytest.approx(0.5 * 2 / 3 / 4)
    study = replicate.Study(problem)
    run = study.reduce(training=4)
    assert "linear" in study.store.bases(run=run, arrays="operators")[-1].operators
    (root,) = study.predict(1.7, at={"stiffness": 0.3})
    assert root.outputs["end"] == pytest.approx(1 + 1.7 * np.exp(-0.3))


def test_an_enclosed_flow_needs_one_pressure_to_be_fixed():
    domain = unit_mesh("quadrilateral")
    parts = element("Q", "quadrilateral", 2, shape=(2,)), element("Q", "quadrilateral", 1)
    space = fem.functionspace(domain, mixed_element(list(parts)))
    w, mu = fem.Function(space), fem.Constant(domain, 1.0)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(space)
    form = (mu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx

    def zero(k, where):
        part, _ = space.sub(k).collapse()
        dofs = fem.locate_dofs_geometrical((space.sub(k), part), where)
        return fem.dirichletbc(fem.Function(part), dofs, space.sub(k))

    walls = zero(0, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
    with pytest.raises(replicate.InputError, match=r"added to `u1`.*`bcs`"):
        replicate.UFLProblem(form, w, mu, [walls], **RANGE)
    corner = zero(1, lambda x: np.isclose(x.sum(axis=0), 0))
    problem = replicate.UFLProblem(form, w, mu, [walls, corner], **RANGE)
    assert not problem.mass[problem.blocks["u1"]].count_nonzero()


def test_slips_are_refused_with_their_cause():
    u, v, mu = string()
    space, other = u.function_space, string()[0]
    form = mu * u * v * ufl.dx
    first = np.zeros(1, np.int32)
    for arguments, cause in [
        ((form, [u, u], mu), "mixed element"),
        ((form, u, 1.0), "scalar Constant"),
        ((form, other, mu), "does not depend"),
        ((fem.form(form), u, mu), "not yet compiled"),
        ((ufl.TrialFunction(space) * v * ufl.dx, u, mu), "no trial"),
        ((form, u, mu, [fem.dirichletbc(mu, first, space)]), "boundary values depend"),
        ((form, u, mu, [fem.dirichletbc(0.0, first, other.function_space)]), "space of u"),
        ((form, fem.Function(space, dtype=complex), mu), "complex"),
        ((form, string(dtype=np.float32)[0], mu), "float64"),
    ]:
        with pytest.raises(replicate.InputError, match=cause):
            replicate.UFLProblem(*arguments, **RANGE)


def test_a_mesh_on_two_ranks_is_refused():
    root = Path(__file__).parents[2]
    launcher = Path(sys.executable).with_name("mpiexec")
    script = "import replicate; replicate.load_problem('examples/bratu_dolfinx.py:bratu')"
    done = subprocess.run(
        [launcher, "-n", "2", sys.executable, "-c", script],
        cwd=root,
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert "spread over 2 MPI ranks" in done.stderr
