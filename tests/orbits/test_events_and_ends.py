"""What happens along a branch of orbits, where it ends, and what is left unknown."""

import numpy as np
import pytest

from replicate.branches.orbits import cycles, following, onset
from replicate.errors import InputError
from tests.orbits.oscillators import Evolution, case, circle, special, spiral, studied

RANGE = (-0.2, 1.0)


@pytest.fixture(params=["dense", "sweeps"])
def _either_solver(request, monkeypatch):
    if request.param == "sweeps":
        monkeypatch.setattr(cycles, "SMALL", 0)


def square(u):
    return u[0] ** 2 + u[1] ** 2


@pytest.mark.usefixtures("_either_solver")
def test_a_torus_point_is_located():
    def rate(u, mu):
        return [*circle(u, mu), *spiral(u[2], u[3], square(u) - 0.4, 0.3)]

    study, _ = studied(Evolution(rate, [0] * 4, RANGE))
    assert special(study) == [("torus", pytest.approx(0.4, abs=1e-6))]
    (orbit,) = study.orbits(0.5)
    pair = np.exp(2 * np.pi * (0.1 + np.array([0.3j, -0.3j])))
    assert (orbit.unstable, orbit.multipliers[1:3]) == (2, pytest.approx(pair, rel=1e-5))


@pytest.mark.usefixtures("_either_solver")
def test_two_equal_multipliers_both_count():
    def rate(u, mu):
        return [
            *circle(u, mu),
            *((square(u) - 0.4) * u[2:]),
        ]

    study, notes = studied(Evolution(rate, [0] * 4, RANGE))
    assert [orbit.unstable for mu in (0.3, 0.5) for orbit in study.orbits(mu)] == [0, 2]
    assert special(study) == []
    assert "other orbits branch off at mu = 0.4, and are not followed" in notes.text


def test_a_multiplier_of_1e27_hides_no_other():
    def rate(u, mu):
        x, y, z = u[0] + u[2], u[1] - u[2], u[2] + u[0] / 2
        return np.linalg.solve([[1, 0, 1], [0, 1, -1], [0.5, 0, 1]], [*circle([x, y], mu), 10 * z])

    (orbit,) = studied(Evolution(rate, [0] * 3, (-0.2, 0.3)))[0].orbits(0.2)
    exact = np.exp(2 * np.pi * np.array([0, 10, -0.4]))
    assert (orbit.unstable, orbit.multipliers) == (1, pytest.approx(exact, rel=1e-4))


@pytest.mark.usefixtures("_either_solver")
def test_a_growing_mode_that_is_much_faster_than_the_orbit_is_not_damped_away():
    def rate(u, mu):
        return [*circle(u, mu), *spiral(u[2], u[3], 0.05, 40.3)]

    (orbit,) = studied(Evolution(rate, [0] * 4, (-0.2, 0.1)))[0].orbits(0.1)
    assert orbit.unstable == 2


@pytest.mark.usefixtures("_either_solver")
def test_a_branch_between_two_hopf_points_is_one_branch():
    study, notes = studied(Evolution(lambda u, mu: circle(u, mu * (1 - mu)), [0, 0], (-0.5, 1.5)))
    for mu in (1e-4, 0.5, 1 - 1e-4):
        (orbit,) = study.orbits(mu)
        assert (orbit.branch, orbit.maximum["x"]) == (
            "cycle-0",
            pytest.approx(np.sqrt(mu * (1 - mu))),
        )
    assert "cycle-0" not in notes.text


@pytest.mark.usefixtures("_either_solver")
def test_a_singular_mass_matrix_keeps_its_constraints():
    """w = x y is a constraint, and p is the multiplier that holds v to x."""

    def rate(u, mu):
        x, y, w, v, p = u
        return [*circle([x, y], mu), x * y - w, p, x - v]

    study, _ = studied(Evolution(rate, [0] * 5, RANGE, np.diag([1, 1, 0, 1, 0])))
    (orbit,) = study.orbits(0.25)
    x, y, w, v, p = orbit.u.T
    assert np.array([w, v, p]) == pytest.approx(np.array([x * y, x, -y]), abs=1e-5)
    assert (orbit.unstable, orbit.maximum["z"]) == (0, pytest.approx(0.125))
    assert orbit.multipliers[:2] == pytest.approx([1, np.exp(-np.pi)], abs=1e-5)


def test_an_orbit_that_meets_a_saddle_node_ends_with_a_note():
    """The angle turns at the rate 1 - y, which stops on the circle of radius one."""

    def rate(u, mu):
        return spiral(u[0], u[1], mu - square(u), 1 - u[1])

    study, notes = studied(Evolution(rate, [0, 0], (-0.5, 1.5)))
    (orbit,) = study.orbits(0.99)
    assert orbit.period == pytest.approx(2 * np.pi / np.sqrt(1 - 0.99), rel=1e-6)
    assert "the period grows without bound near mu = 0.99999" in notes.text


def test_a_homoclinic_orbit_ends_the_branch_at_its_exact_value():
    """At mu = 0 the loop H = 0 attracts, so the orbits are the level lines H = mu."""

    def rate(u, mu):
        x, y = u
        energy = y * y / 2 - x * x / 2 + x**3 / 3
        return [y, x - x * x + y * (mu - energy)]

    study, notes = studied(Evolution(rate, [1, 0], (-0.3, 0.1)))
    assert special(study) == []
    assert "the period grows without bound" in notes.text
    assert max(orbit.mu for orbit in study.store.orbits()) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("turn", [1.0, 1.7])
