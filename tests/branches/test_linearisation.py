"""Which soft modes of a Jacobian count as its kernel."""

import numpy as np

from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.scaled import ScaledSystem, Units
from tests.branches.systems import Algebraic


def kernel_size(function, u):
    problem = Algebraic(function, size=2)
    system = ScaledSystem(problem, problem.parameter_range, Units(1.0))
    return len(Linearisation(system, np.array(u), 1.0).kernel)


def test_a_symmetry_that_is_slightly_broken_keeps_its_kernel():
    """A circle of roots, with a faint pull towards the diagonal, such as a mesh exerts."""

    def ring(u, mu):
        return (u @ u - mu) * u + 1e-8 * (u[0] - u[1]) * np.array([1.0, -1.0])

    angle = np.pi / 4 + 1e-4
    assert kernel_size(ring, [np.cos(angle), np.sin(angle)]) == 1


def test_a_mode_that_only_seems_soft_beside_a_steep_exponential_is_no_kernel():
    def wall(u, mu):
        return [u[0] - 1.001 * mu + 1e-12 * np.exp(5000 * (u[0] - 1)), u[1] - 1]

    assert kernel_size(wall, [1.0, 1.0]) == 0
