"""One reduced solve of Bratu on the square: `Study.predict` beside pyMOR with DEIM, in CPU time.

    .venv/bin/pip install pymor
    .venv/bin/python benchmarks/pymor_peer.py [--quick]

pyMOR has our basis, and the fewest DEIM points that make it as accurate as we are. Its nonlinear
term is dense and written by hand, and it has no line search. It has our predictor too, a Chebyshev
curve through its own roots. Its Newton solver takes one step from there, to see that it is within
the tolerance, whereas we check a curve when we fit it. Only our side evaluates outputs and names.
"""

# ruff: noqa: E402
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from replicate.tuning import tune_this_process

tune_this_process()

import argparse
from functools import cache
from importlib.util import find_spec
from tempfile import TemporaryDirectory

import numpy as np
import skfem
from forms import NEWTON, bratu, converged, free_dofs, in_turns
from numpy.polynomial.chebyshev import chebpts2
from scipy import sparse
from scipy.interpolate import BarycentricInterpolator
from skfem.models import laplace

from replicate import Study
from replicate.branches.units import full_system
from replicate.errors import ReplicateError
from replicate.runs.records.stored_model import StoredModel

REFINEMENTS = {False: 4, True: 3}
"""Neither solve depends on the mesh, but our outputs do."""
SPAN = (1.0, 6.5)
NODES = 61
VALUES, FEW = 1000, 50
"""We take all the values in one call. What goes value by value is timed on a few."""
EQUAL = 1.1
"""An error within this factor of ours counts as equal."""


def source_operator(problem, basis):
    """The term ∫ exp(u) v as a pyMOR operator, which can be restricted to a few test functions."""
    from pymor.operators.interface import Operator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.vectorarrays.numpy import NumpyVectorSpace

    class Source(Operator):
        linear = False

        def __init__(self, integrate, sample):
            self.integrate, self.sample = integrate, sample
            self.source = NumpyVectorSpace(sample.shape[1])
            self.range = NumpyVectorSpace(integrate.shape[0])

        def apply(self, states, mu=None):
            return self.range.make_array(self.integrate @ np.exp(self.sample @ states.to_numpy()))

        def jacobian(self, states, mu=None):
            slopes = np.exp(self.sample @ states.to_numpy())
            return NumpyMatrixOperator((self.integrate * slopes.T) @ self.sample)

        def restricted(self, dofs):
            points = np.unique(self.integrate[dofs].indices)
            needed = np.unique(self.sample[points].indices)
            parts = self.integrate[dofs][:, points], self.sample[points][:, needed]
            return Source(*(part.toarray() for part in parts)), needed

    values = np.stack([np.asarray(function) for (function,) in basis.basis])
    points, dofs = np.broadcast_arrays(
        np.arange(basis.dx.size).reshape(basis.dx.shape), basis.element_dofs[..., None]
    )
    sample = sparse.csr_matrix((values.ravel(), (points.ravel(), dofs.ravel())))
    sample = sample[:, free_dofs(problem)]
    return Source((sample.T @ sparse.diags(basis.dx.ravel())).tocsr(), sample)


def deim_solvers(problem, basis, vectors, snapshots):
    """For ever more DEIM points, their number and a function from mu and a guess to a root."""
    from pymor.algorithms.ei import deim
    from pymor.algorithms.projection import project
    from pymor.core.logger import set_log_levels
    from pymor.operators.ei import EmpiricalInterpolatedOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.base import Mu
    from pymor.parameters.functionals import ProjectionParameterFunctional
    from pymor.solvers.newton import NewtonSolver

    set_log_levels({"pymor": "ERROR"})
    source, free = source_operator(problem, basis), free_dofs(problem)
    stiffness = NumpyMatrixOperator(laplace.assemble(basis)[free][:, free])
    modes = source.source.from_numpy(vectors.T)
    dofs, collateral, _ = deim(source.apply(source.source.from_numpy(snapshots.T)), rtol=1e-12)
    newton = NewtonSolver(rtol=NEWTON.accuracy, relax=1.0)
    for count in range(len(vectors), len(dofs) + 1):
        term = EmpiricalInterpolatedOperator(source, dofs[:count], collateral[:count], False)
        reduced = project(stiffness - term * ProjectionParameterFunctional("mu"), modes, modes)

        def solve(mu, guess, reduced=reduced, zero=reduced.range.zeros()):  # noqa: B008
            start = reduced.source.make_array(guess)
            return newton.solve(reduced, zero, mu=Mu(mu=mu), initial_guess=start).to_numpy()[:, 0]

        yield count, solve


@cache
def online(quick):
    """The seconds for each root: pyMOR's, ours in one call, and ours with a call for each value."""
    if find_spec("pymor") is None:
        raise ReplicateError("online_vs_pymor needs pyMOR. Install it with `pip install pymor`.")
    problem, basis = bratu(skfem.MeshTri().refined(REFINEMENTS[quick]), skfem.ElementTriP2())
    full, nodes = full_system(problem), np.interp(chebpts2(NODES), (-1, 1), SPAN).tolist()
    with TemporaryDirectory() as folder:
        study = Study(problem, folder)
        run = study.reduce("deflated")
        reduced = StoredModel(study.store, run, problem).basis
        ours = np.array([root.u for root in study.predict(nodes, states=True)])
        at = np.repeat(nodes, 2).tolist()
        exact = np.array([converged(full, mu, u) for mu, u in zip(at, ours, strict=True)])

        def error(states):
            return max(full.norm(u - v) / full.norm(v) for u, v in zip(states, exact, strict=True))

        starts = (ours - problem.lifting) @ (problem.product @ reduced.vectors.T)
        for count, solve in deim_solvers(problem, basis, reduced.vectors, exact):  # noqa: B007
            roots = np.array(list(map(solve, at, starts)))
            if (theirs := error(map(reduced.state, roots))) <= EQUAL * error(ours):
                break
        else:
            raise ReplicateError("No number of DEIM points makes pyMOR as accurate as we are.")
        curves = BarycentricInterpolator(nodes, roots.reshape(NODES, 2, -1))
        values = np.random.default_rng(0).uniform(*SPAN, VALUES).tolist()
        guesses = [(mu, a) for mu in values[:FEW] for a in curves(mu)]
        steps = [np.linalg.norm(solve(mu, a) - a) / np.linalg.norm(a) for mu, a in guesses]
        if not max(steps) <= NEWTON.accuracy:
            raise ReplicateError("pyMOR's predictor is worse than ours: it needs a second step.")
        works = [
            lambda: [solve(*guess) for guess in guesses],
            lambda: study.predict(values),
            lambda: [study.predict(mu) for mu in values[:FEW]],
        ]
        times = in_turns(works, 9) / (2 * np.array([FEW, VALUES, FEW]))
    print(f"N = {len(reduced.vectors)}, and {count} DEIM points", file=sys.stderr)
    print(f"Largest relative errors: pyMOR {theirs:.1e}, ours {error(ours):.1e}", file=sys.stderr)
    return times


KEYS = {
    "online_vs_pymor": (lambda quick: online(quick)[[0, 1]], 5),
    "one_call_vs_pymor": (lambda quick: online(quick)[[0, 2]], 5),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--quick", action="store_true", help="a coarse mesh, to try the script")
    try:
        for key, (measure, target) in KEYS.items():
            theirs, ours = measure(parser.parse_args().quick)
            print(f"{key}: {theirs:.3g} s / {ours:.3g} s = {theirs / ours:.2f}, target {target}")
    except ReplicateError as error:
        sys.exit(f"Error: {error}")
