"""Problems on legacy FEniCS, each of which earlier releases could store."""

import dolfin as df

import replicate


def cubic():
    """Chafee-Infante's equation, with no degree given."""
    space = df.FunctionSpace(df.UnitIntervalMesh(10), "P", 2)
    u, v, mu = df.Function(space), df.TestFunction(space), df.Constant(1.0)
    form = (u.dx(0) * v.dx(0) - mu * (u - u**3) * v) * df.dx
    ends = df.DirichletBC(space, 0.0, "on_boundary")
    outputs = {"mid": lambda u: u(0.5), "area": u * df.dx}
    return replicate.UFLProblem(form, u, mu, ends, parameter_range=(5.0, 15.0), outputs=outputs)


def cavity():
    """A flow that is driven by a lid, and open at the bottom. Its mass depends on mu."""
    mesh = df.UnitSquareMesh(3, 3)
    parts = df.VectorElement("P", "triangle", 2), df.FiniteElement("P", "triangle", 1)
    space = df.FunctionSpace(mesh, df.MixedElement(*parts))
    w, mu = df.Function(space), df.Constant(1.0)
    (u, p), (v, q) = df.split(w), df.TestFunctions(space)
    momentum = mu * df.inner(df.grad(u), df.grad(v)) + df.inner(df.grad(u) * u, v)
    form = (momentum - p * df.div(v) - q * df.div(u)) * df.dx
    bcs = [
        df.DirichletBC(space.sub(0), (1.0, 0.0), "near(x[1], 1)"),
        df.DirichletBC(space.sub(0), (0.0, 0.0), "near(x[0], 0) || near(x[0], 1)"),
    ]
    outputs = {"vx": lambda w: w(0.5, 0.5)[0], "p": p * df.dx}
    mass = mu * df.inner(df.TrialFunctions(space)[0], v) * df.dx
    return replicate.UFLProblem(
        form, w, mu, bcs, parameter_range=(0.1, 1.0), outputs=outputs, mass=mass
    )


class Load(df.UserExpression):
    """It depends on a constant, and the form does not show that."""

    def __init__(self, constant):
        super().__init__(degree=0)
        self.constant = constant

    def eval(self, values, x):
        values[0] = 2.0 ** float(self.constant)

    def value_shape(self):
        return ()


def hidden_load():
    space = df.FunctionSpace(df.UnitIntervalMesh(10), "P", 2)
    u, v, mu = df.Function(space), df.TestFunction(space), df.Constant(1.0)
    form = (u.dx(0) * v.dx(0) - Load(mu) * v) * df.dx
    ends = df.DirichletBC(space, 0.0, "on_boundary")
    return replicate.UFLProblem(form, u, mu, ends, parameter_range=(1.0, 2.0))
