"""The picture of coexisting solutions: what its panels hold."""

from pathlib import Path

import numpy as np
import pytest
import skfem
from matplotlib.collections import LineCollection
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from skfem.helpers import dot, grad

from replicate import InputError, Problem, load_problem
from replicate.fem.form_problem import FormProblem
from replicate.plots.files import picture_path
from replicate.plots.solutions import draw_solutions, plot_solutions, solutions_picture
from replicate.plots.views import Curves, views
from replicate.results import Prediction, Solution

FLOWS = Path(__file__).parents[1] / "mesh" / "flows"


class Plain(Problem):
    size, parameter_range = 6, (0.0, 1.0)

    def residual(self, u, mu):
        return u


def solutions(*states, **more):
    return [Solution(0.5, f"branch-{k}", 0.0, {}, u, **more) for k, u in enumerate(states)]


def panels(problem, found):
    plot_solutions(figure := Figure(layout="constrained"), problem, found)
    return [axes for axes in figure.axes if axes.get_title()]


def drawn(axes, kind):
    return [artist for artist in axes.collections if isinstance(artist, kind)]


def streamlines(axes):
    (lines,) = (c for c in drawn(axes, ContourSet) if not c.filled)
    return [line for level in lines.allsegs for line in level if len(line)]


def stokes(mesh, **options):
    flow = load_problem("flow", mesh=FLOWS / mesh, engine="skfem", **options)
    (axes,) = panels(flow, solutions(flow.lifting))
    return flow, axes


def scalar_problem(mesh, element, *functions):
    basis = skfem.Basis(mesh, element)
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) + u * v - w["mu"] * v, basis, parameter_range=(0, 1)
    )
    return problem, solutions(*(function(*basis.doflocs) for function in functions))


def test_a_ducts_streamlines_share_out_poiseuilles_flux_and_point_downstream():
    flow, axes = stokes("duct.msh")
    heights = np.array([line[:, 1].mean() for line in streamlines(axes)])
    y = heights / flow.mesh.points[:, 1].max()
    assert 3 * y**2 - 2 * y**3 == pytest.approx((np.arange(8) + 0.5) / 8, abs=1e-3)
    assert pytest.approx(1) == drawn(axes, Quiver)[0].U
    assert drawn(axes, ContourSet)[0].levels[[0, -1]] == pytest.approx([0, 1], abs=1e-3)


def test_a_plate_is_drawn_and_no_streamline_crosses_it():
    _, axes = stokes("baffle.msh")
    outline = np.concatenate(drawn(axes, LineCollection)[0].get_segments())
    plate = outline[np.isclose(outline[:, 0], 1) & (np.abs(outline[:, 1] - 0.5) < 0.49), 1]
    assert np.ptp(plate) > 0.5
    passing = [line[np.abs(line[:, 0] - 1).argmin(), 1] for line in streamlines(axes)]
    assert len(passing) >= 8
    assert not [y for y in passing if plate.min() < y < plate.max()]


def test_the_streamlines_of_a_cavity_are_closed():
    _, axes = stokes("cavity.msh", moving={"lid": (1, 0)})
    assert len(lines := streamlines(axes)) >= 5
    assert all(np.allclose(line[0], line[-1]) for line in lines)


def test_a_duct_is_drawn_at_its_true_width(channel):
    from replicate.catalogue.width import VariableWidth

    flow = VariableWidth(channel.mesh, "skfem")
    (axes,) = panels(flow, solutions(np.zeros(flow.size), parameters={"mu": 1.0, "width": 1.5}))
    outline = np.concatenate(drawn(axes, LineCollection)[0].get_segments())
    assert np.ptp(outline[outline[:, 0] < 1, 1]) == pytest.approx(1.5)
    assert "width = 1.5" in axes.figure.figure.get_suptitle()


def test_sixteen_curves_have_a_panel_each_and_one_scale():
    found = solutions(*(k * np.arange(6.0) for k in range(16)))
    shown = panels(Plain(), found)
    assert [axes.get_title() for axes in shown] == [one.branch for one in found]
    assert [axes.lines[0].get_ydata().tolist() for axes in shown] == [s.u.tolist() for s in found]
    ((low, high),) = {axes.get_ylim() for axes in shown}
    assert low < 0 < 75 < high


