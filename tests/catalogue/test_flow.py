import numpy as np
import pytest
import skfem
from scipy.spatial import Delaunay

from replicate import InputError, Study, load_problem
from replicate.branches.continuation.natural import follow
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.units import full_system
from replicate.catalogue.channels import coanda, rescaled_channel, step
from replicate.catalogue.domains import CHANNEL, STEP
from replicate.catalogue.flow import Flow
from replicate.catalogue.inflow import parabolic_inflow
from replicate.catalogue.observables import Probe
from replicate.mesh.triangles import Mesh
from tests.meshes import cylinder_mesh, solved, write_gmsh


def rectangle(cells):
    x, y = np.meshgrid(np.linspace(-0.5, 1, cells + 1), np.linspace(-0.5, 0.5, cells + 1))
    points = np.column_stack([x.ravel(), y.ravel()])
    mesh = Mesh(points, Delaunay(points).simplices).canonical()
    edges = mesh.boundary_edges
    left, right = ((mesh.points[edges, 0] == side).all(axis=1) for side in (-0.5, 1))
    groups = {"inlet": edges[left], "outlet": edges[right], "wall": edges[~left & ~right]}
    return mesh.with_boundaries(groups)


def kovasznay_errors(cells, mu=0.05):
    """The L2 and H1 errors of the velocity and the L2 error of the pressure."""
    rate = 1 / (2 * mu) - np.sqrt(1 / (4 * mu**2) + 4 * np.pi**2)

    def exact(x, y):
        wave = np.exp(rate * x + 2j * np.pi * y)
        return 1 - wave.real, rate / (2 * np.pi) * wave.imag, (1 - np.exp(2 * rate * x)) / 2

    def gradient(x, y):
        return (np.array(exact(x + 1e-6, y)) - exact(x - 1e-6, y))[:2] / 2e-6

    class Kovasznay(Flow):
        """The exact velocity on three sides, and the exact traction on the outlet."""

        def residual(self, u, mu):
            return super().residual(u, mu) - load

    mesh = rectangle(cells)
    flow = Kovasznay(mesh, 1.0, (mu, 1.0), {"p": Probe("p", 0, 0)})
    flow.boundary_values = np.column_stack(exact(*mesh.nodes.T)[:2]).ravel()
    grid = skfem.MeshTri(mesh.points.T.copy(), mesh.triangles.T.copy())
    basis = skfem.Basis(grid, skfem.ElementTriP2(), intorder=8)
    node = np.lexsort(mesh.nodes.T.round(9))[np.argsort(np.lexsort(basis.doflocs.round(9)))]
    outlet = basis.boundary(grid.facets_satisfying(lambda x: x[0] == 1))
    traction = np.zeros_like(mesh.nodes)
    for k in range(2):
        form = skfem.LinearForm(
            lambda v, w, k=k: (mu * gradient(*w.x)[k] - (k == 0) * exact(*w.x)[2]) * v
        )
        traction[node, k] = form.assemble(outlet)
    load = np.r_[traction.ravel()[flow.free], np.zeros(len(mesh.points))]

    v, p = flow.split(solved(flow, mu).u)
    points = np.asarray(basis.global_coordinates())
    fields = [basis.interpolate(v[k::2][node]) for k in range(2)]
    pressure = basis.with_element(skfem.ElementTriP1()).interpolate(p)
    misses = (
        np.array(fields) - exact(*points)[:2],
        np.array([field.grad[0] for field in fields]) - gradient(*points),
        np.asarray(pressure) - exact(*points)[2],
    )
    return np.array([np.sqrt((miss**2 * basis.dx).sum()) for miss in misses])


def test_taylor_hood_converges_to_kovasznay_flow_at_its_orders():
    orders = np.log2(kovasznay_errors(16) / kovasznay_errors(32))
    np.testing.assert_allclose(orders, [3, 2, 2], atol=0.15)


@pytest.mark.parametrize("name", ["coanda", "bratu", "chafee-infante"])
def test_the_jacobian_matches_a_finite_difference(name, channel):
    problem = channel if name == "coanda" else load_problem(name)
    u, v = np.random.default_rng(1).standard_normal((2, problem.size))
    change = (problem.residual(u + 1e-5 * v, 0.8) - problem.residual(u - 1e-5 * v, 0.8)) / 2e-5
    np.testing.assert_allclose(
        problem.jacobian(u, 0.8) @ v, change, atol=1e-9 * np.abs(change).max()
    )


