"""RBniCS's POD-Galerkin pipeline on the Coanda problem, as a program of its own.

RBniCS patches `print` and dolfin, and reuses the folders it finds. So never import this file:
run `python -P rbnics_child.py` in a folder that holds `input.npz` and nothing else.

`input.npz`
    points, triangles, nodes    the mesh and its quadratic nodes, vertices first
    inlet_edges, wall_edges     vertex pairs; the rest of the boundary is the outlet
    lifting                     node x 2, the velocity to subtract from the snapshots
    training, test              viscosities; the test values are solved in the order given
    n                           modes each of velocity, supremizer and pressure
    errors                      optional; False skips the truth solves at the test values

`output.npz`
    velocity_eigenvalues, pressure_eigenvalues
                                of the snapshots' Gram matrices, in H1 and in L2
    velocity, pressure          the reduced solutions, test x node x 2 and test x vertex
    converged, online_seconds   one a test value
    velocity_errors, pressure_errors
                                relative, one a test value; absent if `errors` is False
    offline_seconds             snapshots, supremizers, POD and any compiling that they need

The supremizer of a pressure snapshot p solves (s, r)_H1 = -(p, div r) with s = 0 on the inlet
and the walls. These get a POD of their own, so their modes are not the pressure modes'
supremizers. The two span the same space once n reaches the rank of the pressure snapshots.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from time import perf_counter
from typing import Any

import dolfin
import numpy as np
import rbnics
from dolfin import div, dx, grad, inner
from numpy.typing import NDArray
from rbnics.backends import assign, copy, evaluate
from rbnics.backends.dolfin.nonlinear_solver import _NonlinearProblem
from rbnics.utils.config import config
from scipy.spatial import KDTree

Arrays = Mapping[str, NDArray[Any]]

TOLERANCE = 1e-10
MAX_ITERATIONS = 25


class ChannelSpace:
    """The Taylor-Hood space on the caller's mesh, and its unknowns in the caller's order."""

    def __init__(self, given: Arrays) -> None:
        mesh = dolfin_mesh(given["points"], given["triangles"])
        element = dolfin.MixedElement(
            dolfin.VectorElement("Lagrange", mesh.ufl_cell(), 2),
            dolfin.FiniteElement("Lagrange", mesh.ufl_cell(), 1),
        )
        self.space = dolfin.FunctionSpace(mesh, element, components=[["u", "s"], "p"])
        self.velocity = np.column_stack(
            [self._unknowns(self.space.sub(0).sub(axis), given["nodes"]) for axis in (0, 1)]
        )
        self.pressure = self._unknowns(self.space.sub(1), given["points"])

        fixed = {frozenset(pair) for pair in (*given["inlet_edges"], *given["wall_edges"])}
        self.fixed_edges = dolfin.MeshFunction("size_t", mesh, 1, 0)
        for edge in dolfin.edges(mesh):
            self.fixed_edges[edge] = int(frozenset(edge.entities(0)) in fixed)

        ends = given["points"][given["inlet_edges"]]
        inlet = match(given["nodes"], np.vstack([*ends, ends.mean(axis=1)]))
        y = given["nodes"][inlet, 1]
        inflow = np.zeros(given["nodes"].shape)
        inflow[inlet, 0] = 20 * (5 - y) * (y - 2.5)
        self.inflow = self._function(inflow).sub(0, deepcopy=True)
        self.lifting = self._function(given["lifting"])

    def _unknowns(self, scalar_space: Any, points: NDArray[Any]) -> NDArray[Any]:
        unknowns = np.array(scalar_space.dofmap().dofs())
        return np.asarray(unknowns[match(self.space.tabulate_dof_coordinates()[unknowns], points)])

    def _function(self, velocity: NDArray[Any]) -> Any:
        values = np.zeros(self.space.dim())
        values[self.velocity] = velocity
        function = dolfin.Function(self.space)
        function.vector()[:] = values
        return function


def dolfin_mesh(points: NDArray[Any], triangles: NDArray[Any]) -> Any:
    """A dolfin mesh with the same vertex numbers."""
    mesh = dolfin.Mesh()
    editor = dolfin.MeshEditor()
    editor.open(mesh, "triangle", 2, 2)
    editor.init_vertices(len(points))
    editor.init_cells(len(triangles))
    for index, point in enumerate(points.tolist()):
        editor.add_vertex(index, point)
    for index, triangle in enumerate(triangles.tolist()):
        editor.add_cell(index, triangle)
    editor.close()
    return mesh


def match(candidates: NDArray[Any], points: NDArray[Any]) -> NDArray[Any]:
    """The position of each point among the candidates."""
    distances, positions = KDTree(candidates).query(points)
    if distances.max() > 1e-9:
        sys.exit("The nodes in input.npz are not its mesh's vertices and midpoints.")
    return np.asarray(positions)


@rbnics.ExactParametrizedFunctions()
class Coanda(rbnics.NavierStokesProblem):  # type: ignore[misc]
    """Section 6.1 in RBniCS's terms."""

    def __init__(self, space: Any, **kwargs: Any) -> None:
        super().__init__(space, **kwargs)
        self.channel = kwargs["channel"]
        self._linear_solver_parameters["linear_solver"] = "mumps"
        self._nonlinear_solver_parameters.update(
            linear_solver="mumps", maximum_iterations=MAX_ITERATIONS
        )
        # Set in PETSc, because RBniCS 0.2 hands it the two tolerances the wrong way round.
        dolfin.PETScOptions.set("snes_atol", TOLERANCE)
        dolfin.PETScOptions.set("snes_rtol", 0.0)
        dolfin.PETScOptions.set("snes_linesearch_type", "basic")  # Backtracking takes more steps.

    def name(self) -> str:
        """The folder that RBniCS works in."""
        return "coanda"

    def compute_theta(self, term: str) -> tuple[float]:
        """The factor of each term. ValueError tells RBniCS that a term is absent."""
        if term == "a":
            return (self.mu[0],)
        if term in (*self.terms, "dirichlet_bc_u"):
            return (1.0,)
        raise ValueError(term)

    def assemble_operator(self, term: str) -> tuple[Any]:
        """The form, or the boundary conditions, of each term."""
        if term == "dirichlet_bc_u":
            return (self._fix(self.V.sub(0), self.channel.inflow),)
        supremizers = self.V.sub("s").collapse()
        if term == "dirichlet_bc_s":
            return (self._fix(supremizers, dolfin.Function(supremizers)),)
        v, p = dolfin.TrialFunctions(self.V)
        psi, q = dolfin.TestFunctions(self.V)
        s = dolfin.TrialFunction(supremizers)
        r = dolfin.TestFunction(supremizers)
        w, _ = dolfin.split(self._solution)
        integrands = {
            "a": inner(grad(v), grad(psi)),
            "b": -q * div(v),
            "bt": -p * div(psi),
            "bt_restricted": -p * div(r),
            "c": inner(grad(w) * w, psi),
            "dc": inner(grad(v) * w + grad(w) * v, psi),
            "f": inner(dolfin.Constant((0.0, 0.0)), psi),
            "g": dolfin.Constant(0.0) * q,
            "inner_product_u": inner(v, psi) + inner(grad(v), grad(psi)),
            "inner_product_s": inner(s, r) + inner(grad(s), grad(r)),
            "inner_product_p": p * q,
        }
        if term not in integrands:
            raise ValueError(term)
        return (integrands[term] * dx,)

    def solve(self, **kwargs: Any) -> Any:
        """A truth solution. RBniCS asks for its lifting here too, and gets the caller's."""
        if kwargs.get("cache_key") == "lifting_0":
            return copy(self.channel.lifting)
        return super().solve(**kwargs)

    class ProblemSolver(rbnics.NavierStokesProblem.ProblemSolver):  # type: ignore[misc]
        """RBniCS's Newton method, which left to itself accepts a failed solve."""

        def solve(self) -> None:
            """Solve from the lifting, and stop the program if that fails.

            The lifted unknown thus starts at zero, and keeps the mesh's symmetry. RBniCS's own
            start, zero right up to the inlet, can diverge at small viscosities.
            """
            problem = self.problem
            assign(problem._solution, problem.channel.lifting)
            super().solve()
            residual = evaluate(self.residual_eval(problem._solution))
            for condition in self.bc_eval():
                condition.apply(residual, problem._solution.vector())
            if not residual.norm("l2") <= TOLERANCE:
                sys.exit(
                    f"RBniCS's Newton method did not converge at mu = {problem.mu[0]:g}. "
                    "Use a finer mesh or larger viscosities."
                )

    def _fix(self, space: Any, value: Any) -> list[Any]:
        return [dolfin.DirichletBC(space, value, self.channel.fixed_edges, 1)]


