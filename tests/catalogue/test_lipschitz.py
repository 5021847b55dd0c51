"""The constants of the built-in problems, against what can be measured."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from replicate import load_problem
from replicate.catalogue.channels import coanda
from replicate.catalogue.scalar import Bratu, ChafeeInfante
from replicate.rom.certify.lipschitz import check_given
from tests.meshes import quadrilaterals, turned, with_lines, write_gmsh

LEFT, RIGHT, BOTTOM, TOP = [(0, 0), (0, 1)], [(2, 0), (2, 1)], [(0, 0), (2, 0)], [(0, 1), (2, 1)]


@pytest.mark.parametrize("kind", [Bratu, ChafeeInfante])
@pytest.mark.parametrize("mu", [-40.0, 2.0])
def test_a_scalar_problem_passes_the_check_of_a_user_for_either_sign_of_mu(kind, mu):
    problem = kind(20)
    problem.lipschitz = problem.lipschitz  # Now it counts as a user's.
    u = np.sin(np.pi * problem.x[1:-1] / problem.length)
    check_given(problem, u, mu, 0.5)
    assert problem.lipschitz(u, mu, 0.5) > 0


@pytest.mark.parametrize(
    "groups",
    [
        {"inlet": [LEFT], "outlet": [RIGHT], "wall": [TOP, BOTTOM]},
        {"inlet": [LEFT], "outlet": [RIGHT], "slip": [BOTTOM], "wall": [TOP]},
        {"inlet": [LEFT], "outlet": [RIGHT, TOP], "wall": [BOTTOM]},
    ],
)
def test_a_flow_has_a_proved_constant_above_its_fastest_change(tmp_path, groups):
    duct = with_lines(quadrilaterals(np.linspace(0, 2, 7), np.linspace(0, 1, 5)), **groups)
    flow = load_problem("flow", mesh=write_gmsh(turned(duct, 25)[0], tmp_path / "a.msh"))
    to_state = np.linalg.inv(np.linalg.cholesky(flow.product.toarray())).T
    still = flow.jacobian(np.zeros(flow.size), 1.0)
    direction = np.ones(flow.size) / np.sqrt(flow.size)
    for _ in range(10):
        change = (flow.jacobian(to_state @ direction, 1.0) - still).toarray()
        _, rates, right = np.linalg.svd(to_state.T @ change @ to_state)
        direction = right[0]
    assert rates[0] <= flow.proved_lipschitz <= 10 * rates[0]
    assert flow.lipschitz(direction, 1.0, 1.0) >= flow.proved_lipschitz


def test_the_constant_of_the_paper_is_above_the_proved_one_on_the_channel():
    """So the shipped proof, which rests on the paper's constant, holds."""
    flow = coanda(engine="skfem")
    assert flow.proved_lipschitz < 8**0.5 * flow.rho_squared


def test_no_state_beats_the_slope_of_a_probe(channel):
    zero = channel.outputs(np.zeros(channel.size), 1.0)
    changes = [channel.outputs(unit, 1.0) for unit in np.eye(channel.size)]
    for name, slope in channel.probe_slopes.items():
        row = np.array([change[name] - zero[name] for change in changes])
        exact = np.sqrt(row @ spsolve(channel.product.tocsc(), row))
        assert exact <= slope <= 20 * exact
