"""Our speed beside our peers', as ratios within one run. Most keys need scripts/install-fenics.

    .venv/bin/python benchmarks/run.py [--json] [--quick] [KEY ...]

Both sides have the same mesh, the same tolerance and one core, and must get the same answer.
Times are CPU times, except where there are two workers.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from replicate.tuning import tune_this_process

tune_this_process()

import argparse
import json
import shutil
from functools import cached_property, partial
from importlib.util import find_spec
from itertools import islice
from tempfile import TemporaryDirectory
from time import perf_counter, process_time

import first_answer
import forms
import mumps_peer
import numpy as np
import pymor_peer
from scipy.sparse.linalg import splu

from replicate import Study
from replicate.branches.continuation.natural import follow
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.units import full_system
from replicate.catalogue.channels import coanda
from replicate.errors import ReplicateError
from replicate.paper.crosscheck import require_rbnics, run_rbnics
from replicate.paper.experiments import Experiments
from replicate.paper.full_order import inf_sup_constants
from replicate.paper.settings import PAPER, QUICK
from replicate.rom.greedy.printed.refinement import equispaced
from replicate.rom.models.reducer import reduced_system
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Reporter, Runner
from replicate.runs.plans.printed_reduction import Pod
from replicate.runs.records.convert import solutions
from replicate.runs.records.stored_model import StoredModel
from replicate.store import Store

CONTRIBUTED = forms.KEYS | pymor_peer.KEYS | mumps_peer.KEYS | first_answer.COSTS
"""From other scripts: a key's function of `quick`, which gives both times, and its target."""
TARGETS = {
    "continuation": 6,
    "inf_sup": 7,
    "predict_one": 300,
    "predict_many": 2000,
    "certified": 300,
    "online_vs_rbnics": 5000,
    "online_vs_full": 300,
    "two_workers": 1.6,
} | {key: target for key, (_, target) in CONTRIBUTED.items()}
ROUNDS = 3
NEWTON = NewtonSettings()
VALUES = equispaced(2.0, 0.5, 51)


def timed(work, clock=process_time):
    started, result = clock(), work()
    return clock() - started, result


def in_turns(peer, work):
    """The mean time and the result of each side: the peer's steps, and all our work.

    Ours runs after every tenth step of the peer, so that a machine's slow spells hit both alike.
    """
    theirs, ours = 0.0, []
    for _ in range(ROUNDS):
        steps, expected = peer(), []
        while (turn := timed(lambda steps=steps: list(islice(steps, 10))))[1]:
            theirs, expected = theirs + turn[0], expected + turn[1]
            seconds, result = timed(work)
            ours.append(seconds)
    return (theirs / ROUNDS, expected), (np.mean(ours), result)


def require_same(ours, theirs, tolerance):
    miss = np.abs(np.subtract(ours, theirs)).max() / np.abs(theirs).max()
    if not miss <= tolerance:
        raise ReplicateError(f"The two sides differ by {miss:.1e}, more than {tolerance:g}.")


def one_by_one(system, start, values):
    """Newton at each value from the solution at the one before: the roots, and the mean time."""

    def solve():
        u = start
        return [u := newton(system, mu, u, NEWTON).u for mu in values]

    seconds, roots = timed(solve)
    return seconds / len(values), roots


