"""The predictor and the step length of continuation, on the unit circle."""

from types import SimpleNamespace

import numpy as np
import pytest

from replicate.branches.continuation.stepping import Bound, Cubic, Stepper
from replicate.branches.systems.interface import InnerProduct


class Euclidean(InnerProduct):
    def weigh(self, v):
        return v


def point(angle):
    z = np.array([np.cos(angle), np.sin(angle)])
    return SimpleNamespace(z=z, tangent=np.array([-z[1], z[0]]))


def arc(start, end):
    return Cubic(Euclidean(), point(start), point(end))


def test_a_cubic_is_accurate_to_fourth_order_and_knows_its_turn():
    long, short = (arc(0, angle).nearest(point(angle / 2).z) for angle in (0.2, 0.1))
    assert long[0] == pytest.approx(0.5)
    assert long[1] / short[1] == pytest.approx(16, rel=0.01)
    assert arc(0, 0.2).turn == pytest.approx(1 - np.cos(0.1))


def test_the_bend_of_the_last_step_makes_a_guess_accurate_to_third_order():
    def miss(length):
        stepper = Stepper(length, sharpest_turn=0.02)
        stepper.took(arc(-length, 0))
        stepper.length = length
        guess = stepper.predict(point(0).z, point(0).tangent, [])
        return np.linalg.norm(guess.z - point(length).z)

    assert miss(0.02) / miss(0.01) == pytest.approx(8, rel=0.01)


@pytest.mark.parametrize("sharpest_turn", [0.02, 0.005])
def test_steps_grow_to_a_fair_share_of_the_allowed_turn_and_never_past_it(sharpest_turn):
    stepper = Stepper(1e-4, sharpest_turn)
    for _ in range(30):
        step = arc(0, stepper.length)
        assert stepper.allows(step)
        stepper.took(step)
    assert step.turn > sharpest_turn / 5
    assert not stepper.allows(arc(0, 3 * stepper.length))


@pytest.mark.parametrize("length", [0.49, 0.7, 2.0])
def test_a_step_lands_exactly_on_the_first_bound_that_it_would_pass_or_nearly_reach(length):
    near = Bound(1, -0.4, outside=-1)
    bounds = [Bound(0, 0.9, outside=1), near, Bound(1, 0.1, outside=1)]
    tangent = np.array([0.6, -0.8])
    guess = Stepper(length, 0.02).predict(np.zeros(2), tangent, bounds)
    assert (guess.bound, guess.z[1]) == (near, -0.4)
    assert guess.z[0] == pytest.approx(0.3)
    assert near.stops(SimpleNamespace(z=guess.z, tangent=tangent))
    assert not near.stops(SimpleNamespace(z=guess.z, tangent=-tangent))


@pytest.mark.parametrize("bend", [-0.1999, -0.2, -0.201])
def test_a_curve_that_grazes_a_bound_takes_an_ordinary_step(bend):
    stepper = Stepper(1.0, 0.02, bend=np.array([0.0, bend]))
    guess = stepper.predict(np.zeros(2), np.array([0.995, 0.1]), [Bound(1, 1e-3, outside=1)])
    assert guess.bound is None
    assert guess.z[0] == pytest.approx(0.995)
