"""Our sparse LU beside MUMPS on Bratu's Jacobian in a cube: a key of run.py. It needs petsc4py.

Both factorise and solve, with the analysis of the pattern reused. MUMPS is told that the matrix is
symmetric, need not pivot, and has the best of its orders. Our time includes our test for symmetry
and our trial solves. The key is the lower ratio of the two sizes.
"""

import sys

import numpy as np
from first_answer import bratu_in_a_cube, require, seconds_of

from replicate.branches.systems.workspace import workspace

CELLS = 12, 24
"""Along an edge. They give 12,167 and 103,823 unknowns."""
ORDERS = {"ours": 1, "SCOTCH": 3, "PORD": 4, "METIS": 5}
"""The values of MUMPS's control 7. It replaces an order that it was built without."""
ROUNDS = 3


class Mumps:
    def __init__(self, matrix, control, order):
        from petsc4py import PETSc

        # In our order already, so that PETSc can pass it on as the natural one.
        self.order = order
        matrix = matrix[order][:, order].tocsr().sorted_indices()
        self.matrix = PETSc.Mat().createAIJ(
            matrix.shape, csr=(matrix.indptr, matrix.indices, matrix.data), comm=PETSc.COMM_SELF
        )
        self.matrix.setOption(PETSc.Mat.Option.SPD, True)
        self.solver = PETSc.PC().create(PETSc.COMM_SELF)
        self.solver.setOperators(self.matrix)
        self.solver.setType("cholesky")
        self.solver.setFactorSolverType("mumps")
        if control == ORDERS["ours"]:
            self.solver.setFactorOrdering("natural")
        self.solver.setFactorSetUpSolverType()
        self.solver.getFactorMatrix().setMumpsIcntl(7, control)
        self.solver.setUp()

    def factorise_and_solve(self, rhs):
        self.matrix.assemble()  # PETSc then takes the entries for new ones.
        solution, load = self.matrix.createVecs()
        load.array[:] = rhs[self.order]
        self.solver.setUp()
        self.solver.apply(load, solution)
        return solution.array[np.argsort(self.order)]


def compare(cells):
    problem = bratu_in_a_cube(cells)
    matrix = problem.jacobian(problem.guess(9.0), 9.0)
    rhs = np.random.default_rng(0).standard_normal(problem.size)
    ours = workspace(problem)
    expected = ours.factorise(matrix).solve(rhs)
    pairs = {}
    for name, control in ORDERS.items():
        peer = Mumps(matrix, control, ours.order)
        turns = []
        for _ in range(ROUNDS):
            theirs, solution = seconds_of(lambda peer=peer: peer.factorise_and_solve(rhs))
            turns.append((theirs, seconds_of(lambda: ours.factorise(matrix).solve(rhs))[0]))
        miss = np.abs(solution - expected).max() / np.abs(expected).max()
        require(miss < 1e-9, f"The two solutions differ by {miss:.1e}.")
        pairs[name] = np.median(turns, axis=0)
    best = min(pairs, key=lambda name: pairs[name][0] / pairs[name][1])
    theirs, own = pairs[best]
    line = f"{problem.size} unknowns: MUMPS with the order {best} {theirs:.3g} s, ours {own:.3g} s"
    print(line, file=sys.stderr)
    return theirs, own


def lu_vs_mumps(quick):
    pairs = [compare(cells) for cells in ((8,) if quick else CELLS)]
    return min(pairs, key=lambda pair: pair[0] / pair[1])


KEYS = {"lu_vs_mumps": (lu_vs_mumps, 1)}
