import pickle

import numpy as np
import pytest
from scipy import linalg

from replicate import InputError, Study, load_problem
from replicate.branches.continuation.natural import follow
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.units import full_system
from replicate.catalogue.inflow import inflows
from replicate.linalg.lu.factorisation import counting
from replicate.mesh.triangles import Mesh
from tests.meshes import FLOWS, quadrilaterals, solved, turned, with_lines, write_gmsh

ENGINES = ["skfem", pytest.param("fenics", marks=pytest.mark.fenics)]
KINDS = ["slip", "closed", "plate"]
LEFT, RIGHT, BOTTOM, TOP = [(0, 0), (0, 1)], [(2, 0), (2, 1)], [(0, 0), (2, 0)], [(0, 1), (2, 1)]


def duct(**groups):
    return with_lines(quadrilaterals(np.linspace(0, 2, 7), np.linspace(0, 1, 5)), **groups)


@pytest.fixture
def posed(tmp_path):
    def pose(mesh, **options):
        return load_problem("flow", mesh=write_gmsh(mesh, tmp_path / "a.msh"), **options)

    return pose


@pytest.fixture
def example(posed):
    """A flow with a nonlinearity that matters, in a domain that is turned by some angle."""

    def pose(kind, degrees=25, **options):
        ends, step = {"inlet": [LEFT], "outlet": [RIGHT]}, [(2 / 3, 0), (2 / 3, 0.5)]
        groups = {
            "slip": ends | {"slip": [BOTTOM], "wall": [TOP, step]},
            "closed": {"lid": [TOP], "slip": [BOTTOM, LEFT], "wall": [RIGHT]},
            "plate": ends | {"wall": [TOP, BOTTOM], "slip": [[(1, 0.25), (1, 0.75)]]},
        }
        mesh, turn = turned(duct(**groups[kind]), degrees)
        moving = {"lid": tuple(turn[0])} if kind == "closed" else {}
        options |= {"slip": ["slip"]}
        return posed(mesh, moving=moving, probes={"a": tuple([1.3, 0.4] @ turn)}, **options), turn

    return pose


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("degrees", [0, 30, 45, 90, 117, 180, 250])
@pytest.mark.parametrize("axis", [BOTTOM, TOP], ids=["right", "left"])
def test_half_a_duct_has_half_a_parabola_at_any_angle(posed, engine, degrees, axis):
    other = TOP if axis is BOTTOM else BOTTOM
    mesh, turn = turned(duct(inlet=[LEFT], outlet=[RIGHT], wall=[other], symmetry=[axis]), degrees)
    flow = posed(mesh, engine=engine, peak=3.0)
    v, p = flow.split(solved(flow, 0.5).u)
    x, y = (flow.mesh.nodes @ turn.T).T
    exact = np.outer(3 * (1 - (y - axis[0][1]) ** 2), turn[0])
    np.testing.assert_allclose(v.reshape(-1, 2), exact, atol=1e-10)
    np.testing.assert_allclose(p, 3 * (2 - x[: len(p)]), atol=1e-9)


@pytest.mark.parametrize("inflow", ["inlet", "moving"])
def test_flow_between_two_slip_boundaries_is_uniform(posed, inflow):
    mesh, turn = turned(duct(left=[LEFT], outlet=[RIGHT], slip=[BOTTOM, TOP]), 70)
    flow = posed(mesh, **{inflow: ["left"] if inflow == "inlet" else {"left": turn[0]}})
    u = solved(flow, 0.1).u
    np.testing.assert_allclose(flow.split(u)[0].reshape(-1, 2) - turn[0], 0, atol=1e-10)
    assert flow.outputs(u, 0.1) == {"p_inlet": pytest.approx(0, abs=1e-10)}


