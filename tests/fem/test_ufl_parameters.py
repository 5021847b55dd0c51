import numpy as np
import pytest

import replicate
from replicate.fem import import_dolfin
from replicate.problem.parameters import sliced

pytestmark = pytest.mark.fenics
BOX = {"load": (1.0, 2.0), "stiffness": (1.0, 5.0)}


def string(constants, end=None):
    df = import_dolfin()
    space = df.FunctionSpace(df.UnitIntervalMesh(4), "P", 1)
    u, v, load, stiffness = df.Function(space), df.TestFunction(space), *map(df.Constant, (1, 1))
    return replicate.UFLProblem(
        (stiffness * u.dx(0) * v.dx(0) - load * v) * df.dx,
        u,
        constants(load, stiffness),
        df.DirichletBC(space, stiffness if end else 0.0, "on_boundary"),
        parameters=BOX,
        parameter_defaults={"stiffness": 4.0},
        mass=stiffness * df.TrialFunction(space) * v * df.dx,
    )


@pytest.mark.parametrize(
    "constants", [lambda a, b: (a, b), lambda a, b: {"stiffness": b, "load": a}]
)
def test_each_constant_takes_its_parameter(constants):
    problem = sliced(string(constants))
    zero = np.zeros(problem.size)
    u = -np.linalg.solve(problem.jacobian(zero, 2.0).toarray(), problem.residual(zero, 2.0))
    assert u.max() == pytest.approx(2 / 4 / 8)
    assert problem.mass_at(2.0).diagonal() == pytest.approx([4 * 2 / 3 / 4] * 3)


def test_a_missing_constant_and_moving_boundary_values_are_refused():
    with pytest.raises(replicate.InputError, match="each of load, stiffness"):
        string(lambda a, b: a)
    with pytest.raises(replicate.InputError, match="boundary values depend"):
        string(lambda a, b: (a, b), end=True)
