"""The Coanda problem as a FEniCS user would solve it: dolfin's Newton, MUMPS and SLEPc."""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from replicate.branches.continuation.natural import MEMORY, extrapolate
from replicate.branches.systems.interface import Solve, System
from replicate.fem.fenics_engine import assign, df, dolfin_mesh

# Our kernels are compiled for this processor, so the peer's forms are too.
df.parameters["form_compiler"]["cpp_optimize_flags"] = "-O3 -march=native"


class DolfinChannel(df.NonlinearProblem):
    """The mixed problem on a flow's mesh. MUMPS analyses its matrix once, and then refactors."""

    def __init__(self, flow):
        super().__init__()
        self.flow, grid = flow, dolfin_mesh(flow.mesh)
        parts = df.VectorElement("P", "triangle", 2), df.FiniteElement("P", "triangle", 1)
        self.space = space = df.FunctionSpace(grid, df.MixedElement(*parts))
        self.state, self.mu = df.Function(space), df.Constant(1.0)
        (v, p), (w, q) = df.split(self.state), df.TestFunctions(space)
        viscous = self.mu * df.inner(df.grad(v), df.grad(w))
        form = (viscous + df.inner(df.grad(v) * v, w) - p * df.div(w) - q * df.div(v)) * df.dx
        # The state always holds the inflow, so the conditions are those of a Newton step.
        walls = "on_boundary && (x[0] < 50 - 1e-9 || x[1] < 1e-9 || x[1] > 7.5 - 1e-9)"
        self.bcs = [df.DirichletBC(space.sub(0), (0.0, 0.0), walls)]
        self.weak_form = df.Form(form)
        self.assembler = df.SystemAssembler(df.derivative(form, self.state), form, self.bcs)
        places = [(space.sub(0).sub(k), flow.mesh.nodes) for k in range(2)]
        vx, vy, pressure = (self._dofs(*at) for at in [*places, (space.sub(1), flow.mesh.points)])
        self.dofs = np.r_[np.column_stack([vx, vy]).ravel(), pressure]
        comm = grid.mpi_comm()
        self.matrix, self.lu = df.PETScMatrix(comm), df.PETScLUSolver(comm, "mumps")
        self.newton = df.NewtonSolver(comm)
        self.newton.parameters.update(
            {"linear_solver": "mumps", "absolute_tolerance": 1e-10, "relative_tolerance": 1e-30}
        )

    def F(self, vector, x):
        df.assemble(self.weak_form, tensor=vector)
        self.bcs[0].apply(vector)

    def J(self, matrix, x):
        self.assembler.assemble(matrix)

    def set(self, u, mu):
        values = np.empty(len(self.dofs))
        values[self.dofs] = np.concatenate(self.flow.split(u))
        assign(self.state, values)
        self.mu.assign(mu)

    def get(self, vector):
        whole, count = vector.get_local()[self.dofs], 2 * len(self.flow.mesh.nodes)
        return np.r_[whole[self.flow.free], whole[count:]]

    def residual(self, u, mu):
        """Our predictor needs this and the next two for its first step, along the tangent."""
        self.set(u, mu)
        self.F(vector := self.state.vector().copy(), None)
        return vector

    mu_derivative = System.mu_derivative

    def solve(self, u, mu, rhs):
        self.set(u, mu)
        self.assembler.assemble(self.matrix)
        self.lu.set_operator(self.matrix)
        self.lu.solve(solution := rhs.copy(), rhs)
        return self.get(solution)

    def continuation(self, start, values):
        """The solution at each value, by Newton's method from our own predictor."""
        path = [start]
        for mu in values:
            self.set(extrapolate(self, path, mu), mu)
            self.newton.solve(self, self.state.vector())
            path = [*path, Solve(mu, self.get(self.state.vector()))][-MEMORY:]
            yield path[-1].u

    def inf_sup(self, states):
        """beta at each state, by shift-and-invert Krylov-Schur from the previous eigenvector."""
        from slepc4py import SLEPc

        comm, product = self.space.mesh().mpi_comm(), self._product
        jacobian, lu = self.matrix, self.lu.ksp().getPC()
        start, noise = product.createVecs()
        first, second = product.createVecs()
        noise.setRandom()

        class Inverse:
            def apply(self, pc, x, y):
                lu.applyTranspose(x, first)
                product.mult(first, second)
                lu.apply(second, y)

        eps = SLEPc.EPS().create(comm)
        eps.setOperators(product, product)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setTarget(0.0)
        eps.setPurify(False)
        eps.setDimensions(1, 6)
        eps.setTolerances(3e-3)
        eps.getST().setType("sinvert")
        eps.getST().getKSP().setType("preonly")
        eps.getST().getKSP().getPC().setType("python")
        eps.getST().getKSP().getPC().setPythonContext(Inverse())
        for u, mu in states:
            self.set(u, mu)
            self.assembler.assemble(jacobian)
            lu.setOperators(jacobian.mat())
            # A purely symmetric start would never see the antisymmetric mode come down.
            start.axpy(1 / noise.norm(), noise)
            eps.setInitialSpace(start)
            eps.solve()
            yield float(np.sqrt(eps.getEigenpair(0, start).real))

    @cached_property
    def _product(self):
        (v, p), (w, q) = df.TrialFunctions(self.space), df.TestFunctions(self.space)
        form = (df.inner(df.grad(v), df.grad(w)) + df.inner(v, w) + p * q) * df.dx
        matrix = df.as_backend_type(df.assemble_system(form, q * df.dx, self.bcs)[0]).mat()
        return matrix.copy()

    def _dofs(self, part, points):
        dofs = np.asarray(part.dofmap().dofs())
        return dofs[KDTree(self.space.tabulate_dof_coordinates()[dofs]).query(points)[1]]
