"""The Coanda effect: below a viscosity mu near 1, a jet clings to either wall. Needs DOLFINx.

python examples/coanda_dolfinx.py
python -m replicate plot examples/coanda_dolfinx.py:coanda --mu 0.6
"""

import numpy as np
from basix.ufl import element, mixed_element
from dolfinx import fem, geometry, mesh
from mpi4py import MPI
from ufl import TestFunctions, div, dot, dx, grad, inner, nabla_grad, split

import replicate

INLET, WALL = 1, 2


def channel(columns, rows):
    """A duct of width 2.5 that opens into one of 7.5. Crossed diagonals keep it symmetric."""
    box = mesh.create_rectangle(
        MPI.COMM_WORLD, [[0, 0], [50, 7.5]], [columns, rows], diagonal=mesh.DiagonalType.crossed
    )
    fluid = mesh.locate_entities(box, 2, lambda x: (x[0] > 9.999) | (abs(x[1] - 3.75) < 1.251))
    return mesh.create_submesh(box, 2, fluid)[0]


def tagged_facets(domain):
    """The inlet and the walls. What is left is the outlet."""
    domain.topology.create_connectivity(1, 2)
    facets = mesh.exterior_facet_indices(domain.topology)
    x = mesh.compute_midpoints(domain, 1, facets)[:, 0]
    tags = np.select([np.isclose(x, 0), np.isclose(x, 50)], [INLET, 0], WALL)
    return mesh.meshtags(domain, 1, facets, tags.astype(np.int32))


def coanda(columns=30, rows=6):
    domain = channel(columns, rows)
    facets = tagged_facets(domain)
    P2 = element("Lagrange", domain.basix_cell(), 2, shape=(2,))
    P1 = element("Lagrange", domain.basix_cell(), 1)
    W = fem.functionspace(domain, mixed_element([P2, P1]))

    V, _ = W.sub(0).collapse()
    inflow = fem.Function(V)
    inflow.interpolate(lambda x: np.stack([20 * (5 - x[1]) * (x[1] - 2.5), 0 * x[1]]))
    bcs = []
    for tag, velocity in ((INLET, inflow), (WALL, fem.Function(V))):
        dofs = fem.locate_dofs_topological((W.sub(0), V), 1, facets.find(tag))
        bcs.append(fem.dirichletbc(velocity, dofs, W.sub(0)))

    w = fem.Function(W)
    u, p = split(w)
    v, q = TestFunctions(W)
    mu = fem.Constant(domain, 1.0)
    F = mu * inner(grad(u), grad(v)) * dx + inner(dot(u, nabla_grad(u)), v) * dx
    F -= p * div(v) * dx + q * div(u) * dx

    probe = np.array([[14.0, 3.75, 0.0]])
    candidates = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), probe)
    cell = geometry.compute_colliding_cells(domain, candidates, probe).links(0)[:1]
    outputs = {"vy": lambda w: w.sub(0).eval(probe, cell)[1]}
    return replicate.UFLProblem(
        F, w, mu, bcs, parameter_range=(0.5, 2.0), outputs=outputs, name="coanda_dolfinx"
    )


if __name__ == "__main__":
    study = replicate.Study(coanda())
    for point in study.diagram():
        print(f"{point.kind} at mu = {point.mu:.5f}")
    study.reduce()
    for solution in study.solve(0.6):
        print(f"full order: vy = {solution.outputs['vy']:.5f}")
    for root in study.predict(0.6):
        print(f"reduced: vy = {root.outputs['vy']:.5f}")
