"""Periods, ranges and special points, against exact values, SciPy's integrators and AUTO-07p."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from replicate import load_problem
from tests.orbits.oscillators import (
    CASES,
    Evolution,
    case,
    miss_after_a_period,
    special,
    spiral,
    studied,
)


def hopf_points(study):
    return [(p.mu, p.criticality) for p in study.diagram() if p.kind == "hopf"]


def test_bautins_orbits_fold_and_have_their_exact_periods_and_multipliers():
    study, notes = studied(case("Bautin"))
    assert hopf_points(study) == [(pytest.approx(0, abs=1e-9), "subcritical")]
    assert special(study) == [("cycle-fold", pytest.approx(-0.25, abs=1e-8))]
    for mu in (-0.16, -0.24999, -1e-5):
        squares = (1 + np.array([-1, 1]) * np.sqrt(1 + 4 * mu)) / 2
        for orbit, square, unstable in zip(study.orbits(mu), squares, (1, 0), strict=True):
            period = 2 * np.pi / (1 + square / 2)
            multiplier = np.exp(2 * period * square * (1 - 2 * square))
            assert (orbit.mu, orbit.branch, orbit.unstable) == (mu, "cycle-0", unstable)
            assert orbit.period == pytest.approx(period, rel=1e-7)
            assert orbit.multipliers == pytest.approx([1, multiplier], rel=1e-5)
            assert (orbit.minimum["x"], orbit.maximum["x"]) == pytest.approx(
                np.array([-1, 1]) * square**0.5
            )
            assert orbit.mean["x"] == pytest.approx(0, abs=1e-7)
            assert np.hypot(*orbit.u.T) == pytest.approx(square**0.5)
            assert (orbit.times[0], orbit.times[-1]) == pytest.approx((0, orbit.period))
    assert [len(study.orbits(mu)) for mu in (-0.3, -0.25, 0.0, 0.4)] == [0, 1, 1, 1]
    assert "Warning" not in notes.text


def test_roesslers_orbit_doubles_its_period():
    study, _ = studied(case("Roessler"))
    assert special(study) == [("period-doubling", pytest.approx(0.334857, abs=1e-6))]
    (stable,), (unstable,) = study.orbits(0.3), study.orbits(0.35)
    assert (stable.period, stable.unstable) == (pytest.approx(6.174638, abs=1e-6), 0)
    assert (unstable.unstable, unstable.multipliers[1].real < -1) == (1, True)
    assert max(miss_after_a_period(study.problem, orbit) for orbit in (stable, unstable)) < 1e-6


@pytest.mark.long
def test_a_canard_is_passed_without_a_false_special_point():
    study, notes = studied(case("Relaxation"))
    assert special(study) == []
    (orbit,) = study.orbits(0.5)
    assert (orbit.period, orbit.maximum["x"]) == pytest.approx((2.109200, 2.029062), abs=3e-6)
    assert miss_after_a_period(study.problem, orbit, "Radau") < 1e-5
    assert {one.unstable for one in study.store.orbits() if not one.kind} == {0}
    assert "Warning" not in notes.text


@pytest.mark.long
def test_the_tubular_reactor_has_its_period_and_its_range():
    """Beyond this interval the branch only nears a homoclinic orbit, which takes a minute more."""
    ends = [pytest.approx(mu, abs=1e-6) for mu in (0.165039, 0.181422)]
    assert hopf_points(studied(case("tubular"))[0]) == [(mu, "supercritical") for mu in ends]
    study, notes = studied(case("tubular"), interval=(0.1, 0.1725))
    (orbit,) = study.orbits(0.17)
    found = orbit.period, orbit.minimum["outlet"], orbit.maximum["outlet"]
    assert found == pytest.approx((5.773624, 1.107548, 1.212568), rel=1e-6)
    assert orbit.unstable == 0
    assert [kind for kind, _ in special(study)] == ["cycle-fold"] * 2
    assert [orbit.unstable for orbit in study.orbits(0.1719)] == [0, 1, 0]
    assert "Warning" not in notes.text


@pytest.mark.long
def test_the_demo_abc_has_autos_folds_and_periods():
    """The values are AUTO's, from benchmarks/auto_peer.py."""
    study, _ = studied(load_problem(f"{CASES}/reactor.py:Reactor"))
    folds = [0.2119033, 0.2136974, 0.2249621]
    assert special(study) == [("cycle-fold", pytest.approx(mu, abs=1e-7)) for mu in folds]
    orbits = study.orbits(0.25)
    assert [(orbit.branch, orbit.unstable) for orbit in orbits] == [("cycle-0", 0), ("cycle-1", 1)]
    assert [orbit.period for orbit in orbits] == pytest.approx([6.534965, 7.927152], rel=1e-6)
    assert max(miss_after_a_period(study.problem, orbit) for orbit in orbits) < 1e-5


