"""scikit-fem's elements and low quadrature orders, against exact values."""

import pickle

import cloudpickle
import numpy as np
import pytest
import skfem
from scipy.linalg import eigvalsh
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad, inner, mul

import replicate
from replicate import FormProblem, InputError

LINE, SQUARE = skfem.MeshLine().refined(2), skfem.MeshTri().refined(1)
MESHES = {
    "Line": LINE,
    "Tri": SQUARE,
    "Quad": skfem.MeshQuad().refined(1),
    "Tet": skfem.MeshTet(),
    "Hex": skfem.MeshHex(),
    "Wedge": SQUARE * skfem.MeshLine().refined(1),
}
SCALAR = """LineP1 LineP2 LineMini LineHermite TriP1 TriP2 TriP3 TriP4 TriP2G TriMini TriCCR
TriHermite TriArgyris Quad1 Quad2 QuadS2 Quad2G QuadBFS TetP1 TetP2 TetMini Hex1 Hex2 HexS2
Wedge1"""
ELEMENTS = {name: getattr(skfem, f"Element{name}") for name in SCALAR.split()}
ELEMENTS |= {f"LineP{p}p": lambda p=p: skfem.ElementLinePp(p) for p in (2, 4)}
ELEMENTS |= {"QuadP3": lambda: skfem.ElementQuadP(3)}
VOLUME = {"volume": skfem.Functional(lambda w: 1 + 0 * w.u)}


def linear(x):
    return 1 + sum((k + 1) * coordinate for k, coordinate in enumerate(x))


def projection(basis, **options):
    """Its solution is mu times a linear function, which is stable and in every space."""

    def form(u, v, w):
        slope = np.arange(1.0, len(w.x) + 1)
        flux = sum((grad(u)[k] - w.mu * slope[k]) * grad(v)[k] for k in range(len(slope)))
        return flux + (u - w.mu * linear(w.x)) * v

    return FormProblem(form, basis, parameter_range=(1, 3), **options)


def solution(problem, mu=2.0):
    zero = np.zeros(problem.size)
    return -spsolve(problem.jacobian(zero, mu).tocsc(), problem.residual(zero, mu))


def export_error(problem):
    geometry = problem.geometry()
    x = [geometry[axis][1] for axis in "xyz" if axis in geometry]
    return np.abs(problem.fields(solution(problem))["u"][1] - 2 * linear(x)).max()


@pytest.mark.parametrize("order", [None, 1, 2, 3])
@pytest.mark.parametrize("name", ELEMENTS)
def test_an_element_is_right_or_refused(name, order):
    mesh = next(mesh for kind, mesh in MESHES.items() if name.startswith(kind))
    basis = skfem.Basis(mesh, ELEMENTS[name](), intorder=order)
    try:
        problem = projection(basis, outputs=VOLUME)
    except InputError as refusal:
        assert order is not None
        assert "quadrature" in str(refusal)  # noqa: PT017
        return
    u = solution(problem)
    assert problem.size == basis.N
    assert problem.outputs(u, 2.0)["volume"] == pytest.approx(1)
    assert export_error(problem) < 1e-7
    assert u @ problem.mass @ u > 0
    # The reciprocals of the decay rates. None is negative, and the constant's is one.
    times = eigvalsh(problem.mass.toarray(), problem.jacobian(u, 2.0).toarray())
    assert times[0] > -1e-9
    assert times[-1] == pytest.approx(1, abs=0.01)


def test_a_negative_weight_leaves_a_stable_state_stable(tmp_path):
    basis = skfem.Basis(SQUARE.refined(), skfem.ElementTriP2(), intorder=3)
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) + (u + u**3 - w.mu) * v,
        basis,
        fixed=basis.get_dofs(),
        parameter_range=(1, 3),
    )
    (found,) = replicate.Study(problem, tmp_path, effort=0.1).solve(2.0, stability=True)
    assert found.unstable == 0