def test_the_meshes_have_the_papers_size_and_the_channel_is_symmetric():
    mesh = coanda().mesh
    assert mesh.unknowns == pytest.approx(24301, rel=0.01)
    assert step().mesh.unknowns == pytest.approx(24386, rel=0.01)
    mirrored = Mesh(mesh.points * [1, -1] + [0, 7.5], mesh.triangles).canonical()
    np.testing.assert_array_equal(mirrored.points, mesh.points)
    np.testing.assert_array_equal(mirrored.triangles, mesh.triangles)


def test_the_inflow_is_the_papers_parabola(channel):
    nodes = channel.mesh.boundary_nodes("inlet")
    y = channel.mesh.nodes[nodes, 1]
    expected = np.column_stack([20 * (5 - y) * (y - 2.5), 0 * y])
    np.testing.assert_allclose(parabolic_inflow(channel.mesh, 31.25)[nodes], expected, atol=1e-12)


def test_the_appendix_channel_is_the_main_problem_rescaled(channel):
    rescaled, ratio = rescaled_channel(channel.mesh), 1.5 / 31.25
    small = rescaled.outputs(solved(rescaled, 1.2 * ratio).u, 1.2 * ratio)["p_inlet"]
    assert small == pytest.approx(
        ratio**2 * channel.outputs(solved(channel, 1.2).u, 1.2)["p_inlet"]
    )


def test_a_mesh_of_another_domain_is_refused():
    with pytest.raises(InputError, match="not a mesh of the sudden-expansion channel"):
        coanda(STEP.mesh(4, 2, 4))
    with pytest.raises(InputError, match="not a mesh of the backward-facing step"):
        step(CHANNEL.mesh(6, 2, 4))


def test_poiseuille_flow_has_the_exact_probes_whichever_way_the_channel_points(tmp_path):
    mesh, turn = rectangle(6), np.array([[0.6, 0.8], [-0.8, 0.6]])
    path = write_gmsh(Mesh(mesh.points @ turn, mesh.triangles, mesh.boundaries), tmp_path / "a.msh")
    flow = load_problem("flow", mesh=path, peak=2.0, probes={"a": tuple([0.1, 0.25] @ turn)})
    (solution,) = Study(flow, interval=(0.5, 1.0)).solve(0.5)
    expected = {"a_vx": 1.5 * 0.6, "a_vy": 1.5 * 0.8, "a_p": 16 * 0.5 * 0.9}
    assert solution.outputs == pytest.approx(expected)


def test_flow_past_a_cylinder_matches_schaefer_and_turek(tmp_path):
    flow = load_problem(
        "flow",
        mesh=write_gmsh(cylinder_mesh(), tmp_path / "cylinder.msh"),
        peak=0.3,
        wall=["wall", "Cylinder"],
        probes={"front": (0.15, 0.2), "back": (0.25, 0.2)},
        forces=["cylinder"],
    )
    (root,) = follow(full_system(flow), solved(flow, 2e-3), [1e-3], NewtonSettings())
    outputs, unit = flow.outputs(root.u, 1e-3), 0.2**2 * 0.1 / 2
    assert outputs["cylinder_fx"] / unit == pytest.approx(5.579535, rel=2e-3)
    assert outputs["cylinder_fy"] / unit == pytest.approx(0.010619, rel=5e-2)
    assert outputs["front_p"] - outputs["back_p"] == pytest.approx(0.117520, rel=2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probes": {"a": (5.0, 0.0)}}, "outside the mesh"),
        ({"forces": ["outlet"]}, "computed on walls"),
        ({"peak": float("nan")}, "peak inflow"),
    ],
)
def test_bad_flow_options_name_their_cause(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        load_problem("flow", mesh=write_gmsh(rectangle(3), tmp_path / "a.msh"), **options)


def test_no_velocity_exceeds_the_sobolev_constant(channel):
    x, y = channel.mesh.nodes[channel.free[::2] // 2].T
    block, ratios = channel.blocks["velocity"], []
    for centre, width in [(50, 0.7), (50, 1.5), (20, 1.0), (5, 0.6)]:
        bump = np.exp(-np.hypot(x - centre, y - 3.75) / width)
        v = np.column_stack([bump, 0 * bump]).ravel()
        fourth = channel.extend(v) @ channel.forms.cube(channel.extend(v))
        ratios.append(np.sqrt(fourth) / (v @ channel.product[block, block] @ v))
    assert 0.85 * channel.rho_squared < max(ratios) <= channel.rho_squared
