import numpy as np
import pytest

from replicate.fem import import_dolfin

pytestmark = pytest.mark.fenics


def test_repeated_assembly_is_dolfins_own_on_facets_and_global_unknowns():
    from replicate.fem.fenics_engine import DolfinAssembly, assign

    df, rng = import_dolfin(), np.random.default_rng(0)
    parts = df.FiniteElement("DG", "interval", 1), df.FiniteElement("R", "interval", 0)
    space = df.FunctionSpace(df.UnitIntervalMesh(4), df.MixedElement(*parts))
    state = df.Function(space)
    (u, c), (v, d) = df.split(state), df.TestFunctions(space)
    form = (c * u * v + u * d) * df.dx + df.jump(u) ** 3 * df.jump(v) * df.dS + u**2 * v * df.ds
    derivative, dofs = df.derivative(form, state), rng.permutation(space.dim())[1:]
    residual, jacobian = DolfinAssembly(form, dofs), DolfinAssembly(derivative, dofs)
    for values in (np.zeros(space.dim()), *rng.normal(size=(2, space.dim()))):
        assign(state, values)
        assert state.vector().get_local().tolist() == values.tolist()
        assert residual.assemble() == pytest.approx(df.assemble(form).get_local()[dofs])
        matrix = jacobian.assemble()
        assert matrix.toarray() == pytest.approx(df.assemble(derivative).array()[dofs][:, dofs])
        matrix.eliminate_zeros()  # What a caller does to one matrix must not reach the next.
