"""Small simplices, cuts and stream functions, against exact fields."""

import numpy as np
import pytest
import skfem

from replicate.fem.nodes import Nodes
from replicate.plots.cells import cross_section, subdivided
from replicate.plots.streamlines import stream_functions, stream_levels
from replicate.store.exports.cells import grid_of

SQUARES = {
    "triangles": (skfem.MeshTri, skfem.ElementTriP1, skfem.ElementTriP2),
    "quadrilaterals": (skfem.MeshQuad, skfem.ElementQuad1, skfem.ElementQuad2),
}
CUBES = {
    "tetrahedra": (skfem.MeshTet, skfem.ElementTetP1, skfem.ElementTetP2),
    "hexahedra": (skfem.MeshHex, skfem.ElementHex1, skfem.ElementHex2),
}


def grid(mesh, element):
    basis = skfem.Basis(mesh, element())
    return grid_of(Nodes(basis, {"u": np.arange(basis.N)}).geometry)


def area(pieces):
    corners = pieces.points[pieces.simplices]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", SQUARES)
def test_the_pieces_fill_a_square_and_carry_its_polynomials(shape, degree):
    square = grid(SQUARES[shape][0]().refined(1), SQUARES[shape][degree])
    pieces = subdivided(square)
    exact = (pieces.points @ [1, 2] - 1) ** degree
    assert pieces.sampler @ (square.points @ [1, 2] - 1) ** degree == pytest.approx(exact)
    edges, count = pieces.edges
    assert area(pieces) == pytest.approx(1)
    assert np.abs(np.diff(pieces.points[edges[count == 1]], axis=1)).sum() == pytest.approx(4)


@pytest.mark.parametrize("level", [0.5, 0.37])
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("shape", CUBES)
def test_a_cut_through_a_cube_has_no_gap(shape, degree, level):
    cube = grid(CUBES[shape][0]().refined(1), CUBES[shape][degree])
    pieces = cross_section(cube, 1, level)
    assert area(pieces) == pytest.approx(1)
    exact = pieces.points @ [1, 3] + 2 * level
    assert pieces.sampler @ cube.points @ [1, 2, 3] == pytest.approx(exact)
    if degree == 2:  # The pieces are flat, and about a twelfth of the cube wide.
        bowl = pieces.sampler @ cube.points[:, 0] ** 2
        assert bowl == pytest.approx(pieces.points[:, 0] ** 2, abs=(1 / 12) ** 2 / 2)


def test_wedges_are_cut_too():
    prism = grid(skfem.MeshTri().refined(1) * skfem.MeshLine(), skfem.ElementWedge1)
    assert [area(cross_section(prism, axis, 0.3)) for axis in range(3)] == pytest.approx([1, 1, 1])


@pytest.fixture(scope="module")
def frame():
    """A square with a square hole."""
    mesh = skfem.MeshQuad().refined(3).translated((-0.5, -0.5))
    mesh = mesh.remove_elements(lambda x: np.abs(x).max(axis=0) < 0.25)
    return subdivided(grid(mesh, skfem.ElementQuad1))


def test_a_vortex_around_a_hole_has_a_logarithm_for_its_stream_function(frame):
    x, y = frame.points.T
    (stream,) = stream_functions(frame, (np.array([y, -x]) / (x * x + y * y)).T[None])
    assert np.ptp(stream - np.log(np.hypot(x, y))) < 1e-3


@pytest.mark.parametrize(("power", "wind"), [(0, 0), (2, 0), (2, 30)])
def test_a_source_has_no_stream_function_even_if_it_lies_in_a_hole(frame, power, wind):
    velocity = frame.points / np.hypot(*frame.points.T)[:, None] ** power + [wind, 0]
    assert stream_functions(frame, velocity[None]) is None


def test_a_weak_eddy_beside_an_obstacle_gets_a_streamline(frame):
    x, y = frame.points.T
    stream = np.sign(y) * np.maximum(np.abs(y) - 0.25, 0)
    eddy = 0.004 * np.maximum(1 - np.hypot(x - 0.33, y) / 0.06, 0)
    plain, wake = (stream_levels(frame, s[None], 0 * x[None]) for s in (stream, stream + eddy))
    assert np.setdiff1d(wake, plain) == pytest.approx([eddy.max() / 2])
