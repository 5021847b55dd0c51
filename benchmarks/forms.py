"""What automatic Jacobians cost and what hyper-reduction saves, as ratios of CPU time in one run.

    .venv/bin/python benchmarks/forms.py [--quick] [jacobians|reduction|outputs|scalars|cube ...]

A Jacobian by hand assembles its linear part once, as ours does, and must be the same matrix.
"""

# ruff: noqa: E402
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from replicate.tuning import tune_this_process

tune_this_process()

import argparse
from contextlib import redirect_stdout
from functools import cache
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
import skfem
from scipy import sparse
from scipy.optimize import minimize_scalar
from skfem.helpers import ddot, div, dot, grad, mul
from skfem.models import laplace

from replicate import FormProblem, Study
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.units import full_system
from replicate.rom.models.reducer import reduced_system
from replicate.runs.records.stored_model import StoredModel

REFINEMENTS = {False: 7, True: 5}
"""Of the unit square, by whether the run is quick."""
NEWTON = NewtonSettings()
VALUES = np.linspace(2.05, 6.55, 10).tolist()
"""None is a training value."""


def bratu(mesh, element, top=7.0, outputs=None):
    basis = skfem.Basis(mesh, element)
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) - w.mu * np.exp(u) * v,
        basis,
        fixed=basis.get_dofs(),
        parameter_range=(1.0, top),
        outputs=outputs or {"peak": np.max},
    )
    return problem, basis


def in_turns(works, rounds):
    """The median time of each piece of work. They alternate, so a slow spell hits all alike."""
    times = np.zeros((rounds, len(works)))
    for turn, k in np.ndindex(times.shape):
        started = process_time()
        works[k]()
        times[turn, k] = process_time() - started
    return np.median(times, axis=0)


def free_dofs(problem):
    return np.argsort(problem.dofs(np.arange(1.0, problem.size + 1)))[-problem.size :]


def bratu_by_hand(refinements):
    """By scikit-fem's assembly, and by sparse products with the values at quadrature points."""
    problem, basis = bratu(skfem.MeshTri().refined(refinements), skfem.ElementTriP2())
    free = free_dofs(problem)
    stiffness = laplace.assemble(basis)[free][:, free]
    source = skfem.BilinearForm(lambda u, v, w: w.slope * u * v)
    values = np.stack([np.asarray(function) for (function,) in basis.basis])
    points, dofs = np.broadcast_arrays(
        np.arange(basis.dx.size).reshape(basis.dx.shape), basis.element_dofs[..., None]
    )
    sample = sparse.csr_matrix((values.ravel(), (points.ravel(), dofs.ravel())))[:, free]
    integrate = (sample.T @ sparse.diags(basis.dx.ravel())).tocsr()

    def assembled(u, mu):
        slope = mu * np.exp(basis.interpolate(problem.dofs(u)))
        return stiffness - source.assemble(basis, slope=slope)[free][:, free]

    def multiplied(u, mu):
        return stiffness - integrate @ (sparse.diags(mu * np.exp(sample @ u)) @ sample)

    yield "Bratu, beside scikit-fem", problem, assembled
    yield "Bratu, beside sparse products", problem, multiplied


def flow_by_hand(refinements):
    mesh, velocity = skfem.MeshTri().refined(refinements), skfem.ElementVector(skfem.ElementTriP2())
    basis = skfem.Basis(mesh, velocity * skfem.ElementTriP1(), intorder=5)

    def stokes(u, p, v, q, w):
        return ddot(grad(u), grad(v)) - p * div(v) - q * div(u)

    problem = FormProblem(
        lambda u, p, v, q, w: stokes(u, p, v, q, w) + w.mu * dot(mul(grad(u), u), v),
        basis,
        fixed=[basis.get_dofs(skip=["u^2"]), basis.nodal_dofs[2, 0]],
        parameter_range=(1.0, 7.0),
    )
    free, own, part = free_dofs(problem), basis.split_indices()[0], basis.split_bases()[0]
    linear = skfem.BilinearForm(stokes).assemble(basis)[free][:, free]
    chosen = sparse.identity(basis.N, format="csr")[free][:, own]
    convection = skfem.BilinearForm(lambda u, v, w: dot(mul(u.grad, w.at) + mul(w.at.grad, u), v))

    def assembled(u, mu):
        block = convection.assemble(part, at=mu * problem.dofs(u)[own])
        return linear + chosen @ block @ chosen.T

    yield "Navier-Stokes, beside scikit-fem", problem, assembled


