"""The reduced model of coanda-width: its cost, its errors, its pitchfork curve and its speed.

    .venv/bin/python benchmarks/box.py [--store DIR] [--quick] [--workers N] [PART ...]

The parts are offline, errors, curve, speed and scattered. The workers build the model, unless
the store has it. Other times are CPU times on one core.
"""

import argparse
import resource
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from run import NEWTON, Store, follow, newton, np, timed
from scaling import PeakMemory
from scipy.interpolate import BarycentricInterpolator
from scipy.optimize import root_scalar

from replicate import Study
from replicate.branches.continuation.deflated import deflated_continuation
from replicate.branches.units import full_system
from replicate.catalogue.channels import CHANNEL_CELLS
from replicate.catalogue.domains import CHANNEL
from replicate.catalogue.flow import Flow
from replicate.catalogue.width import VariableWidth
from replicate.problem.parameters import sliced
from replicate.rom.certify.estimators import field_lengths

VALUES, WIDTHS = np.linspace(0.5, 2.0, 50).tolist(), np.linspace(1.5, 3.5, 50).tolist()
CHEBYSHEV = (2.5 - np.cos(np.linspace(0, np.pi, 7))).round(12).tolist()
"""The widths at which the full pitchfork is located, and through which it is interpolated."""


def cpu_seconds():
    """Of this process, and of its workers once they have ended."""
    both = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in both)


