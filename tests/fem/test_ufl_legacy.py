"""What is read off a form of legacy FEniCS, and what earlier releases stored of one."""

from pathlib import Path

import numpy as np
import pytest

import replicate
from replicate.fem import import_dolfin
from replicate.problem.fingerprint.first_release import first_fingerprint

pytestmark = pytest.mark.fenics


def case(name):
    return replicate.load_problem(f"{Path(__file__).parents[1]}/cases/legacy_forms.py:{name}")


@pytest.mark.parametrize(
    ("name", "degree", "second", "first"),
    [
        ("cubic", 3, "6fcffee2f481de7e", "c5404c97ee82d0a8"),
        ("cavity", 2, "31ffa12248a77e90", "8f7ad29f08d206af"),
        ("hidden_load", None, "0e31ee97aea78ac6", "faad2cdf8de258b3"),
    ],
)
def test_a_form_gets_its_degree_and_keeps_the_hashes_of_both_releases(name, degree, second, first):
    problem = case(name)
    assert problem.degree == degree
    assert problem.definition.startswith(second)
    assert first_fingerprint(problem).startswith(first)


def test_a_flow_has_two_fields_and_supremizers_and_reads_the_list_of_its_dofs():
    problem = case("cavity")
    u = np.random.default_rng(0).normal(size=problem.size)
    fields, geometry = problem.fields(u), problem.geometry()
    middle = np.hypot(geometry["x"][1] - 0.5, geometry["y"][1] - 0.5).argmin()
    assert fields["u0"][1][middle, 0] == pytest.approx(problem.outputs(u, 0.5)["vx"])

    released = problem._as_released()
    stored = released.fields(np.random.default_rng(0).normal(size=problem.size))
    outputs = released.outputs(released.state(stored), 0.5)
    assert problem.outputs(problem.state(stored), 0.5) == outputs

    pressure = np.zeros(problem.size)
    pressure[problem.blocks["u1"]] = u[problem.blocks["u1"]]
    assert problem.supremizer(pressure) == pytest.approx(problem.jacobian(u, 0.5) @ pressure)
    assert problem.supremizer(u - pressure) is None


def test_a_vector_on_quadrilaterals_is_stored_as_its_dofs():
    df = import_dolfin()
    mesh = df.UnitSquareMesh.create(2, 2, df.CellType.Type.quadrilateral)
    space = df.VectorFunctionSpace(mesh, "Q", 1)
    u, mu = df.Function(space), df.Constant(1.0)
    form = mu * df.inner(u, df.TestFunction(space)) * df.dx
    problem = replicate.UFLProblem(form, u, mu, parameter_range=(1.0, 2.0))
    state = np.arange(18.0)
    assert problem.state(problem.fields(state)).tolist() == state.tolist()