def train(channel: ChannelSpace, training: list[float], n: int) -> Any:
    """RBniCS's offline phase. Returns its reduction, which holds the PODs and the model."""
    problem = Coanda(channel.space, channel=channel)
    problem.set_mu_range([(min(training), max(training))])
    reduction = rbnics.PODGalerkin(problem)
    reduction.set_Nmax(n)
    reduction.training_set.extend([(mu,) for mu in training])
    reduction.offline()
    return reduction


def solve_reduced(rom: Any, mu: float, guess: Any) -> tuple[Any, dict[str, Any]]:
    """One timed reduced solve, from the lifting if `guess` is None."""
    solvers = []

    class Solver(type(rom).ProblemSolver):  # type: ignore[misc]
        def solve(self) -> None:
            solvers.append(self)
            if guess is not None:
                assign(rom._solution, guess)
            super().solve()

        def residual_eval(self, solution: Any) -> Any:
            self.residual = super().residual_eval(solution).evaluate()
            return self.residual

    rom.ProblemSolver = Solver
    rom.set_mu((mu,))
    start = perf_counter()
    solution = rom.solve()
    seconds = perf_counter() - start
    (solver,) = solvers
    residual = np.asarray(solver.residual)[1:]  # Row 0 is the lifting's.
    return copy(solution), {
        "converged": np.abs(residual).max() <= TOLERANCE,
        "online_seconds": seconds,
    }


