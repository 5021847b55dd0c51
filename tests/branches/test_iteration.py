"""The one loop of Newton's method: when it stops, and what it then says."""

import numpy as np
import pytest

from replicate.branches.newton.broyden import correct
from replicate.branches.newton.iteration import GivenUp, Limits, Update, iterate, nearby_root
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.units import scaled_system
from tests.branches.systems import Algebraic


def walked(lengths, **limits):
    """The outcome of steps of these lengths along a line. An exception among them is raised."""
    remaining = iter(lengths)

    def update_at(z):
        length = next(remaining)
        if isinstance(length, Exception):
            raise length
        return Update(z + length, length)

    return iterate(update_at, np.zeros(1), np.linalg.norm, Limits(**limits))


@pytest.mark.parametrize(
    ("lengths", "limits", "failure", "end"),
    [
        ([4, 2, 1], {"accuracy": 1}, "", 7),
        ([4, 2, 1], {"accuracy": 0.5, "steps": 3}, "too many iterations", 7),
        ([4, 2, 2], {"patience": 0}, "stalled", 6),
        ([4, 2, 2], {"patience": 0, "noise": 2}, "", 6),
        ([4, 2, 3, 3, 1], {"patience": 2, "accuracy": 1}, "", 13),
        ([4, 2, 3, 3, 3], {"patience": 2}, "stalled", 12),
        ([4, 3.75, 1], {"patience": 0, "accuracy": 1}, "", 8.75),
        ([4, 3.75, 1], {"patience": 0, "accuracy": 1, "progress": 0.8}, "stalled", 4),
        ([4, 3, 2], {"patience": 0, "noise": 2, "steps": 3}, "", 7),
        ([0, 0, 0], {"steps": 3}, "too many iterations", 0),
        ([4, 2, 1], {"reach": 5}, "diverged", 4),
        ([4, np.nan], {"patience": 0, "noise": np.inf, "accuracy": 1}, "stalled", 4),
        ([4, np.linalg.LinAlgError()], {}, "singular Jacobian", 4),
        ([4, GivenUp("a reason")], {}, "a reason", 4),
    ],
)
def test_an_iteration_stops_at_its_limits_on_the_last_sound_iterate(lengths, limits, failure, end):
    outcome = walked(lengths, **limits)
    assert (outcome.failure, outcome.z[0]) == (failure, end)


def test_whole_steps_give_a_root_with_its_last_jacobian_or_nothing():
    def root_of_square_minus(value):
        def step_at(z):
            return -(z**2 - value) / (2 * z), 2 * z[0]

        limits = Limits(accuracy=1e-10, patience=0)
        return nearby_root(step_at, np.array([1.5]), np.linalg.norm, limits)

    z, jacobian = root_of_square_minus(2)
    assert z[0] == pytest.approx(2**0.5, rel=1e-15)
    assert jacobian == pytest.approx(8**0.5, rel=1e-9)
    assert root_of_square_minus(-2) is None


def test_the_corrector_passes_a_fold_with_the_factors_of_an_earlier_point():
    circle = Algebraic(lambda u, mu: u**2 + mu**2 - 1, parameter_range=(0.0, 2.0), start=1.0)
    system = scaled_system(circle)
    before = Linearisation(system, np.array([np.sin(0.05)]), np.cos(0.05))
    jacobians = system.work
    beyond = correct(before, np.array([-0.05, 1.005]), np.array([1.0, 0.0]), reach=0.1)
    assert beyond.converged
    assert (beyond.u[0], beyond.mu) == pytest.approx((-0.05, (1 - 0.05**2) ** 0.5), abs=1e-10)
    assert system.work == jacobians