def test_a_double_hopf_point_is_named_and_not_followed(turn):
    def rate(u, mu):
        return [*spiral(*u[:2], mu - u @ u), *spiral(*u[2:], mu - u @ u, turn)]

    study, notes = studied(Evolution(rate, [0] * 4, RANGE))
    assert {point.criticality for point in study.diagram()} == {None}
    assert study.orbits(0.5) == []
    assert "Warning: No orbit is followed" in notes.text
    assert "double Hopf point" in notes.text


def test_a_multiplier_that_stays_on_the_circle_leaves_the_stability_unknown():
    """Each disturbance of z is damped for half a period, and fed for the other half."""

    def rate(u, mu):
        return [*circle(u, mu), (u[0] + min(mu - 0.5, 0) ** 3) * u[2]]

    study, notes = studied(Evolution(rate, [0] * 3, (-0.2, 0.45)), interval=(-0.2, 0.7))
    assert [orbit.unstable for mu in (0.2, 0.6) for orbit in study.orbits(mu)] == [0, None]
    assert "The stability of cycle-0 is unknown" in notes.text
    assert "multipliers that could not be settled" in notes.text
    assert special(study) == []


def test_the_orbits_of_a_linear_centre_grow_without_bound():
    study, notes = studied(Evolution(lambda u, mu: spiral(*u, mu - 0.3), [0, 0], RANGE))
    assert [point.criticality for point in study.diagram(orbits=True)] == [None]
    assert "the amplitude grows without bound near mu = 0.3" in notes.text


def test_a_branch_ends_where_its_orbits_are_not_admissible():
    class Bounded(Evolution):
        def admissible(self, u, mu):
            return bool(u[0] < 0.7)

    study, notes = studied(Bounded(circle, [0, 0], RANGE))
    assert [len(study.orbits(mu)) for mu in (0.48, 0.5)] == [1, 0]
    assert "leave what is admissible" in notes.text


def test_a_branch_that_is_cut_short_gets_a_warning(monkeypatch):
    monkeypatch.setattr(following, "MOST_ORBITS", 5)
    study, notes = studied(case("Bautin"))
    assert study.orbits(0.2) == []
    assert "Warning: On cycle-0, the limit of 5 orbits" in notes.text


def test_a_mesh_in_time_that_cannot_grow_says_how_accurate_it_is(monkeypatch):
    monkeypatch.setattr(onset, "MOST_INTERVALS", 8)
    study, notes = studied(case("Roessler"))
    (orbit,) = study.orbits(0.3)
    assert 1e-5 < orbit.error < 1e-2
    assert orbit.period == pytest.approx(6.174638, rel=orbit.error)
    assert "of its amplitude only" in notes.text


def test_a_problem_whose_factors_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(onset, "LARGEST_FACTORS", 100)
    with pytest.raises(InputError, match="Take a coarser mesh"):
        studied(case("Bautin"))[0].orbits(0.2)


def test_a_small_orbit_is_carried_far_by_its_steady_state():
    def rate(u, mu):
        return 1e-3 * np.array(circle(1e3 * (u - np.array([5 * mu, 1 + mu * mu])), mu))

    (orbit,) = studied(Evolution(rate, [0, 1], (-0.2, 0.3)))[0].orbits(0.25)
    assert orbit.maximum["x"] - orbit.minimum["x"] == pytest.approx(1e-3, rel=1e-5)


@pytest.mark.long
def test_the_slow_canard_of_the_oregonator_is_not_taken_for_a_homoclinic_orbit(monkeypatch):
    def rate(u, f):
        x, y, z = u
        return [
            77.27 * (y + x * (1 - 8.375e-6 * x - y)),
            (f * z - y - x * y) / 77.27,
            0.161 * (x - z),
        ]

    monkeypatch.setattr(following, "MOST_ORBITS", 52)
    study, notes = studied(Evolution(rate, [488, 1, 488], (0.9, 3.0)))
    assert special(study) == []
    assert study.store.orbits()[-1].period > 320
    assert "without bound" not in notes.text


@pytest.mark.parametrize("centre", [0.43, 0.5, 0.58])
def test_two_folds_close_together_are_both_found(centre):
    """In s = r², the orbits have mu = x³ - 3e-4 x with x = s - centre: folds at x = ±0.01."""

    def rate(u, mu):
        x = square(u) - centre
        return spiral(*u, mu - x**3 + 3e-4 * x)

    study, _ = studied(Evolution(rate, [0, 0], (-0.3, 0.1)))
    assert special(study) == [("cycle-fold", pytest.approx(mu, abs=1e-9)) for mu in (-2e-6, 2e-6)]
    assert [orbit.unstable for orbit in study.orbits(1e-6)] == [0, 1, 0]


@pytest.mark.parametrize("centre", [0.43, 0.5, 0.58])
def test_a_narrow_window_of_instability_is_found(centre):
    def rate(u, mu):
        return [*circle(u, mu), *spiral(u[2], u[3], 0.025**2 - (square(u) - centre) ** 2, 0.3)]

    study, _ = studied(Evolution(rate, [0] * 4, RANGE))
    ends = centre - 0.025, centre + 0.025
    assert special(study) == [("torus", pytest.approx(mu, abs=1e-5)) for mu in ends]


@pytest.mark.usefixtures("_either_solver")
def test_lorenzs_unstable_orbit_ends_in_its_homoclinic_explosion_without_a_false_fold():
    def rate(u, r):
        x, y, z = u
        return [10 * (y - x), x * (r - z) - y, x * y - 8 / 3 * z]

    study, notes = studied(Evolution(rate, [5, 5, 10], (5, 30)))
    assert special(study) == []
    assert "the period grows without bound near mu = 13.92" in notes.text
    assert [orbit.unstable for orbit in study.orbits(14.0)] == [1]
