"""Pictures of a mesh that a field moves or lifts, and of chosen fields."""

import numpy as np
import pytest
import skfem
from matplotlib.figure import Figure
from skfem.helpers import inner

from replicate import FormProblem, InputError
from replicate.plots.cells import surface
from replicate.plots.choice import chosen
from replicate.plots.deformed import ELEVATION, LIFT
from replicate.plots.solutions import plot_solutions
from replicate.results import Solution
from replicate.store.exports.cells import grid_of


def shapes(mesh, element, *functions):
    basis = skfem.Basis(mesh, element)
    problem = FormProblem(lambda y, v, w: w.mu * inner(y, v), basis, parameter_range=(1, 2))
    return problem, [Solution(1.0, "bent", 0.0, {}, basis.project(f)) for f in functions]


def corners(problem, found, **options):
    """Of the polygons in each panel."""
    figure = Figure(layout="constrained")
    plot_solutions(figure, problem, found, **options)
    panels = [axes for axes in figure.axes if axes.get_title()]
    return [np.concatenate([p.vertices for p in a.collections[0].get_paths()]) for a in panels]


@pytest.fixture(autouse=True)
def few_pieces(monkeypatch):
    monkeypatch.setattr("replicate.plots.cells.PARTS", {1: 8, 2: 8, 3: 4})


def test_a_vector_moves_the_mesh_to_scale():
    element = skfem.ElementVector(skfem.ElementQuad2())
    bent = shapes(skfem.MeshQuad(), element, lambda x: np.array([x[0], x[0] ** 2]))
    x, y = corners(*bent, deform="y")[0].T
    assert (x.min(), x.max()) == pytest.approx((0, 2))
    assert ((y - x**2 / 4).min(), (y - x**2 / 4).max()) == pytest.approx((0, 1))


def test_a_scalar_lifts_all_solutions_by_one_factor():
    levels = (lambda x, level=level: level + 0 * x[0] for level in (0.0, 3.0, -6.0))
    flat, up, down = corners(*shapes(skfem.MeshTri(), skfem.ElementTriP1(), *levels), deform="y")
    full = LIFT * np.cos(ELEVATION)
    assert up.max(axis=0) - flat.max(axis=0) == pytest.approx([0, full / 2])
    assert down.max(axis=0) - flat.max(axis=0) == pytest.approx([0, -full])


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshTet().refined(), skfem.ElementTetP1()),
        (skfem.MeshTet(), skfem.ElementTetP2()),
        (skfem.MeshHex().refined(), skfem.ElementHex1()),
        (skfem.MeshHex().refined(), skfem.ElementHex2()),
        (skfem.MeshTri() * skfem.MeshLine(np.linspace(0, 1, 3)), skfem.ElementWedge1()),
    ],
)
def test_the_surface_of_the_unit_cube_has_area_six(mesh, element):
    pieces = surface(grid_of(shapes(mesh, element)[0].geometry()))
    a, b, c = pieces.points[pieces.simplices].swapaxes(0, 1)
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(6)


def test_a_solid_is_moved_by_a_vector_and_not_by_a_scalar():
    element = skfem.ElementVector(skfem.ElementHex1())
    rest, doubled = corners(
        *shapes(skfem.MeshHex(), element, lambda x: 0 * x, lambda x: 1 * x), deform="y"
    )
    assert np.ptp(doubled, axis=0) == pytest.approx(2 * np.ptp(rest, axis=0))
    with pytest.raises(InputError, match="only a vector can deform a solid"):
        corners(*shapes(skfem.MeshHex(), skfem.ElementHex1(), lambda x: x[0]), deform="y")


def test_a_field_that_cannot_deform_is_refused():
    element = skfem.ElementVector(skfem.ElementTriP1(), 3)
    problem, found = shapes(skfem.MeshTri(), element, lambda x: x[[0, 1, 1]])
    with pytest.raises(InputError, match="'y' cannot deform"):
        corners(problem, found, deform="y")
    with pytest.raises(InputError, match=r"no field 'w' to draw\. Choose y_field"):
        corners(problem, found, deform="w")


def test_fields_are_chosen_by_name_or_derived():
    fields = {"a": (("node", "component"), np.array([[3, 4], [0, 1]])), "b": (("cell",), [2])}
    assert list(chosen(fields, ["b", "a"])) == ["b", "a"]
    dims, values = chosen(fields, {"speed": lambda f: np.hypot(*f["a"].T)})["speed"]
    assert (dims, values.tolist()) == (("node",), [5, 1])
    with pytest.raises(InputError, match="function of a dict with a, b"):
        chosen(fields, {"speed": lambda f: f["c"]})
    with pytest.raises(InputError, match="shape"):
        chosen(fields, {"speed": lambda f: 1.0})
