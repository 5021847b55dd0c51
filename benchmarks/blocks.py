"""Training in many parameters: the thermal block beside pyMOR, and twelve parameters beside two.

    .venv/bin/pip install pymor
    .venv/bin/python benchmarks/blocks.py [PART ...]

The parts are pymor and twelve. Times are CPU times on one core, from an empty store.

pyMOR has our matrices and our norm, and is told that the problem is coercive, with its constant.
Its weak greedy gets 1,000 random training points, and stops at the least N that reaches our
tolerance at the test points, which an earlier run finds out. Our time includes the searches, the
validation and the store.
"""

import argparse
import sys
from bisect import bisect
from functools import partial
from importlib.util import find_spec
from tempfile import TemporaryDirectory

import skfem
from run import Study, np, timed
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad

from replicate import FormProblem

TOLERANCE = 5e-4
TICKS = np.linspace(0, 1, 13)
BASIS = skfem.Basis(skfem.MeshTri.init_tensor(TICKS, TICKS), skfem.ElementTriP2())


def block(columns, rows, source=lambda u: 1.0):
    """-div(k grad u) = source, with a conductivity in [0.1, 1] on each block."""
    names = [f"k{i}" for i in range(columns * rows)]

    def form(u, v, w):
        cell = np.floor(w.x[0] * columns) + columns * np.floor(w.x[1] * rows)
        conductivity = sum(w[name] * (cell == i) for i, name in enumerate(names))
        return conductivity * dot(grad(u), grad(v)) - source(u) * v

    box = dict.fromkeys(names, (0.1, 1.0))
    return FormProblem(form, BASIS, fixed=BASIS.get_dofs(), parameters=box)


class Truth:
    """The solutions at 1,000 random points."""

    def __init__(self, problem):
        self.problem = problem
        self.points = np.random.default_rng(1).uniform(0.1, 1.0, (1000, len(problem.parameters)))
        self.zero = np.zeros(problem.size)
        self.load = -problem.residual(self.zero, *self.points[0])
        self.states = np.array([spsolve(self.matrix(k).tocsc(), self.load) for k in self.points])

    def matrix(self, k):
        return self.problem.jacobian(self.zero, *k)

    def error(self, states):
        def norms(rows):
            return np.sqrt(np.einsum("ij,ij->i", rows, rows @ self.problem.product))

        return (norms(states - self.states) / norms(self.states)).max()


def ours(truth):
    problem = truth.problem
    with TemporaryDirectory() as folder:
        study = Study(problem, folder)
        training, run = timed(study.reduce)
        model = study.model()
        points = dict(zip(problem.parameters, truth.points.T, strict=True))
        fields = model.predict(points, states=True)["u"].values[:, 0]
        online, _ = timed(partial(model.predict, points))
    error = truth.error(np.array([problem.state({"u": ((), u)}) for u in fields]))
    return training, run.summary["n"], error, online


def theirs(truth):
    from pymor.algorithms.greedy import rb_greedy
    from pymor.core.logger import set_log_levels
    from pymor.models.basic import StationaryModel
    from pymor.operators.constructions import LincombOperator
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.parameters.functionals import (
        ExpressionParameterFunctional,
        ProjectionParameterFunctional,
    )
    from pymor.reductors.coercive import CoerciveRBReductor

    set_log_levels({"pymor": "ERROR"})
    size = len(truth.problem.parameters)
    parts = [NumpyMatrixOperator(truth.matrix(k).tocsc()) for k in np.eye(size)]
    factors = [ProjectionParameterFunctional("k", size, i) for i in range(size)]
    fom = StationaryModel(LincombOperator(parts, factors), NumpyMatrixOperator(truth.load[:, None]))
    product = NumpyMatrixOperator(truth.problem.product.tocsc())
    coercivity = ExpressionParameterFunctional("min(k)", fom.parameters)
    tests = [fom.parameters.parse(k) for k in truth.points]

    def greedy(**stop):
        reductor = CoerciveRBReductor(fom, product=product, coercivity_estimator=coercivity)
        rows = np.random.default_rng(0).uniform(0.1, 1.0, (1000, size))
        training = [fom.parameters.parse(k) for k in rows]
        return reductor, rb_greedy(fom, reductor, training, **stop)["rom"]

    def error(reductor, rom):
        return truth.error(
            np.array([reductor.reconstruct(rom.solve(mu)).to_numpy().ravel() for mu in tests])
        )

    reductor, _ = greedy(max_extensions=70)
    sizes = range(1, len(reductor.bases["RB"]) + 1)
    n = sizes[bisect(sizes, False, key=lambda n: error(reductor, reductor.reduce(n)) <= TOLERANCE)]
    training, (reductor, rom) = timed(partial(greedy, max_extensions=n))
    online, _ = timed(lambda: [rom.solve(mu) for mu in tests])
    return training, n, error(reductor, rom), online


def pymor():
    if find_spec("pymor") is None:
        sys.exit("Error: This part needs pyMOR. Install it with `pip install pymor`.")
    truth = Truth(block(3, 3))
    for name, side in (("ours", ours), ("pyMOR", theirs)):
        training, n, error, online = side(truth)
        print(
            f"{name}: {training:.1f} s, N = {n}, error {error:.1e}; {1e3 * online:.0f} µs a point"
        )


def twelve():
    """Once linear, and once with a source that saturates, which is hyper-reduced.

    The short training runs before and after the long one, so that both meet one machine.
    """
    for name, source in (("linear", lambda u: 1.0), ("nonlinear", lambda u: 1 / (1 + u * u))):
        seconds = []
        for shape in ((2, 1), (4, 3), (2, 1)):
            problem = block(*shape, source)
            with TemporaryDirectory() as folder:
                time, run = timed(Study(problem, folder).reduce)
            seconds.append(time)
            facts = {key: run.summary[key] for key in ("n", "lines", "stop")}
            print(f"{name}, {len(problem.parameters)} parameters: {time:.1f} s, {facts}")
        before, long, after = seconds
        print(
            f"{name}: twelve parameters take {2 * long / (before + after):.1f} times as long as two"
        )


if __name__ == "__main__":
    parts = {"pymor": pymor, "twelve": twelve}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    chosen = parser.parse_args().parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"There is no part {unknown.pop()!r}.")
    for name in chosen or parts:
        parts[name]()