class Benchmarks:
    """Each measurement returns the peer's seconds and ours. Set-up and compiling are not timed."""

    def __init__(self, scale, folder):
        self.experiments, self.folder = Experiments(scale), folder
        # Either of our engines will do, and scikit-fem's residual is the faster.
        self.flow = coanda(self.experiments.coanda.mesh, "skfem")
        self.sweep = self.experiments["sweep"][1]
        self.runner = Runner(Store.create(folder / "store"), Cluster(), Reporter())
        self.start = newton(full_system(self.flow), 2.0, self.flow.guess(2.0), NEWTON)

    @cached_property
    def peer(self):
        from peers import DolfinChannel

        peer = DolfinChannel(self.flow)
        list(peer.continuation(self.start, VALUES[1:2]))
        list(peer.inf_sup([(self.start.u, 2.0)]))
        return peer

    def path(self):
        return [root.u for root in follow(full_system(self.flow), self.start, VALUES[1:], NEWTON)]

    def continuation(self):
        peer = partial(self.peer.continuation, self.start, VALUES[1:])
        (theirs, expected), (ours, path) = in_turns(peer, self.path)
        require_same(path, expected, 1e-9)
        return theirs, ours

    def inf_sup(self):
        states = list(zip([self.start.u, *self.path()], VALUES, strict=True))
        sides = partial(self.peer.inf_sup, states), partial(inf_sup_constants, self.flow, states)
        (theirs, expected), (ours, betas) = in_turns(*sides)
        require_same(np.divide(betas, expected), 1.0, 1e-4)
        return theirs, ours

    def predict_one(self):
        return self._predictions(calls=10, values=1)

    def predict_many(self):
        return self._predictions(calls=1, values=1000)

    def certified(self):
        return self._predictions(calls=10, values=1, certify=True)

    def online_vs_rbnics(self):
        require_rbnics()
        plan = Pod(interval=(0.5, 2.0), points=self.experiments.scale.crosscheck, size=12)
        model, values = self._model(plan), VALUES[:6]
        output = run_rbnics(self.flow, plan.training, values, model.size, errors=False)
        ours, roots = self._online(model, model.roots(values[:1])[0][1].u, values[1:])
        velocities = [self.flow.fields(model.basis.state(a))["velocity"][1] for a in roots]
        require_same(velocities, output["velocity"][1:], 1e-8)
        return output["online_seconds"][1:].mean(), ours

    def online_vs_full(self):
        model = self._model(Pod(interval=(0.5, 2.0), points=51, size=25, sweep=self.sweep))
        first, *values = VALUES[40:]
        a = max(model.roots([first]), key=lambda item: self._vy(model, item[1].u))[1].u
        ours, roots = self._online(model, a, values)
        system = full_system(self.flow)
        start = newton(system, first, model.basis.state(a), NEWTON).u
        theirs, states = one_by_one(system, start, values)
        require_same([model.basis.state(root) for root in roots], states, 1e-3)
        return theirs, ours

    def two_workers(self):
        self.runner.ensure(self.flow, self.sweep.survey)
        times, results = {1: [], 2: []}, []
        for turn, workers in enumerate((1, 2) * ROUNDS):
            store = Store(shutil.copytree(self.runner.store.path, self.folder / f"turn-{turn}"))
            with Cluster(workers) as cluster:
                warm = [([(self.start.u, 2.0)],)] * 4
                list(cluster.executor(self.flow).map(inf_sup_constants, warm))
                runner = Runner(Store.create(store.path), cluster, Reporter())
                seconds, run = timed(
                    lambda runner=runner: runner.ensure(self.flow, self.sweep), perf_counter
                )
            times[workers].append(seconds)
            results.append([solve.outputs["p_inlet"] for solve in solutions(store, run)])
        require_same(results, results[0], 1e-13)
        self.runner = Runner(runner.store, Cluster(), Reporter())
        return np.mean(times[1]), np.mean(times[2])

    def _predictions(self, calls, values, certify=False):
        """SciPy's LU of the paper's Jacobian, and `Study.predict` for each value, always new.

        The study has the shipped record, and has answered once. The values cover the whole range.
        """
        study = Study("coanda", self.folder / "empty")
        random = np.random.default_rng(0)
        problem, first = study.problem, study.predict(0.7, certify=certify, states=True)
        full = [newton(full_system(problem), 0.7, root.u, NEWTON).u for root in first]
        require_same([root.u for root in first], full, 1e-3)
        jacobian, theirs, ours = problem.jacobian(full[0], 0.7).tocsc(), [], []
        for _ in range(3 * ROUNDS):
            theirs.append(timed(partial(splu, jacobian))[0])
            strata = np.arange(calls * values) + random.random(calls * values)
            for mu in random.permutation(0.5 + 1.5 * strata / len(strata)).reshape(calls, values):
                seconds, roots = timed(partial(study.predict, mu.tolist(), certify=certify))
                require_same(sorted({root.mu for root in roots}), np.sort(mu), 1e-10)
                ours.append(seconds / values)
        return np.mean(theirs), np.mean(ours)

    def _model(self, plan):
        return StoredModel(self.runner.store, self.runner.ensure(self.flow, plan), self.flow)

    def _vy(self, model, a):
        return self.flow.outputs(model.basis.state(a), 1.0)["vy"]

    def _online(self, model, start, values):
        system = reduced_system(self.flow, model.model(model.size))
        trials = [one_by_one(system, start, values) for _ in range(51)]
        return sorted(trials, key=lambda trial: trial[0])[25]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("keys", nargs="*", metavar="KEY", help=f"among {', '.join(TARGETS)}")
    parser.add_argument("--json", action="store_true", help="print one object of ratios")
    parser.add_argument("--quick", action="store_true", help="a coarse mesh, to try the script")
    arguments = parser.parse_args()
    if unknown := set(arguments.keys) - set(TARGETS):
        parser.error(f"there is no benchmark {unknown.pop()}")
    keys, ratios = arguments.keys or [*TARGETS], {}
    if not (arguments.keys or find_spec("pymor")):
        keys = [key for key in keys if key not in pymor_peer.KEYS]
        print(f"Without pyMOR, {' and '.join(pymor_peer.KEYS)} are left out.", file=sys.stderr)
    with TemporaryDirectory() as folder:
        benchmarks = Benchmarks(QUICK if arguments.quick else PAPER, Path(folder))
        # The sweep is timed first, since a later benchmark would leave it stored.
        for key in sorted(keys, key=lambda key: key != "two_workers"):
            if key in CONTRIBUTED:
                theirs, ours = CONTRIBUTED[key][0](arguments.quick)
            else:
                theirs, ours = getattr(benchmarks, key)()
            is_cost = key in first_answer.COSTS
            above, below = (ours, theirs) if is_cost else (theirs, ours)
            ratios[key] = float(above / below)
            line = f"{key}: {above:.3g} s / {below:.3g} s = {ratios[key]:.2f}"
            line += f", target {'at most' if is_cost else 'at least'} {TARGETS[key]:.6g}"
            print(line, file=sys.stderr if arguments.json else sys.stdout, flush=True)
    if arguments.json:
        print(json.dumps(ratios))


if __name__ == "__main__":
    try:
        main()
    except ReplicateError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
