"""Bratu's problem on the unit square, Δu + mu exp(u) = 0, from a UFL form. Needs FEniCS.

python examples/bratu_square.py
python -m replicate solve examples/bratu_square.py:bratu_square --mu 5
"""

import dolfin as df

import replicate


def bratu_square():
    space = df.FunctionSpace(df.UnitSquareMesh(10, 10, "crossed"), "P", 2)
    u, v, mu = df.Function(space), df.TestFunction(space), df.Constant(1.0)
    form = (df.inner(df.grad(u), df.grad(v)) - mu * df.exp(u) * v) * df.dx
    return replicate.UFLProblem(
        form,
        u,
        mu,
        [df.DirichletBC(space, 0.0, "on_boundary")],
        parameter_range=(4.0, 7.0),
        outputs={"u_mid": lambda u: u(0.5, 0.5), "mean": u * df.dx},
        name="bratu_square",
    )


if __name__ == "__main__":
    study = replicate.Study(bratu_square())
    for point in study.diagram():
        print(f"{point.kind} at mu = {point.mu:.5f}")
    study.reduce("deflated")
    full = sorted(solution.outputs["u_mid"] for solution in study.solve(5.0))
    reduced = sorted(root.outputs["u_mid"] for root in study.predict(5.0))
    for exact, approximate in zip(full, reduced, strict=True):
        print(f"u_mid = {exact:.5f}, reduced {approximate:.5f}")
