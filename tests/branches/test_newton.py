import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from replicate.branches.newton.damped import damped_newton
from replicate.branches.newton.method import NewtonSettings, deflation_factor, newton
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.scaled import ScaledSystem, Units
from replicate.branches.units import full_system
from tests.branches.systems import Algebraic

SETTINGS = NewtonSettings()


def test_deflation_finds_a_new_root_from_the_same_guess():
    system, roots = full_system(Algebraic(lambda u, mu: (u - 1) * (u + 2))), []
    for _ in range(2):
        roots.append(newton(system, 1.0, np.array([0.5]), SETTINGS, roots))
    assert [root.u[0] for root in roots] == pytest.approx([1, -2])
    assert all(root.converged for root in roots)
    assert not newton(system, 1.0, np.array([0.5]), SETTINGS, roots).converged


@given(st.integers(0, 1000), st.sampled_from([1.0, 2.0, 3.0]), st.floats(0.1, 2))
def test_the_scaled_step_is_newtons_step_for_the_deflated_residual(seed, power, shift):
    problem = Algebraic(lambda u, mu: u**3 + 4 * u + np.roll(u, 1) - mu, size=3)
    u, *known = np.random.default_rng(seed).standard_normal((3, 3))

    def deflated(y, mu):
        factors = [((y - root) @ (y - root)) ** (-power / 2) + shift for root in known]
        return np.prod(factors) * problem.residual(y, mu)

    def step(equations):
        return np.linalg.solve(equations.jacobian(u, 1.0), -equations.residual(u, 1.0))

    roots, settings = [Solve(1.0, root) for root in known], NewtonSettings(power=power, shift=shift)
    theta = deflation_factor(full_system(problem), u, step(problem), roots, settings)
    np.testing.assert_allclose(theta * step(problem), step(Algebraic(deflated, 3)), rtol=1e-7)


@pytest.mark.parametrize(
    ("function", "guess", "failure"),
    [
        (lambda u, mu: u**2 + 1, 0.0, "singular Jacobian"),
        (lambda u, mu: u**2 + 1, 0.3, "stalled"),
        (lambda u, mu: np.log(u), 9.0, "NaN"),
    ],
)
def test_a_failure_says_why(function, guess, failure):
    solve = newton(full_system(Algebraic(function)), 1.0, np.array([guess]), SETTINGS)
    assert (solve.converged, solve.failure) == (False, failure)


@pytest.mark.parametrize("units", [1e-14, 1e12])
def test_the_units_of_the_residual_do_not_decide_the_root(units):
    system = full_system(Algebraic(lambda u, mu: units * (u**2 - 2)))
    solve = newton(system, 1.0, np.array([3.0]), SETTINGS)
    assert solve.converged
    assert solve.u[0] == pytest.approx(np.sqrt(2), abs=1e-7)


@pytest.mark.parametrize("far", [1e9, 1e13])
@pytest.mark.parametrize("unit", [1e-30, 1.0])
def test_short_steps_beside_a_huge_state_make_no_root_of_a_steep_wall(far, unit):
    def solved(second_equation):
        problem = Algebraic(lambda u, mu: [u[0] - 2 * far, unit * second_equation(u[1] - far)], 2)
        system = ScaledSystem(problem, (0.5, 2.0), Units(1.0))
        return damped_newton(system, 1.0, np.full(2, far + 50))

    assert solved(lambda x: np.exp(x) + 1).failure == "diverged"
    assert solved(lambda x: x - 0.3).converged
    assert solved(lambda x: (x - 0.3) ** 2).converged
