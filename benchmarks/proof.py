"""A stored proof against true errors at random values, and the cost of a bound.

    python benchmarks/proof.py PROBLEM [--store DIR] [--values 200]

The shipped record has a proof for coanda. For another problem, run `prove` first.
"""

import argparse
from contextlib import suppress
from time import process_time

import numpy as np

import replicate
from replicate.branches.tasks import Executor
from replicate.branches.units import full_system
from replicate.errors import NotStoredError
from replicate.runs.plans.assessment import certified
from replicate.runs.plans.proofs import load_proof, stored_proofs
from replicate.runs.predict.predictor import Predictor
from replicate.runs.records.proof_records import coverage
from replicate.runs.records.stored_model import StoredModel
from replicate.store.locations import readable_stores

NEAR = 2e-3
"""A tenth of the values lie this near the middle of a gap."""
ACCURACY = 1e-5
"""Of a true error. Newton's method also ends where round-off keeps its steps from shrinking."""


def proved_model(study):
    """The first stored model that has a proof, and the gaps of that."""
    problem, stores = study.problem, list(readable_stores(study.path))
    for store in stores:
        for run in store.runs(problem.name, None, "reduce", problem.definition, finished=True):
            with suppress(NotStoredError):  # The shipped record leaves some models' arrays out.
                predictor = Predictor(StoredModel(store, run, problem))
                for found in stored_proofs(stores, predictor.model):
                    return predictor, load_proof(stores, predictor.model), coverage(*found).gaps
    raise SystemExit("No store holds a proof. Run `prove` first.")


def true_error(system, state, mu):
    u, last = state, np.inf
    while True:
        step = system.solve(u, mu, system.residual(u, mu), 1e-3)
        u, length = u - step, system.norm(step)
        if length <= ACCURACY * system.norm(u - state) or length > last / 2:
            return system.norm(u - state)
        last = length


def seconds_each(function, items):
    started = process_time()
    for item in items:
        function(item)
    return (process_time() - started) / len(items)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem")
    parser.add_argument("--store")
    parser.add_argument("--values", type=int, default=200)
    arguments = parser.parse_args()
    predictor, proof, gaps = proved_model(replicate.Study(arguments.problem, arguments.store))
    model, random = predictor.model, np.random.default_rng(0)
    values = random.uniform(*model.run.settings["interval"], arguments.values)
    if gaps:
        middles = random.choice([(gap.low + gap.high) / 2 for gap in gaps], len(values) // 10)
        values[: len(middles)] = middles + random.uniform(-NEAR, NEAR, len(middles))
    roots = sorted(predictor.roots(sorted(values.tolist())), key=lambda item: (item[0], item[1].mu))
    bounds = {root: proof.bound(root.mu, root.u) for _, root in roots}
    covered = [root for root, bound in bounds.items() if bound is not None]
    print(f"{len(covered)} of {len(roots)} roots at {len(values)} values are covered.")
    if left := sorted({f"{root.mu:.6f}" for root in bounds if root not in covered}):
        print("Not covered: mu =", *left)
    online = seconds_each(lambda root: proof.bound(root.mu, root.u), 20 * covered)
    system = full_system(model.problem)
    errors = [true_error(system, model.basis.state(root.u), root.mu) for root in covered]
    with np.errstate(divide="ignore"):
        ratios = np.array([bounds[root] for root in covered]) / errors
    least, median, high = np.quantile(ratios, [0, 0.5, 0.9], method="lower")
    print(f"Bound over true error: least {least:.4f}, median {median:.3f}, 90% below {high:.3g}.")
    sharp = seconds_each(
        lambda root: certified(model, Executor(model.problem), [root]), roots[::50]
    )
    print(f"CPU time a root: {1e6 * online:.1f} microseconds, and {sharp:.3f} s with --sharp.")
    raise SystemExit(int(least < 1))


if __name__ == "__main__":
    main()
