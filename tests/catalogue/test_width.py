import pickle
from dataclasses import replace

import numpy as np
import pytest

from replicate import load_problem
from replicate.catalogue.channels import coanda
from replicate.catalogue.domains import CHANNEL
from replicate.catalogue.flow import Flow
from replicate.catalogue.width import VariableWidth
from replicate.errors import InputError


@pytest.fixture(scope="module")
def family():
    return VariableWidth(CHANNEL.mesh(6, 3, 10))


def assert_same_equations(family, width, flow):
    u, mu = family.lifting + np.random.default_rng(0).standard_normal(family.size), 0.77
    pairs = [
        (family.residual(u, mu, width), flow.residual(u, mu)),
        (family.jacobian(u, mu, width), flow.jacobian(u, mu)),
        (family.mass_at(mu, width), flow.mass),
    ]
    for ours, theirs in pairs:
        assert abs(ours - theirs).max() <= 1e-13 * abs(theirs).max()
    assert family.outputs(u, mu, width) == pytest.approx(flow.outputs(u, mu), rel=1e-12)


def test_at_the_default_width_it_is_coanda(family):
    assert family.parameter_defaults == {"width": 2.5}
    assert_same_equations(family, 2.5, coanda(family.mesh))


@pytest.mark.parametrize("width", [0.4, 1.5, 3.3, 7.0])
def test_at_another_width_it_is_the_flow_on_the_stretched_mesh(family, width):
    mesh = family.stretched(width)
    inlet = mesh.nodes[mesh.boundary_nodes("inlet"), 1]
    assert (inlet.min(), inlet.max()) == pytest.approx((3.75 - width / 2, 3.75 + width / 2))
    assert_same_equations(family, width, Flow(mesh, 31.25, (0.5, 2.0), family.observables))


@pytest.mark.parametrize(("width", "stretch"), [(0.5, 1.4), (7.0, 2.8)])
def test_the_lipschitz_constant_covers_the_stretch(family, width, stretch):
    """Alternate between the two velocities to find where the Jacobian changes fastest."""
    block, zero = family.blocks["velocity"], np.zeros(family.size)
    unit = np.linalg.inv(np.linalg.cholesky(family.product[block, block].toarray()))
    change = np.random.default_rng(0).standard_normal(len(unit))
    for _ in range(8):
        u = zero.copy()
        u[block] = change / np.linalg.norm(change) @ unit
        difference = family.jacobian(u, 1.0, width) - family.jacobian(zero, 1.0, width)
        _, (norm, *_), (change, *_) = np.linalg.svd(unit @ difference[block, block] @ unit.T)
    constant = family.lipschitz(zero, 1.0, width, 1.0)
    assert 0.1 * constant < norm < constant
    assert constant == pytest.approx(stretch * family.lipschitz(zero, 1.0, 2.5, 1.0))


def test_it_travels_as_a_description_and_has_a_definition_of_its_own(family):
    copy = pickle.loads(pickle.dumps(family))
    assert "forms" not in vars(copy)
    assert copy.definition == family.definition != coanda(family.mesh).definition
    assert load_problem("coanda-width").parameters == {"mu": (0.5, 2.0), "width": (1.5, 3.5)}


@pytest.mark.parametrize("width", [7.5, 9.0, 0.0, -1.0, np.nan])
def test_a_duct_must_be_narrower_than_its_channel(family, width):
    with pytest.raises(InputError, match=r"between 0 and 7\.5"):
        family.residual(family.lifting, 1.0, width)


def test_a_mesh_without_the_bands_is_refused(family):
    points = family.mesh.points.copy()
    points[(points[:, 0] > 20) & (points[:, 1] == 5.0), 1] += 0.2
    with pytest.raises(InputError, match="crosses y = 5"):
        VariableWidth(replace(family.mesh, points=points))
