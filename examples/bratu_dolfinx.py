"""Bratu's problem on the unit square, Δu + mu exp(u) = 0. Needs DOLFINx.

python examples/bratu_dolfinx.py
python -m replicate plot examples/bratu_dolfinx.py:bratu --mu 5
"""

import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

import replicate


def bratu(cells=12):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 2))
    domain.topology.create_connectivity(1, 2)
    boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    bc = fem.dirichletbc(0.0, boundary, V)

    u = fem.Function(V)
    v = ufl.TestFunction(V)
    mu = fem.Constant(domain, 1.0)
    dx = ufl.Measure("dx", domain, metadata={"quadrature_degree": 6})
    F = ufl.inner(ufl.grad(u), ufl.grad(v)) * dx - mu * ufl.exp(u) * v * dx

    outputs = {"peak": lambda u: u.x.array.max(), "mean": u * dx}
    return replicate.UFLProblem(
        F, u, mu, [bc], parameter_range=(4.0, 7.0), outputs=outputs, name="bratu_dolfinx"
    )


if __name__ == "__main__":
    study = replicate.Study(bratu())
    for point in study.diagram():
        print(f"{point.kind} at mu = {point.mu:.5f}")
    study.reduce()
    for solution in study.solve(5.0):
        print(f"full order: peak = {solution.outputs['peak']:.5f}")
    for root in study.predict(5.0):
        print(f"reduced: peak = {root.outputs['peak']:.5f}")