def jacobians(refinements):
    times = []
    for name, problem, by_hand in (*bratu_by_hand(refinements - 1), *flow_by_hand(refinements - 2)):
        u = np.random.default_rng(0).uniform(0, 1, problem.size)
        expected = by_hand(u, 2.0)
        miss = abs(problem.jacobian(u, 2.0) - expected).max() / abs(expected).max()
        works = [lambda f=f, u=u: f(u, 2.0) for f in (problem.jacobian, by_hand)]
        ours, theirs = in_turns(works, 9)
        print(f"{name}: {ours / theirs:.2f} times the time (target 3), differs by {miss:.0e}")
        if not miss <= 1e-10:
            sys.exit("The two Jacobians differ.")
        times.append((theirs, ours))
    return min(times, key=lambda pair: pair[0] / pair[1])


def one_by_one(system, start):
    """Newton at each value from the solution at the one before."""
    roots = [start]
    for mu in VALUES[1:]:
        roots.append(converged(system, mu, roots[-1]))
    return roots


def converged(system, mu, guess):
    solve = newton(system, mu, guess, NEWTON)
    if not solve.converged:
        sys.exit(f"Newton's method failed at {mu}: {solve.failure}.")
    return solve.u


def fold(system, lower, upper, mu):
    """The largest mu on the branch through two coexisting solutions, by bordered Newton steps."""
    chord = system.weigh(upper - lower) / system.norm(upper - lower) ** 2

    def load(share, mu=mu):
        u = lower + share * (upper - lower)
        while True:
            residual = system.residual(u, mu)
            slope = system.residual(u, mu + 1) - residual
            step, tangent = (system.solve(u, mu, -rhs, 1e-6) for rhs in (residual, slope))
            change = -(chord @ step) / (chord @ tangent)
            u, mu = u + step + change * tangent, mu + change
            if abs(change) < 1e-8:
                return mu

    options = {"xatol": 1e-3}
    return -minimize_scalar(lambda s: -load(s), bounds=(0.3, 0.7), options=options).fun


def reduced_bratu(refinements):
    problem, _ = bratu(skfem.MeshTri().refined(refinements), skfem.ElementTriP2())
    with TemporaryDirectory() as folder:
        study = Study(problem, folder)
        run = study.reduce("deflated")
        stored = StoredModel(study.store, run, problem)
        model, basis = stored.model(stored.size), stored.basis
        roots = sorted((root.u for _, root in stored.roots(VALUES[:1])), key=np.linalg.norm)
    print(f"{problem.size} unknowns: N = {stored.size}, {len(model.rules[0].points)} points")
    return problem, basis, reduced_system(problem, model), roots


@cache
def reduction(refinements):
    *_, coarse, coarse_starts = reduced_bratu(refinements - 2)
    problem, basis, system, starts = reduced_bratu(refinements)
    full = full_system(problem)
    exact_starts = [converged(full, VALUES[0], basis.state(a)) for a in starts]
    roots = [one_by_one(system, a) for a in starts]
    started, exact = process_time(), [one_by_one(full, u) for u in exact_starts]
    seconds = process_time() - started
    for name, some, truth in zip(("lower", "upper"), roots, exact, strict=True):
        errors = [
            full.norm(basis.state(a) - u) / full.norm(u) for a, u in zip(some, truth, strict=True)
        ]
        print(f"  {name} branch: relative error {max(errors):.1e} (tolerance 1e-3)")
        if not max(errors) <= 1e-3:
            sys.exit("The reduced model misses its tolerance.")
    ours, theirs = (
        fold(each, paths[0][-1], paths[1][-1], VALUES[-1])
        for each, paths in ((system, roots), (full, exact))
    )
    print(f"  fold: {ours:.7f}, at full order {theirs:.7f} (target 1e-4 apart)")
    works = [
        lambda each=each, some=some: [one_by_one(each, a) for a in some]
        for each, some in ((system, starts), (coarse, coarse_starts))
    ]
    fine, rough = in_turns(works, 101)
    solves = 2 * (len(VALUES) - 1)
    print(f"  a solve: {seconds / solves:.2g} s at full order, {fine / solves:.2g} s reduced")
    print(f"  {seconds / fine:.0f} times faster (target 500)")
    print(f"  {fine / rough:.2f} times the time on a mesh 16 times coarser (target 1.5)")
    return seconds, fine, rough