def test_a_quadratic_element_is_drawn_as_a_parabola():
    (axes,) = panels(*scalar_problem(skfem.MeshLine(), skfem.ElementLineP2(), np.square))
    x, y = axes.lines[0].get_data()
    assert len(x) > 100
    assert (np.diff(x) > 0).all()
    assert y == pytest.approx(x * x)


def test_maps_of_both_signs_share_colours_that_are_white_at_zero():
    mesh, element = skfem.MeshQuad().refined(1), skfem.ElementQuad1()
    shown = panels(*scalar_problem(mesh, element, lambda x, y: 3 * x, lambda x, y: -y))
    (scale,) = {drawn(axes, ContourSet)[0].get_clim() for axes in shown}
    assert scale == pytest.approx((-3, 3))


def test_a_cut_avoids_the_planes_on_which_two_solutions_agree():
    def odd(x, y, z):
        return (x - 0.5) * (y - 0.5) * (z - 0.5)

    mesh, element = skfem.MeshHex(), skfem.ElementHex1()
    problem, found = scalar_problem(mesh, element, odd, lambda *x: -odd(*x))
    (view,) = views(problem.geometry(), [problem.fields(one.u) for one in found])
    assert view.plane == "z = 0.1667"
    assert view.values[0] == pytest.approx(odd(*view.points.T, 1 / 6), abs=1e-4)


def test_an_array_on_two_axes_is_a_map_in_either_order():
    x, y = np.linspace(0, 2, 5), np.linspace(0, 1, 7)
    geometry = {"x": (("x",), x), "y": (("y",), y)}
    u = x[:, None] + 10 * y
    for view in views(geometry, [{"a": (("x", "y"), u), "b": (("y", "x"), u.T)}]):
        assert view.axes == ("x", "y")
        assert view.values[0] == pytest.approx(view.points @ [1, 10])


def test_every_kind_of_field_is_drawn_and_what_fits_no_geometry_goes_against_its_index():
    x = np.array([0.0, 1.0, 0.0, 1.0, 0.4])
    y = np.array([0.0, 0.0, 1.0, 1.0, 0.5])
    cells = np.array([[0, 1, 4], [1, 3, 4], [3, 2, 4], [2, 0, 4]])
    fields = {
        "wave": (("node",), x + 1j * y),
        "gap": (("node",), np.where(x + y == 0, np.nan, x)),
        "spread": (("node", "component"), np.column_stack([x, y])),
        "flat": (("cell",), np.arange(4)),
        "weights": (("mode",), np.ones(3)),
        "period": ((), np.array(2.0)),
    }
    problem = Plain()
    problem.fields = lambda u: fields
    problem.geometry = lambda: {
        "x": (("node",), x),
        "y": (("node",), y),
        "cells": (("c", "k"), cells),
    }
    shown = views(problem.geometry(), [fields])
    assert [view.name for view in shown] == ["Re wave", "Im wave", *list(fields)[1:]]
    assert [view.name for view in shown if isinstance(view, Curves)] == ["weights", "period"]
    assert len(drawn(panels(problem, solutions(x))[3], Quiver)[0].U) > 50


def test_a_users_names_are_plain_text_and_a_picture_is_the_same_each_time(tmp_path):
    problem, name = Plain(), r"$\nonsense{$"
    problem.name, problem.blocks = f"{name} problem", {f"{name} u": slice(0, 6)}
    found = [Prediction(2.0, f"{name} branch", {}, True, u=np.arange(6.0))]
    draw_solutions(problem, found, path := tmp_path / "picture.SVG")
    for words in ("problem, μ = 2, reduced model", "(extrapolated)", "branch", f"{name} u"):
        assert words in path.read_text()
    assert path.read_bytes() == solutions_picture(problem, found, "svg")


def test_nothing_to_draw_is_refused():
    with pytest.raises(InputError, match="no solution of Plain"):
        solutions_picture(Plain(), [])
    with pytest.raises(InputError, match="states=True"):
        solutions_picture(Plain(), [Prediction(1.0, "only", {}, False)])


def test_pictures_at_different_values_get_different_names(tmp_path):
    tags = ("mu0.5", "mu-0.5", "mu1e+20", "mu1e-20", "../mu")
    paths = {picture_path(tmp_path, "long" * 50, "png", tag) for tag in tags}
    assert len(paths) == len(tags)
    assert {path.parent for path in paths} == {tmp_path}