def test_the_demo_pp2_ends_where_its_period_grows_without_bound():
    study, notes = studied(case("PredatorAndPrey"))
    assert special(study) == []
    assert "the period grows without bound near mu = 0.70807" in notes.text
    assert "Warning" not in notes.text
    (orbit,) = study.orbits(0.7)
    assert orbit.period == pytest.approx(17.129891, rel=1e-6)  # By AUTO.
    assert miss_after_a_period(study.problem, orbit) < 1e-6
    assert study.orbits(0.71) == []


@settings(max_examples=4)
@given(st.integers(0, 10**6))
def test_a_normal_form_is_found_in_any_variables_and_units(seed):
    """r' = r (m + c r² - r⁴) and z' = -z, behind a bend, a mixing, an offset and units."""
    random = np.random.default_rng(seed)
    cubic = random.choice([-1, 1]) * random.uniform(0.5, 1.0)
    turn, shear, bend = random.uniform(0.5, 3), random.uniform(0, 1), random.uniform(-1, 1)
    mixing = np.eye(3) + random.uniform(-0.3, 0.3, (3, 3))
    units, offset = 10 ** random.uniform(-5, 5, 3), random.uniform(-3, 3, 3)
    second, per_mu, onset = (
        10 ** random.uniform(-4, 4),
        10 ** random.uniform(-4, 4),
        random.normal(),
    )

    def rate(u, mu):
        x, y, bent = np.linalg.solve(mixing, u / units - offset)
        square = x * x + y * y
        dx, dy = spiral(
            x, y, mu / per_mu - onset + cubic * square - square**2, turn + shear * square
        )
        return units * (mixing @ [dx, dy, bend * (x * x + 2 * x * dx) - bent]) / second

    interval = per_mu * (onset - 0.4), per_mu * (onset + 0.5)
    study, notes = studied(Evolution(rate, units * (offset + 0.01), interval))
    near = 1e-7 * per_mu
    kind = "subcritical" if cubic > 0 else "supercritical"
    assert hopf_points(study) == [(pytest.approx(per_mu * onset, abs=near), kind)]
    fold = "cycle-fold", pytest.approx(per_mu * (onset - cubic**2 / 4), abs=near)
    assert special(study) == [fold] * int(cubic > 0)
    (orbit,) = study.orbits(per_mu * (onset + 0.3))
    square = (cubic + np.sqrt(cubic**2 + 1.2)) / 2
    period = 2 * np.pi / (turn + shear * square)
    assert orbit.period == pytest.approx(second * period, rel=1e-6)
    exponents = np.sort([-1, 2 * square * (cubic - 2 * square)])[::-1]
    assert orbit.multipliers[1:] == pytest.approx(np.exp(period * exponents), abs=1e-5)
    angles = np.linspace(0, 2 * np.pi, 20001)
    x, y = np.sqrt(square) * np.array([np.cos(angles), np.sin(angles)])
    exact = units[:, None] * (mixing @ [x, y, bend * x * x] + offset[:, None])
    for name, values in zip("xyz", exact, strict=True):
        found = orbit.minimum[name], orbit.maximum[name], orbit.mean[name]
        wanted = values.min(), values.max(), values[1:].mean()
        assert found == pytest.approx(wanted, abs=1e-5 * np.ptp(values))
    assert miss_after_a_period(study.problem, orbit) < 1e-5
    assert "Warning" not in notes.text
