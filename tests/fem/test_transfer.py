"""A state is carried to another mesh exactly, if both spaces hold it."""

import numpy as np
import pytest
import skfem
from skfem.helpers import inner

import replicate
from replicate.catalogue.channels import coanda
from replicate.catalogue.domains import CHANNEL
from replicate.catalogue.loading import coarser_flow
from replicate.fem.transfer import Transfer, require_transferable


def linear(x):
    return 1 + x[0] - 2 * x[-1]


def quadratic(x):
    return linear(x) + x[0] * x[-1] - 3 * x[-1] ** 2


def with_state(mesh, element, cells, function):
    ticks = np.linspace(0, 1, cells + 1) ** 1.5
    basis = skfem.Basis(mesh.init_tensor(*[ticks] * mesh().dim()), element)
    problem = replicate.FormProblem(
        lambda u, v, w: w.mu * inner(u, v), basis, parameter_range=(1, 2)
    )
    return problem, basis.project(function)


@pytest.mark.parametrize(
    ("mesh", "element", "function"),
    [
        (skfem.MeshLine1, skfem.ElementLineP2(), quadratic),
        (skfem.MeshTri, skfem.ElementTriP1(), linear),
        (skfem.MeshTri, skfem.ElementTriP3(), quadratic),
        (skfem.MeshTri, skfem.ElementTriP0(), lambda x: 2 + 0 * x[0]),
        (skfem.MeshTri, skfem.ElementVector(skfem.ElementTriMini()), lambda x: x[::-1] + 1),
        (skfem.MeshQuad, skfem.ElementQuad2(), quadratic),
        (skfem.MeshTet, skfem.ElementTetP2(), quadratic),
        (skfem.MeshHex, skfem.ElementHex1(), linear),
    ],
)
def test_a_polynomial_passes_between_meshes_that_are_not_nested(mesh, element, function):
    coarse, given = with_state(mesh, element, 2, function)
    fine, expected = with_state(mesh, element, 3, function)
    require_transferable(coarse, fine)
    np.testing.assert_allclose(fine.dofs(Transfer(coarse, fine)(given)), expected, atol=1e-9)


def test_a_flow_keeps_a_quadratic_velocity_and_a_linear_pressure():
    def state(flow):
        velocity = np.column_stack([quadratic(flow.mesh.nodes.T), linear(flow.mesh.nodes.T)])
        pressure = linear(flow.mesh.points.T)
        return flow.state({"velocity": ((), velocity), "pressure": ((), pressure)})

    fine = coanda(CHANNEL.mesh(18, 11, 40), "skfem")
    coarse = coarser_flow(fine)
    require_transferable(coarse, fine)
    velocity, pressure = fine.split(Transfer(coarse, fine)(state(coarse)))
    x, y = fine.mesh.nodes.T
    inside = (x > 15) & (y > 1) & (y < 6.5)  # The walls hold the velocity at zero.
    expected = fine.split(state(fine))[0].reshape(-1, 2)
    np.testing.assert_allclose(velocity.reshape(-1, 2)[inside], expected[inside], atol=1e-9)
    np.testing.assert_allclose(pressure, linear(fine.mesh.points.T), atol=1e-9)
