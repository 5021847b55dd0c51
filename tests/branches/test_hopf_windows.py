"""A pair of eigenvalues or of multipliers that is unstable only in a narrow window."""

import numpy as np
import pytest

from replicate.runs.plans import diagrams
from replicate.runs.records import standalone_models
from tests.orbits.oscillators import Evolution, circle, special, spiral, studied

RANGE = (-0.2, 1.0)


def window(centre, half_width, sign=1):
    """Beside the mode that crosses, another stays just short of the axis, and hides it."""

    def rate(u, mu):
        growth = sign * (half_width**2 - (mu - centre) ** 2)
        return [*spiral(u[0], u[1], growth), *spiral(u[2], u[3], -1e-4, 2.0)]

    return Evolution(rate, [0, 0, 0, 0], RANGE)


def drawn_points(study):
    (run,) = study.store.runs(kind="diagram")
    points = study.store.solves(run=run.id, branch="branch-0")
    return sorted(points, key=lambda point: point.mu)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("centre", "half_width"), [(0.43, 0.03), (0.61, 1e-3), (0.98, 3e-3)])
def test_both_hopf_points_are_found_with_a_point_between_them(centre, half_width, sign):
    study, notes = studied(window(centre, half_width, sign))
    ends = [centre - half_width, centre + half_width]
    assert [point.mu for point in study.diagram()] == pytest.approx(ends, abs=1e-8)
    points = drawn_points(study)
    within = {point.unstable for point in points if abs(point.mu - centre) < 0.99 * half_width}
    assert within == {2 if sign > 0 else 0}
    assert "Warning" not in notes.text


@pytest.mark.parametrize("peak", [0.0, -1e-6])
def test_a_pair_that_at_most_touches_the_axis_gives_no_hopf_point(peak):
    def rate(u, mu):
        return spiral(u[0], u[1], peak - (mu - 0.43) ** 2)

    study, _ = studied(Evolution(rate, [0, 0], RANGE))
    assert list(study.diagram()) == []


def test_added_points_are_numbered_in_order_across_the_steps_of_a_run(monkeypatch):
    monkeypatch.setattr(diagrams, "ARCS", 3)
    study, _ = studied(window(0.23, 1e-3))
    study.diagram()
    points = drawn_points(study)
    assert [point.iteration for point in points] == list(range(len(points)))


def with_idle_unknowns(centre, half_width, idle):
    """With hundreds of them, only a few of a model's training roots are examined."""
    decay = np.linspace(1, 3, 1 + idle)

    def rate(u, mu):
        growth = half_width**2 - (mu - centre) ** 2
        return [*spiral(u[0], u[1], growth), *(decay * (1 + mu - u[2:]))]

    study, _ = studied(Evolution(rate, np.zeros(3 + idle), RANGE))
    return study


def assert_right_or_unknown(study, centre, half_width):
    values = np.linspace(*RANGE, 601)[1:-1]
    unstable = study.model().predict({"mu": values})["unstable"].values[:, 0]
    known = ~np.isnan(unstable)
    assert np.array_equal(unstable[known], 2 * (abs(values - centre) < half_width)[known])
    assert known.mean() > 0.75


@pytest.mark.long
@pytest.mark.parametrize("idle", [0, 320])
@pytest.mark.parametrize(("centre", "half_width"), [(0.7, 0.08), (0.075, 4e-3)])
def test_a_model_does_not_call_the_window_stable(centre, half_width, idle):
    study = with_idle_unknowns(centre, half_width, idle)
    study.reduce()
    assert_right_or_unknown(study, centre, half_width)


@pytest.mark.long
@pytest.mark.parametrize(("centre", "half_width"), [(0.7, 0.08), (0.69, 0.011), (0.075, 4e-3)])
def test_nor_does_a_model_that_takes_its_counts_from_a_diagram(centre, half_width, monkeypatch):
    monkeypatch.setattr(standalone_models, "QUICK", 0)
    study = with_idle_unknowns(centre, half_width, 320)
    study.diagram()
    study.reduce()
    assert_right_or_unknown(study, centre, half_width)


@pytest.mark.long
@pytest.mark.parametrize("steepness", [1, 30])
@pytest.mark.parametrize(("centre", "half_width"), [(0.61, 0.03), (0.43, 2e-3)])
def test_both_torus_points_are_found(centre, half_width, steepness):
    def rate(u, mu):
        growth = steepness * (half_width**2 - (u[0] ** 2 + u[1] ** 2 - centre) ** 2)
        return [*circle(u, mu), *spiral(u[2], u[3], growth, 0.37), -1e-3 * u[4]]

    study, _ = studied(Evolution(rate, np.zeros(5), RANGE))
    ends = [centre - half_width, centre + half_width]
    assert special(study) == [("torus", pytest.approx(mu, abs=1e-5)) for mu in ends]