def sweep(rom: Any, channel: ChannelSpace, test: list[float], errors: bool) -> dict[str, Any]:
    """Reduced solves along the test values, each from the last that converged."""
    rom._nonlinear_solver_parameters.update(
        absolute_tolerance=TOLERANCE, line_search=False, maximum_iterations=1
    )
    solve_reduced(rom, test[0], None)  # One step compiles the forms and fills RBniCS's caches.
    rom._nonlinear_solver_parameters.update(maximum_iterations=MAX_ITERATIONS)
    rows = []
    guess = None
    for mu in test:
        solution, row = solve_reduced(rom, mu, guess)
        if row["converged"]:
            guess = solution
        values = (rom.basis_functions[: solution.N] * solution).vector().get_local()
        row.update(velocity=values[channel.velocity], pressure=values[channel.pressure])
        if errors:
            error = rom.compute_relative_error()
            row.update(velocity_errors=error["u"], pressure_errors=error["p"])
        rows.append(row)
    return {key: [row[key] for row in rows] for key in rows[0]}


def copy_iterates() -> None:
    """RBniCS asks to write to each Newton iterate, which newer PETSc forbids. Give it a copy."""
    update = _NonlinearProblem.update_solution
    _NonlinearProblem.update_solution = lambda problem, iterate: update(problem, iterate.copy())


def main() -> None:
    """Turn `input.npz` into `output.npz`."""
    with np.load("input.npz") as file:
        given = dict(file)
    config.set("problems", "cache", {"RAM"})
    config.set("reduced problems", "cache", set())  # A timed solve must not be a look-up.
    np.seterr(invalid="ignore")  # The Newton method of SciPy divides inf by inf on its first step.
    copy_iterates()
    channel = ChannelSpace(given)
    start = perf_counter()
    reduction = train(channel, given["training"].tolist(), int(given["n"]))
    offline_seconds = perf_counter() - start
    errors = bool(given.get("errors", True))
    np.savez(
        "output.npz",
        velocity_eigenvalues=list(reduction.POD["u"].eigenvalues),
        pressure_eigenvalues=list(reduction.POD["p"].eigenvalues),
        offline_seconds=offline_seconds,
        **sweep(reduction.reduced_problem, channel, given["test"].tolist(), errors),
    )


if __name__ == "__main__":
    main()
