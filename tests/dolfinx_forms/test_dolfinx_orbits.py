"""The modes and the periodic orbits of a DOLFINx form."""

import numpy as np
import pytest

import replicate

pytest.importorskip("dolfinx")
pytestmark = pytest.mark.dolfinx

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI


def test_a_medium_without_flux_oscillates_as_one_circle():
    rod = mesh.create_unit_interval(MPI.COMM_SELF, 20)
    space = fem.functionspace(rod, ("Lagrange", 1, (2,)))
    u, v, mu = fem.Function(space), ufl.TestFunction(space), fem.Constant(rod, 0.0)
    rate = (mu - ufl.dot(u, u)) * u + ufl.perp(u)
    form = (ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.dot(rate, v)) * ufl.dx
    outputs = {"x": u[0] * ufl.dx}
    problem = replicate.UFLProblem(form, u, mu, parameter_range=(-0.1, 0.09), outputs=outputs)
    study = replicate.Study(problem, effort=0)
    (hopf,) = study.diagram()
    assert (hopf.criticality, study.modes(hopf)[0].growth_rate) == (
        "supercritical",
        pytest.approx(1j),
    )
    (orbit,) = study.orbits(0.09)
    assert (orbit.period, orbit.maximum["x"], orbit.unstable) == pytest.approx((2 * np.pi, 0.3, 0))