@dataclass
class Benchmark:
    problem: VariableWidth
    store: Store
    workers: int
    training_seconds: float | None = None

    @cached_property
    def run(self):
        if stored := self.store.runs(self.problem.name, kind="reduce", finished=True):
            return stored[-1]
        memory, started, before = PeakMemory(), perf_counter(), cpu_seconds()
        run = Study(self.problem, self.store.path, workers=self.workers).reduce()
        self.training_seconds = cpu_seconds() - before
        memory.done.set()
        print(
            f"training: {perf_counter() - started:.0f} s, {self.training_seconds:.0f} s of CPU, "
            f"{memory.bytes / 1e9:.1f} GB in all"
        )
        return run

    @cached_property
    def study(self):
        _ = self.run
        return Study(self.problem, self.store.path)

    def offline(self):
        keys = ("stop", "n", "iterations", "snapshots", "lines", "training", "estimator")
        facts = {key: self.run.summary[key] for key in keys}
        runs = self.store.runs(self.problem.name)
        print(f"offline: {facts}, {sum(run.factorisations for run in runs)} factorisations")

    def reduced_pitchfork(self, width):
        """Where the number of predicted roots changes."""
        low, high = VALUES[0], VALUES[-1]
        for _ in range(4):
            values = np.linspace(low, high, 16).tolist()
            counts = [len(self.study.predict(mu, at={"width": width})) for mu in values]
            low, high = values[counts.index(1) - 1 :][:2]
        return (low + high) / 2

    def full_pitchfork(self, width, near):
        """Where the symmetric flow's Jacobian is singular, which is a pole of its inverse."""
        system = full_system(sliced(self.problem, {"width": width}))
        (reduced,) = self.study.predict(1.01 * near, at={"width": width}, states=True)
        start = newton(system, reduced.mu, reduced.u, NEWTON)
        mode = system.critical_mode(start.u, start.mu)

        def signed_beta(mu):
            (root,) = follow(system, start, [float(mu)], NEWTON)
            response = system.factorise(root.u, root.mu).solve(system.weigh(mode.left))
            return 1 / (system.weigh(mode.right) @ response)

        # Bisection would end on the pitchfork itself, where no solve is accurate.
        return root_scalar(signed_beta, x0=start.mu, x1=0.99 * near, xtol=1e-4 * near).root

    @cached_property
    def pitchforks(self):
        reduced = {width: self.reduced_pitchfork(width) for width in {*CHEBYSHEV, 1.875}}
        return {w: (mu, self.full_pitchfork(w, mu)) for w, mu in sorted(reduced.items())}

    def curve(self):
        for width, (reduced, full) in self.pitchforks.items():
            print(
                f"curve: width {width:.3f}, mu* {full:.5f}, model's {reduced / full - 1:+.1e} off"
            )

    def errors(self):
        """Each solution is the limit of Newton's method from a root, and they must all differ."""
        pitchfork = BarycentricInterpolator(CHEBYSHEV, [self.pitchforks[w][1] for w in CHEBYSHEV])
        points = np.random.default_rng(0).uniform((0.5, 1.5), (2.0, 3.5), (100, 2)).tolist()
        whole, far, near = 0, [], []
        for mu, width in points:
            roots = self.study.predict(mu, at={"width": width}, states=True)
            system, true = full_system(sliced(self.problem, {"width": width})), []
            for root in roots:
                solve = newton(system, mu, root.u, NEWTON)
                if solve.converged and not any(system.same_root(solve.u, v) for v in true):
                    true.append(solve.u)
                    error = field_lengths(self.problem, root.u - solve.u)[0]
                    errors = far if abs(mu / pitchfork(width) - 1) > 0.01 else near
                    errors.append(error / self.problem.norms(solve.u)["velocity"])
            expected = 3 if mu < pitchfork(width) else 1
            whole += len(roots) == len(true) == expected
        print(
            f"errors: every branch at {whole} of {len(points)} pairs; relative velocity error of "
            f"{len(far)} roots at most {max(far):.1e}, median {np.median(far):.1e}; of {len(near)} "
            f"within 1% of mu* at most {max(near, default=0):.1e}"
        )

    def full_order(self, width):
        """Seconds for a slice: finding its branches, and only following them once they are known.

        The flow on the stretched mesh is the faster to assemble. Its set-up is not timed.
        """
        problem = self.problem
        flow = Flow(problem.stretched(width), problem.peak, (0.5, 2.0), problem.observables)
        newton(full_system(flow), VALUES[-1], flow.lifting, NEWTON)
        finding, found = timed(lambda: deflated_continuation(full_system(flow), VALUES, NEWTON))
        ahead = {root: [mu for mu, at in found if k in at] for k, root in found.roots[0].items()}
        following, _ = timed(
            lambda: [list(follow(full_system(flow), *start, NEWTON)) for start in ahead.items()]
        )
        return finding, following, [len(roots) for _, roots in found]

    def speed(self):
        """Each turn reads the model from the store anew, and has one full-order slice."""
        pairs, turns, _ = len(VALUES) * len(WIDTHS), [], self.run
        for width in (WIDTHS[k] for k in (8, 25, 41)):
            predict = partial(Study(self.problem, self.store.path).predict, at={"width": WIDTHS})
            with warnings.catch_warnings(action="error", category=UserWarning):
                seconds, found = timed(partial(predict, VALUES))
            finding, following, counts = self.full_order(width)
            ours = Counter(p.mu for p in found if np.isclose(p.parameters["width"], width))
            assert counts == [ours[mu] for mu in sorted(ours)]
            turns.append((seconds / pairs, finding / len(VALUES), following / len(VALUES)))
        ours, *peers = np.mean(turns, axis=0)
        print(f"speed: {1e3 * ours:.2f} ms for each pair")
        for name, peer in zip(("finding", "following"), peers, strict=True):
            paid = self.training_seconds and self.training_seconds / (peer - ours)
            payback = f"; paid for after {paid:.0f} pairs" if paid else ""
            print(f"speed: {name} branches {1e3 * peer:.0f} ms, {peer / ours:.0f} times{payback}")

    def scattered(self):
        """As many random pairs as the grid has, beside the grid. Both have answered once."""
        model = self.study.model()
        pairs = np.random.default_rng(0).uniform((0.5, 1.5), (2.0, 3.5), (2500, 2))
        model.predict({"mu": 1.0, "width": 2.0})
        grid, _ = timed(partial(self.study.predict, VALUES, at={"width": WIDTHS}))
        seconds, table = timed(partial(model.predict, {"mu": pairs[:, 0], "width": pairs[:, 1]}))
        print(
            f"scattered: {seconds / 2.5:.2f} ms for each pair, which is {seconds / grid:.2f} "
            f"times a pair of the grid; {table['doubtful'].sum():d} are doubtful"
        )


def main():
    parts = ["offline", "errors", "curve", "speed", "scattered"]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--store", type=Path, help="a store to keep the model in")
    parser.add_argument("--quick", action="store_true", help="on a mesh of 5,000 unknowns")
    parser.add_argument("--workers", type=int, default=2, help="how many build the model")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"There is no part {unknown.pop()!r}.")
    problem = VariableWidth(CHANNEL.mesh(*((12, 10, 44) if arguments.quick else CHANNEL_CELLS)))
    with TemporaryDirectory() as folder:
        benchmark = Benchmark(problem, Store.create(arguments.store or folder), arguments.workers)
        for part in arguments.parts or parts:
            getattr(benchmark, part)()


if __name__ == "__main__":
    main()