def test_wedges_integrate_a_polynomial_exactly():
    moment = skfem.Functional(lambda w: w.x[0] * w.x[1] * w.x[2] ** 2)
    problem = projection(skfem.Basis(MESHES["Wedge"], skfem.ElementWedge1()), outputs={"m": moment})
    assert problem.outputs(solution(problem), 2.0)["m"] == pytest.approx(1 / 12)


def test_a_rule_with_the_wrong_total_weight_is_refused():
    rule = np.array([[0.2, 0.8]]), np.array([1.0, 1.0])
    with pytest.raises(InputError, match="add up to 2"):
        projection(skfem.Basis(LINE, skfem.ElementLineP1(), quadrature=rule))


def test_a_shape_function_that_vanishes_at_every_point_keeps_its_dof():
    rule = np.array([[0.0, 1.0]]), np.array([0.5, 0.5])
    problem = projection(skfem.Basis(LINE, skfem.ElementLineP2(), quadrature=rule))
    assert problem.size == 9
    assert export_error(problem) < 1e-12
    assert eigvalsh(problem.mass.toarray())[0] > 0


@pytest.mark.parametrize("name", ["TriP2", "TriP2G"])
def test_a_basis_on_half_the_mesh_is_exported_there(name):
    problem = projection(skfem.Basis(SQUARE, ELEMENTS[name](), elements=lambda x: x[0] > 0.5))
    assert len(problem.geometry()["cells"][1]) == 4
    assert problem.geometry()["x"][1].min() == 0.5
    assert export_error(problem) < 1e-10


def test_an_element_with_tables_of_other_points_gives_each_boundary_its_own_values():
    basis = skfem.Basis(LINE, skfem.ElementLinePp(3))
    ends = [
        (lambda u, v, w: u * v, basis.boundary(lambda x: x[0] == 0)),
        (lambda u, v, w: (u - 3 * w.mu) * v, basis.boundary(lambda x: x[0] == 1)),
    ]
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)), basis, boundary=ends, parameter_range=(1, 3)
    )
    for copy in (problem, pickle.loads(cloudpickle.dumps(problem))):
        assert export_error(copy) < 1e-12


def test_a_field_on_the_facets_is_an_unknown_with_a_norm(tmp_path):
    """The multiplier is the mean of u on each facet."""
    element = skfem.ElementTriP1() * skfem.ElementTriSkeletonP0()
    basis = skfem.Basis(SQUARE, element)
    facets = skfem.FacetBasis(SQUARE, element, facets=np.arange(SQUARE.nfacets))
    problem = FormProblem(
        lambda u, m, v, q, w: inner(u - w.mu * linear(w.x), v),
        basis,
        boundary=[(lambda u, m, v, q, w: (m - u) * q, facets)],
        parameter_range=(1, 3),
    )
    (found,) = replicate.Study(problem, tmp_path, effort=0.1).solve(2.0, stability=True)
    midpoints = SQUARE.p[:, SQUARE.facets].mean(axis=1)
    means = problem.dofs(found.u)[basis.facet_dofs[0]]
    np.testing.assert_allclose(means, 2 * linear(midpoints))
    assert found.unstable == 0
    np.testing.assert_allclose(problem.state(problem.fields(found.u)), found.u)


def test_a_constant_matrix_with_the_shape_of_the_points_is_a_matrix():
    matrix = np.array([[2.0, 1.0], [0.0, 3.0]])
    basis = skfem.Basis(SQUARE.with_defaults(), skfem.ElementVector(skfem.ElementTriP1()))
    top = basis.boundary("top")
    assert top.dx.shape == matrix.shape

    def spring(u, v, w):
        return dot(mul(matrix, u), v)

    def problem(boundary):
        return FormProblem(
            lambda u, v, w: dot(u, v) * w.mu, basis, boundary=boundary, parameter_range=(1, 3)
        )

    zero = np.zeros(basis.N)
    added = problem([(spring, top)]).jacobian(zero, 1.0) - problem([]).jacobian(zero, 1.0)
    np.testing.assert_allclose(
        added.toarray(), skfem.BilinearForm(spring).assemble(top).toarray(), atol=1e-14
    )
