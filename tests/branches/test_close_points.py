"""Branch points that lie close together, or coincide: each is found, or else there is a warning."""

import numpy as np
import pytest

from replicate import Study
from replicate.branches.continuation.curves import has_continuum
from replicate.branches.units import scaled_system
from tests.branches.systems import Algebraic, search_branches

# The function of u and of x = mu - centre. On u = 0, each is singular at x = -a and x = a.
PAIRS = {
    "a loop": lambda u, x, a: u * (u**2 + x**2 - a**2),
    "two parabolas": lambda u, x, a: u * (u**2 - x**2 + a**2),
    "one parabola": lambda u, x, a: u * (u - x**2 + a**2),
}
DEGENERATE = {
    "three lines": lambda u, x: u * (u**2 - x**2),
    "two parabolas that touch": lambda u, x: u**2 - x**4,
    "a parabola on a line": lambda u, x: u * (u - x**2),
    "a triple root": lambda u, x: u * (u**2 - x**3),
    "a quadruple root": lambda u, x: u * (u**2 - x**4),
}
PLAIN = {
    "a pitchfork": lambda u, x: u * (u**2 - x),
    "a steep eigenvalue": lambda u, x: u * (u**2 - np.expm1(20 * x)),
    "a slight imperfection": lambda u, x: u * (u**2 - x) + 1e-7,
    "a near miss": lambda u, x: u * (u**2 - x**2 - 1e-3),
    "a flat fold": lambda u, x: u**4 - x,
}
CENTRES = (0.0, 0.137, -0.23, -0.26)
"""The search starts at -0.236, so its first step has the last two right before it."""


def search(function, centre, *others):
    problem = Algebraic(lambda u, mu: function(u, mu - centre, *others), 1, (-1.0, 1.0))
    return search_branches(scaled_system(problem), 0.0)


def warned_at(found):
    near = [text for text in found.warnings if text.startswith("Near mu = ")]
    return [float(text.split()[3].rstrip(",")) for text in near]


@pytest.mark.parametrize("centre", CENTRES)
@pytest.mark.parametrize("a", [3e-3, 5e-3])
@pytest.mark.parametrize("name", PAIRS)
def test_two_close_crossings_of_one_mode_are_both_located(name, a, centre):
    found = search(PAIRS[name], centre, a)
    on_the_line = sorted(point.mu - centre for point in found.special if not point.root.u.any())
    assert on_the_line == pytest.approx([-a, a], abs=2e-9)


@pytest.mark.parametrize("a", [1e-6, 1e-4, 1e-3])
@pytest.mark.parametrize("name", PAIRS)
def test_closer_crossings_get_a_warning(name, a):
    assert set(warned_at(search(PAIRS[name], 0.14, a))) == {0.14}


@pytest.mark.parametrize("centre", [-0.23, 0.4])
@pytest.mark.parametrize("name", PAIRS)
def test_no_point_is_listed_twice_without_a_warning(name, centre):
    for a in np.geomspace(3e-3, 0.2, 25)[:10]:
        found = search(PAIRS[name], centre, a)
        assert len(found.special) == 2 or warned_at(found)


@pytest.mark.parametrize("centre", CENTRES)
@pytest.mark.parametrize("name", DEGENERATE)
def test_a_degenerate_point_gets_a_warning_with_its_place(name, centre):
    found = search(DEGENERATE[name], centre)
    places = warned_at(found)
    is_continuum = any(map(has_continuum, found.branches))  # That has a warning of its own.
    assert places or (name == "a quadruple root" and is_continuum)
    assert places == pytest.approx([centre] * len(places), abs=0.03)


@pytest.mark.parametrize("centre", CENTRES)
@pytest.mark.parametrize("name", PLAIN)
def test_a_simple_point_gets_no_such_warning(name, centre):
    assert search(PLAIN[name], centre).warnings == []


def rod(u, mu):
    """Its first mode is unstable only within 1e-3 of mu = 0.3."""
    curvature = np.diff(np.pad(u, 1), 2)
    lowest = 2 - 2 * np.cos(np.pi / (len(u) + 1))
    return -curvature + (-lowest + (mu - 0.3) ** 2 - 1e-6) * u + u**3


@pytest.mark.filterwarnings("error")
def test_a_narrower_range_tells_apart_what_the_warning_is_about(tmp_path):
    with pytest.warns(UserWarning, match="Near mu = 0.3, .* A narrower range"):
        Study(Algebraic(rod, 8, (0.0, 1.0)), tmp_path, effort=0).diagram()
    points = Study(Algebraic(rod, 8, (0.29, 0.31)), tmp_path, effort=0).diagram()
    assert [point.mu for point in points] == pytest.approx([0.299, 0.301], abs=1e-9)
