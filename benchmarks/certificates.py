"""Certificates and proofs of weak forms against true errors, and the cost of a derived constant.

    .venv/bin/python benchmarks/certificates.py [--values 50] [--store DIR] [KEY ...]

No problem gives a Lipschitz constant. The exit status is 1 if a bound is below a true error.
"""

# ruff: noqa: E402
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

from replicate.tuning import tune_this_process

tune_this_process()

import argparse
import tracemalloc
from collections import defaultdict
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
import skfem
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

import replicate
from replicate.linalg.lu.factorisation import factorise
from replicate.problem.bounds import Curve
from replicate.runs.records.proof_records import coverage

NEAR = 1e-3
"""Within this share of the range from a bifurcation, a root need not be certified."""
ROUND_OFF = 1e-10
"""Below this share of a typical value, an error is too small for its bound to be sharp."""
NEWTON_STEPS = 6


def bratu(cells=8):
    """The tutorial's problem, with an affine output and a functional beside its own."""
    points = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(points, points), skfem.ElementTriP2())
    return replicate.FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) - w["load"] * np.exp(u) * v,
        basis,
        fixed=basis.get_dofs(),
        parameters={"load": (3.0, 7.0)},
        outputs={
            "peak": np.max,
            "mean": np.mean,
            "heat": skfem.Functional(lambda w: w["load"] * np.exp(w.u)),
        },
    )


def loaded(name):
    return lambda: replicate.load_problem(str(ROOT / name))


PROBLEMS = {
    "bratu": bratu,
    "convection": loaded("examples/rayleigh_benard.py:convection"),
    "beam": loaded("tests/cases/beam.py:beam"),
    "plate": loaded("tests/cases/plate.py:square"),
}


def solution_near(problem, root):
    """By Newton's method with SciPy's solver, which owes nothing to the certificate."""
    u = root.u
    for _ in range(NEWTON_STEPS):
        u = u - splu(problem.jacobian(u, root.mu).tocsc()).solve(problem.residual(u, root.mu))
    return u


def errors_and_bounds(problem, roots, solutions):
    """By the name of an output, or `state`: a row with the value, its error and the bound."""

    def norm(u):
        return np.sqrt(u @ problem.product @ u)

    rows = defaultdict(list)
    for root, u in zip(roots, solutions, strict=True):
        if not root.certified:
            continue
        rows["state"].append((norm(u), norm(u - root.u), root.bound))
        for name, value in problem.outputs(u, root.mu).items():
            if root.output_bounds[name] is not None:
                rows[name].append((value, value - root.outputs[name], root.output_bounds[name]))
    return {name: np.abs(some).T for name, some in rows.items()}


def compare(problem, roots, solutions, special):
    """Print how many roots are certified and how sharply. Return whether every bound holds."""
    width = np.ptp(next(iter(problem.parameters.values())))
    refused = [root for root in roots if not root.certified]
    far = [r for r in refused if np.abs(special - r.mu).min(initial=np.inf) > NEAR * width]
    print(f"    {len(roots) - len(refused)} of {len(roots)} roots are certified.")
    for root in far:
        print(f"    Far from a bifurcation: {root.branch} at {root.mu:.6g}, {root.reason}.")
    holds = True
    for name, (values, errors, bounds) in errors_and_bounds(problem, roots, solutions).items():
        holds &= bool((bounds >= errors).all())
        ratios = bounds / np.maximum(errors, np.finfo(float).eps * values.max())
        is_clear = errors > ROUND_OFF * values.max()
        print(
            f"    {name}, bound over error at {len(ratios)} roots: least {ratios.min():.6g}, "
            f"median {np.median(ratios):.4g}, and {np.median(ratios[is_clear]):.4g} "
            f"at the {is_clear.sum()} whose error is above round-off"
        )
    return holds


def covered_shares(study):
    """For each branch, the share of its range of mu that the proof covers."""
    problem = study.problem
    (run,) = study.store.runs(problem.name, None, "prove", problem.definition, finished=True)
    found = coverage(study.store, run)

    def length(spans, branch):
        return sum(span.high - span.low for span in spans if span.branch == branch)

    spans = [*found.intervals, *found.gaps]
    branches = sorted({span.branch for span in spans})
    return [length(found.intervals, branch) / length(spans, branch) for branch in branches]


def timed(work):
    started = process_time()
    result = work()
    return result, process_time() - started


def certificates(name, folder, count):
    problem = PROBLEMS[name]()
    study = replicate.Study(problem, folder, effort=0)
    special = np.array([point.mu for point in study.diagram()])
    run = study.reduce()
    print(f"{name}: {problem.size} unknowns, N = {run.summary['n']}")
    values = np.random.default_rng(0).uniform(*study.interval, count)
    roots, seconds = timed(lambda: study.predict(values, sharp=True, states=True))
    print(f"  On the mesh, {1e3 * seconds / len(roots):.0f} ms a root:")
    solutions = [solution_near(problem, root) for root in roots]
    holds = compare(problem, roots, solutions, special)

    _, seconds = timed(study.prove)
    shares = ", ".join(f"{share:.3%}" for share in covered_shares(study))
    print(f"  The proof takes {seconds:.0f} s, and covers of each branch {shares}.")
    roots = study.predict(values, certify=True, states=True)
    _, seconds = timed(lambda: study.predict(values, certify=True))
    print(f"  From the proof, {1e3 * seconds / len(roots):.2f} ms a root:")
    return compare(problem, roots, solutions, special) and holds


def derive(problem):
    return problem.derived_bounds.lipschitz(Curve.at(np.ones(problem.size), [5.0]), 1e-3)


def cost():
    """The first constant on a mesh, beside a factorisation of the Jacobian there."""
    derive(bratu(24))  # Compiles.
    for cells in (40, 80, 160):
        problem = bratu(cells)
        jacobian = problem.jacobian(problem.guess(5.0), 5.0)
        problem.product  # noqa: B018
        _, ours = timed(lambda jacobian=jacobian: factorise(jacobian))
        again = min(timed(lambda jacobian=jacobian: factorise(jacobian))[1] for _ in range(3))
        factors, scipys = timed(lambda jacobian=jacobian: splu(jacobian.tocsc()))
        _, first = timed(lambda problem=problem: derive(problem))
        _, later = timed(lambda problem=problem: derive(problem))
        problem = bratu(cells)
        problem.product  # noqa: B018
        tracemalloc.start()
        derive(problem)
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        print(
            f"{problem.size} unknowns: the first constant takes {first:.2f} s, or "
            f"{first / scipys:.1f} of SciPy's factorisations, {first / ours:.1f} of our first and "
            f"{first / again:.1f} of our later ones. A further constant takes {later:.3f} s. "
            f"Its peak memory is {peak / 1e6:.0f} MB, {peak / (8 * factors.nnz):.1f} times the "
            "numbers of SciPy's factors."
        )


def main():
    keys = [*PROBLEMS, "cost"]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("keys", nargs="*", metavar="KEY", help=f"among {', '.join(keys)}")
    parser.add_argument("--values", type=int, default=50, help="the number of random values")
    parser.add_argument("--store", help="to keep the models and proofs in")
    arguments = parser.parse_args()
    unknown = set(arguments.keys) - set(keys)
    if unknown:
        parser.error(f"there is no benchmark {unknown.pop()}")
    holds = True
    with TemporaryDirectory() as folder:
        for key in arguments.keys or keys:
            if key == "cost":
                cost()
            else:
                holds &= certificates(key, arguments.store or folder, arguments.values)
    sys.exit(0 if holds else "A bound is below the true error.")


if __name__ == "__main__":
    main()
