"""Ordinary scripts, as legacy FEniCS spells them."""

import gc

import pytest

import replicate
from replicate.fem import import_dolfin
from tests.fem.ufl_scripts import Scripts

pytestmark = pytest.mark.fenics


class Legacy:
    def __init__(self):
        self.ufl = self.df = import_dolfin()

    def unknown(self, cells, element):
        space = self.df.FunctionSpace(self.df.UnitIntervalMesh(cells), element)
        return space, self.df.Function(space), self.df.Constant(1.0)

    def scalar(self, cells, degree):
        space, u, mu = self.unknown(cells, self.df.FiniteElement("P", "interval", degree))
        return space, u, self.df.TestFunction(space), mu

    def mixed(self, cells, shapes):
        scalar = self.df.FiniteElement("P", "interval", 2)
        parts = [self.df.VectorElement(scalar, dim=s[0]) if s else scalar for s in shapes]
        return self.unknown(cells, self.df.MixedElement(parts))

    def with_quadrature_elements(self):
        points = self.df.FiniteElement("Quadrature", "interval", 2, quad_scheme="default")
        both = self.df.MixedElement(
            [self.df.FiniteElement("P", "interval", 1, quad_scheme="default"), points]
        )
        return [self.unknown(2, element) for element in (points, both)]

    def constant(self, space, value):
        return self.df.Constant(value)

    def assign(self, constant, value):
        constant.assign(value)

    def values(self, u):
        return u.vector().get_local()

    def ends(self, space, value=0.0):
        return self.df.DirichletBC(space, value, lambda x, on_boundary: on_boundary)

    def halves(self, space):
        tags = self.df.MeshFunction("size_t", space.mesh(), 1, 1)
        tags.array()[3:] = 2
        return self.df.Measure("dx", space.mesh(), subdomain_data=tags)


@pytest.fixture
def fx():
    return Legacy()


class TestScripts(Scripts):
    pass


def string_with_ramp(fx, height):
    """-u'' = mu, whose ends are at `height(mu)`. Returns the problem and the expression."""
    space, u, v, mu = fx.scalar(8, 2)

    class Ramp(fx.df.UserExpression):
        def eval(self, values, x):
            values[0] = height(float(mu))

        def value_shape(self):
            return ()

    ramp = Ramp(degree=0)
    form = (u.dx(0) * v.dx(0) - mu * v) * fx.df.dx
    outputs = {"mean": u * fx.df.dx}
    ends = fx.ends(space, ramp)
    return replicate.UFLProblem(form, u, mu, ends, parameter_range=(1, 2), outputs=outputs), ramp


def test_a_boundary_value_that_depends_on_mu_only_beyond_the_range_is_refused_there(fx, tmp_path):
    problem, _ramp = string_with_ramp(fx, lambda mu: max(mu - 2, 0))
    study = replicate.Study(problem, tmp_path, effort=0)
    assert len(study.solve(1.5)) == 1
    with pytest.raises(replicate.InputError, match="boundary values depend on mu"):
        study.solve(2.5)


def test_an_expression_that_the_user_has_dropped_keeps_its_values(fx, tmp_path):
    problem = string_with_ramp(fx, lambda mu: 3.0)[0]
    gc.collect()
    (solution,) = replicate.Study(problem, tmp_path, effort=0).solve(1.2)
    assert solution.outputs["mean"] == pytest.approx(3.1)
