"""Curves in two parameters, each from one exact special point, against their formulas."""

import numpy as np
import pytest

from replicate import Problem
from replicate.branches.two_parameter.bifurcation_curves import (
    CurveStart,
    lies_on_curve,
    trace_curve,
)
from replicate.branches.two_parameter.lines import Segment
from replicate.branches.two_parameter.plane import PLACE, SQUARE, Plane
from replicate.branches.two_parameter.regions import Partition
from tests.plane_problems import Brusselator, Cusp, Quintic, Ring, Takens, Twins


def seed_at(plane, kind, u, point, frequency=0.0, kernel=1):
    place = [axis.share(x) for axis, x in zip(plane.axes, point, strict=True)]
    return CurveStart(kind, kernel, np.r_[u, place, frequency**2], 0)


def traced(problem, *seed, at=None, **more):
    """The plane, the curve, and the two parameters along it."""
    plane = Plane(problem, list(problem.parameters.values())[:2], at or {})
    curve = trace_curve(plane, seed_at(plane, *seed, **more))
    rows = [list(plane.parameters(node.z[PLACE]).values())[:2] for node in curve.nodes]
    return plane, curve, *np.reshape(rows, (-1, 2)).T


def test_a_fold_is_followed_through_its_cusp_in_any_units():
    units = 1e-7, 1e6, 1e5, 1e-12
    start = [0.5 * units[2]], (-0.25 * units[0], 0.75 * units[1])
    _, curve, a, b = traced(Cusp(*units), "fold", *start)
    a, b = a / units[0], b / units[1]
    assert np.abs(27 * a**2 - 4 * b**3).max() < 1e-9
    assert b[[0, -1]] == pytest.approx(1.5)
    assert a[0] * a[-1] < 0
    assert not curve.warnings
    (cusp,) = np.flatnonzero([node.is_cusp for node in curve.nodes])
    assert np.hypot(a[cusp], b[cusp]) < 1e-9


@pytest.mark.parametrize("start", [0.5, -0.43])
@pytest.mark.parametrize("distance", [0.03, 0.01, 0.003])
def test_both_cusps_of_a_small_swallowtail_are_found(distance, start):
    class Swallowtail(Problem):
        size, parameters = 1, {"a": (-1.0, 1.0), "b": (-1.0, 1.0)}

        def residual(self, u, a, b):
            return u**4 - 6 * distance**2 * u**2 + b * u + a

    b = 12 * distance**2 * start - 4 * start**3
    a = 3 * start**4 - 6 * distance**2 * start**2
    _, curve, _, _ = traced(Swallowtail(), "fold", [start], (a, b))
    cusps = sorted(node.z[0] for node in curve.nodes if node.is_cusp)
    assert cusps == pytest.approx([-distance, distance], rel=1e-3)


def test_a_hopf_curve_has_the_brusselators_formula():
    _, curve, b, a = traced(Brusselator(), "hopf", [1.0, 2.0], (2.0, 1.0), 1.0)
    assert np.abs(b - 1 - a**2).max() < 1e-9
    assert np.sqrt([node.z[SQUARE] for node in curve.nodes]) == pytest.approx(a, rel=1e-9)
    assert a[[0, -1]] == pytest.approx([0.5, 2.0])
    assert not curve.warnings


def test_a_double_hopf_point_on_a_ring_of_cells_is_followed():
    class Cells(Brusselator):
        """Three coupled ones. Both waves round the ring are damped by 0.3 in each species."""

        size = 6

        def residual(self, u, b, a):
            cells = u.reshape(2, 3)
            coupling = 0.1 * (3 * cells - cells.sum(axis=1, keepdims=True))
            return (super().residual(cells, b, a) + coupling).ravel()

        def guess(self, b, a):
            return np.repeat([a, b / a], 3)

    frequency = np.sqrt(2.6 - 1.3**2)
    _, curve, b, a = traced(Cells(), "hopf", np.repeat([1, 2.6], 3), (2.6, 1), frequency, kernel=2)
    assert np.abs(b - 1.6 - a**2).max() < 1e-9
    assert (a[0], b[-1], curve.warnings) == (0.5, 5.0, [])


def test_a_hopf_curve_ends_at_its_bogdanov_takens_point():
    _, curve, a, b = traced(Takens(), "hopf", [0.0, 0.0], (0.0, -0.25), 0.5)
    assert np.abs(a).max() < 1e-9
    assert b[[0, -1]] == pytest.approx([-1, 0], abs=1e-9)
    assert curve.nodes[-1].z[SQUARE] == 0
    assert not curve.warnings


@pytest.mark.parametrize(("power", "kind"), [(1, "transcritical"), (2, "pitchfork")])
def test_a_closed_curve_of_branch_points_is_traced_once(power, kind):
    plane, curve, a, b = traced(Ring(power), kind, [0.0, 0.0], (0.5, 0.0), at={"r": 0.5})
    assert np.abs(np.hypot(a, b) - 0.5).max() < 1e-8
    assert not curve.warnings
    assert np.ptp(np.unwrap(np.arctan2(b, a))) == pytest.approx(2 * np.pi)
    x = np.sin(-0.3) * 0.4
    assert lies_on_curve(plane, [curve], seed_at(plane, kind, [x, -0.3 * x], (-0.3, 0.4)))
    assert not lies_on_curve(plane, [curve], seed_at(plane, kind, [x + 0.1, -0.3 * x], (-0.3, 0.4)))


def test_a_fold_that_meets_a_pitchfork_has_no_cusp():
    _, curve, a, b = traced(Quintic(), "fold", [0.5], (-0.0625, 0.5))
    assert np.abs(4 * a + b**2).max() < 1e-9
    assert b.min() < 0.01
    assert b[[0, -1]] == pytest.approx(1.2)
    assert not any(node.is_cusp for node in curve.nodes)


def test_a_double_pitchfork_is_followed():
    _, _, a, b = traced(Twins(), "pitchfork", [0.0, 0.0], (0.25, 0.5), kernel=2)
    assert np.abs(a - b**2).max() < 1e-9
    assert b[[0, -1]] == pytest.approx([-0.8, 0.9])


def test_a_pitchfork_that_unfolds_is_not_drawn_as_a_curve():
    class Imperfect(Problem):
        size, parameters = 1, {"a": (-1.0, 1.0), "b": (-1.0, 1.0)}

        def residual(self, u, a, b):
            return u**3 - a * u - b

    _, curve, _, b = traced(Imperfect(), "pitchfork", [0.0], (0.0, 0.0))
    assert np.abs(b).max() < 1e-5
    assert "come apart" in curve.warnings[0]


def test_a_curve_that_meets_a_nan_says_where_it_ends():
    class Partial(Cusp):
        def residual(self, u, a, b):
            return super().residual(u, a, b) + (np.nan if a > 0.3 else 0.0)

    _, curve, a, _ = traced(Partial(), "fold", [0.5], (-0.25, 0.75))
    (warning,) = curve.warnings
    assert a.max() == pytest.approx(0.3, abs=1e-3)
    assert "ends early, at a = 0.29" in warning


def test_a_count_on_which_lines_disagree_is_unknown():
    partition = Partition([np.array([[0.5, 0.0], [0.5, 1.0]])])
    stretches = [
        Segment((0, 0.2), (0.5, 0.2), 1, 1),
        Segment((0, 0.7), (0.5, 0.7), 3, 1),
        Segment((0.5, 0.2), (1, 0.2), 2, None),
    ]
    regions = sorted(partition.regions(stretches), key=lambda region: region.centre)
    assert [(r.solutions, r.stable) for r in regions] == [(None, None), (2, None)]