def outputs(refinements):
    """Whole predictions with an affine, a quadratic and an exponential output, on two meshes."""
    wanted = {
        "mean": np.mean,
        "energy": skfem.Functional(lambda w: dot(grad(w.u), grad(w.u))),
        "heat": skfem.Functional(lambda w: w.mu * np.exp(w.u)),
    }
    works = []
    with TemporaryDirectory() as folder:
        for level in (refinements - 2, refinements):
            problem, _ = bratu(skfem.MeshTri().refined(level), skfem.ElementTriP2(), outputs=wanted)
            study = Study(problem, folder, effort=0)
            study.reduce("deflated")
            misses = [
                abs(root.outputs[name] / value - 1)
                for root in study.predict(VALUES, states=True)
                for name, value in problem.outputs(root.u, root.mu).items()
            ]
            print(f"{problem.size} unknowns: outputs within {max(misses):.0e} of the mesh's")
            if not max(misses) <= 1e-6:
                sys.exit("The reduced outputs are wrong.")
            works.append(lambda study=study: [study.predict(mu) for mu in VALUES])
        rough, fine = in_turns(works, 21)
    print(f"  a prediction: {fine / len(VALUES):.2g} s")
    print(f"  {fine / rough:.2f} times the time on a mesh 16 times coarser (target 1.5)")
    return rough, fine


def scalars(refinements):
    """Bratu's problem at a given load, and with the load unknown and the mean of u given."""
    points = np.linspace(0, 1, 5 * 2 ** (refinements - 2) + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(points, points), skfem.ElementTriP2())
    shared = {"fixed": basis.get_dofs(), "outputs": {"mean": skfem.Functional(lambda w: w.u)}}

    def held(u, v, w):
        return dot(grad(u), grad(v)) - w.mu * np.exp(u) * v

    def unknown(u, load, v, q, w):
        return dot(grad(u), grad(v)) - load * np.exp(u) * v + (w.mu - u) * q

    def solved(form, mu, **options):
        """From building the problem to its solution, with the search of a range about mu."""
        started = process_time()
        problem = FormProblem(
            form, basis, parameter_range=(0.9 * mu, 1.1 * mu), **shared, **options
        )
        with TemporaryDirectory() as folder:
            (solution,) = Study(problem, folder, effort=0, workers=1).solve(mu)
        seconds = process_time() - started
        entries = full_system(problem).factorise(solution.u, mu).entries
        return problem.fields(solution.u), solution.outputs["mean"], seconds, entries

    bratu(basis.mesh, skfem.ElementTriP1())  # It imports what neither side should pay for.
    _, mean, held_time, held_entries = solved(held, 3.0)
    fields, _, time, entries = solved(unknown, mean, scalars={"load": 3.0})
    if not abs(fields["load"][1] - 3.0) < 1e-6:
        sys.exit("The unknown load is not the held one.")
    print(f"{basis.N} dofs and an unknown number: {time:.1f} s for `solve`")
    print(f"  {time / held_time:.2f} times the time with the number held (target 2)")
    print(f"  {entries / held_entries:.2f} times the entries in the factors")
    return time, held_time


def cube(refinements):
    for cells in (refinements - 3, 2 * (refinements - 3)):
        mesh = skfem.MeshHex.init_tensor(*[np.linspace(0, 1, cells + 1)] * 3)
        problem, _ = bratu(mesh, skfem.ElementHex2(), top=10.5)
        system = full_system(problem)
        lower = converged(system, 9.5, system.guess(9.5))
        found = fold(system, lower, converged(system, 9.5, 2 * lower), 9.5)
        print(f"Bratu on the cube, {problem.size} unknowns: fold at {found:.6f} (exact 9.900139)")


def measured(part, *which):
    """For run.py, whose standard output holds the ratios alone."""

    def measure(quick):
        with redirect_stdout(sys.stderr):
            times = part(REFINEMENTS[quick])
        return tuple(times[k] for k in which)

    return measure


KEYS = {
    "jacobian_vs_hand": (measured(jacobians, 0, 1), 1 / 3),
    "hyper_vs_full": (measured(reduction, 0, 1), 500),
    "hyper_coarse_vs_fine": (measured(reduction, 2, 1), 1 / 1.5),
    "outputs_coarse_vs_fine": (measured(outputs, 0, 1), 1 / 1.5),
    "scalar_vs_held": (measured(scalars, 0, 1), 1 / 2),
}

if __name__ == "__main__":
    parts = {part.__name__: part for part in (jacobians, reduction, outputs, scalars, cube)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("keys", nargs="*", metavar="KEY", help=f"among {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="coarse meshes, to try the script")
    arguments = parser.parse_args()
    if unknown := set(arguments.keys) - set(parts):
        parser.error(f"there is no benchmark {unknown.pop()}")
    for key in arguments.keys or parts:
        parts[key](REFINEMENTS[arguments.quick])