@pytest.mark.parametrize("kind", KINDS)
def test_turning_the_domain_turns_the_flow_and_keeps_its_lipschitz_constant(example, kind):
    found = []
    for degrees in (0, 25, 200):
        flow, turn = example(kind, degrees)
        u = solved(flow, 0.1).u
        a = flow.outputs(u, 0.1)
        velocity = turn @ [a["a_vx"], a["a_vy"]]
        found.append([*velocity, a["a_p"], *flow.norms(u).values(), flow.lipschitz(u, 0.1, 1.0)])
    np.testing.assert_allclose(found[1:], [found[0]] * 2, rtol=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_match_differences_and_the_pattern_never_changes(example, kind, engine):
    flow, _ = example(kind, engine=engine)
    u, w = np.random.default_rng(0).standard_normal((2, flow.size))
    jacobian, at_rest = flow.jacobian(u, 0.3), flow.jacobian(0 * u, 0.3)
    change = (flow.residual(u + w, 0.3) - flow.residual(u - w, 0.3)) / 2
    np.testing.assert_allclose(jacobian @ w, change, atol=1e-12)
    np.testing.assert_array_equal(jacobian.indices, at_rest.indices)
    b, term = flow.blocks["velocity"], flow.quadratic_term
    assert abs((jacobian - at_rest)[b, b] - term.jacobian(u[b])).max() < 1e-12
    np.testing.assert_allclose(term.hessian(w[b]) @ u[b], term.jacobian(u[b]).T @ w[b], atol=1e-12)
    copy = pickle.loads(pickle.dumps(flow))
    np.testing.assert_array_equal(copy.residual(u, 0.3), flow.residual(u, 0.3))


@pytest.mark.parametrize("kind", KINDS)
def test_a_reduced_model_predicts_the_full_solution_within_its_certificate(example, kind):
    flow, _ = example(kind)
    study = Study(flow, interval=(0.2, 0.5), effort=0.1)
    study.reduce("certified", tolerance=1e-6, training=7)
    (prediction,) = study.predict(0.27, certify=True, states=True)
    u = solved(flow, 0.27).u
    # The bound is sharper than Newton's tolerance, so the reference takes one more step.
    u = u - np.linalg.solve(flow.jacobian(u, 0.27).toarray(), flow.residual(u, 0.27))
    miss = prediction.u - u
    assert prediction.certified
    assert np.sqrt(miss @ flow.product @ miss) <= prediction.bound < 1e-4
    assert prediction.outputs == pytest.approx(flow.outputs(u, 0.27), abs=1e-5)


def test_an_axis_of_symmetry_inside_the_domain_is_no_plate(posed):
    sides = {"inlet": [LEFT], "outlet": [RIGHT], "wall": [TOP, BOTTOM]}
    flow = posed(duct(**sides, symmetry=[[(0, 0.5), (2, 0.5)]]))
    assert flow.definition == posed(duct(**sides)).definition
    assert "4 = symmetry inside the fluid are not used" in flow.remarks[-1]


def test_the_lid_driven_cavity_matches_botella_and_peyret(posed):
    graded = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
    options = {"wall": ["rest"], "moving": {"y=1": (1, 0)}, "probes": {"a": (0.5, 0.1717)}}
    flow = posed(quadrilaterals(graded, graded), **options)
    *_, root = follow(full_system(flow), solved(flow, 1e-2), [4e-3, 2e-3, 1e-3], NewtonSettings())
    assert root.mu == 1e-3
    assert flow.outputs(root.u, 1e-3)["a_vx"] == pytest.approx(-0.38857, rel=0.01)


@pytest.mark.fenics
@pytest.mark.parametrize("kind", KINDS)
def test_the_assembly_error_is_the_difference_from_scikit_fem(example, kind):
    rough, exact = (example(kind, engine=engine)[0] for engine in ("fenics", "skfem"))
    u = np.random.default_rng(0).normal(size=exact.size)
    difference = rough.residual(u, 0.3) - exact.residual(u, 0.3)
    assert difference.any()
    np.testing.assert_array_equal(rough.assembly_error(u, 0.3), difference)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_cavity_has_walls_in_its_corners_and_a_pressure_of_zero_mean(engine):
    flow = load_problem("flow", mesh=FLOWS / "cavity.msh", engine=engine, moving={"lid": (2, 0)})
    u = solved(flow, 0.1).u
    (v, p), (x, y) = flow.split(u), flow.mesh.nodes.T
    np.testing.assert_array_equal(v[::2][y == 1], 2.0 * ((x > 0) & (x < 1))[y == 1])
    assert abs((flow.forms.pressure_mass @ p).sum()) < 1e-12 < np.abs(p).max()
    np.testing.assert_allclose(flow.state(flow.fields(u)), u, atol=1e-12)
    with counting() as tally:
        full_system(flow).factorise(u, 0.1)
    assert tally.count == 1, "the diagonal pivots were good enough"


def test_the_inf_sup_constant_of_a_cavity_does_not_fall_with_the_mesh_size(posed):
    betas = []
    for points in (np.linspace(0, 1, 4), np.linspace(0, 1, 7)):
        flow = posed(quadrilaterals(points, points), wall=["rest"], moving={"y=1": (1e-9, 0)})
        matrices = flow.jacobian(np.zeros(flow.size), 1.0).toarray(), flow.product.toarray()
        betas.append(np.abs(linalg.eigvalsh(*matrices)).min())
    assert betas[1] == pytest.approx(betas[0], rel=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"moving": {"y=1": (1, 0), "x=0": (0, -3)}, "wall": ["rest"]},
        {"moving": {"y=1": (1, 0)}, "slip": ["rest"]},
        {"moving": {"y=1": (1, 0)}, "inlet": ["x=0"], "outlet": ["x=2"], "wall": ["y=0"]},
    ],
    ids=["two lids", "lid and slip", "lid and inlet"],
)
def test_nothing_leaks_next_to_a_corner(posed, options):
    flow = posed(duct(), **options)
    mesh, v = flow.mesh, flow.split(solved(flow, 1.0).u)[0].reshape(-1, 2)
    for name in mesh.boundaries.keys() - {"inlet", "outlet"}:
        np.testing.assert_allclose(inflows(mesh, v, mesh.directed(name)), 0, atol=1e-14)


def test_a_lid_whose_velocity_is_rounded_still_drives_a_flow(posed):
    mesh, turn = turned(duct(lid=[TOP], wall=[LEFT, RIGHT, BOTTOM]), 30)
    flows = [posed(mesh, moving={"lid": velocity}) for velocity in (turn[0], (0.866, 0.5))]
    exact, rounded = (solved(flow, 0.5).u for flow in flows)
    assert flows[0].definition != flows[1].definition
    np.testing.assert_allclose(rounded, exact, atol=1e-3)
    assert abs(rounded[-1]) < 1e-12


@pytest.mark.parametrize("sag", [0.2, 1e-3])
def test_a_curved_slip_boundary_is_refused(posed, sag):
    mesh = with_lines(quadrilaterals(np.linspace(0, 2, 41), [0, 0.5, 1]), slip=[BOTTOM])
    x, y = mesh.points.T
    bent = np.column_stack([x, y - 5 * sag * x * (2 - x) * (1 - y)])
    with pytest.raises(InputError, match=r"slip boundary at .* is curved"):
        posed(Mesh(bent, mesh.triangles, mesh.boundaries), inlet="x=0", outlet="x=2", wall="rest")
