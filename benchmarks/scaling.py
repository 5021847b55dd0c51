"""How offline time, online time and memory grow from the paper's mesh to ten times its unknowns.

    .venv/bin/python benchmarks/scaling.py [--engine ENGINE] [--method METHOD] [--workers N]

The offline work is one of the paper's greedy experiments in full, by default on two workers.
"""

import argparse
import threading
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import psutil
from run import (
    Cluster,
    Reporter,
    Runner,
    Store,
    StoredModel,
    coanda,
    one_by_one,
    reduced_system,
    timed,
)

from replicate.catalogue.channels import CHANNEL_CELLS
from replicate.catalogue.domains import CHANNEL
from replicate.paper.settings import reduction

MESHES = (CHANNEL_CELLS, (78, 84, 314))


class PeakMemory(threading.Thread):
    """The largest resident size of this process and its workers together."""

    def __init__(self):
        super().__init__(daemon=True)
        self.bytes, self.done = 0, threading.Event()
        self.start()

    def run(self):
        while not self.done.wait(0.2):
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            with suppress(psutil.NoSuchProcess):
                self.bytes = max(self.bytes, sum(member.memory_info().rss for member in family))


def offline(cells, options, folder):
    flow, store = coanda(CHANNEL.mesh(*cells), options.engine), Store.create(folder)
    plan = reduction(options.method, flow.parameter_range)
    with Cluster(options.workers) as cluster:
        if options.workers > 1:
            cluster.client()  # Starting the workers is not timed.
        memory = PeakMemory()
        seconds, run = timed(
            lambda: Runner(store, cluster, Reporter()).ensure(flow, plan), perf_counter
        )
        memory.done.set()
        memory.join()
    print(
        f"{flow.mesh.unknowns} unknowns: N = {run.summary['n']}, {run.factorisations} "
        f"factorisations, {seconds:.0f} s, {memory.bytes / 1e9:.1f} GB in all",
        flush=True,
    )
    return seconds, StoredModel(store, run, flow)


def online(models):
    """The median time of a reduced solve. The models take turns, so that noise hits both."""
    size = min(model.size for model in models)
    systems = [reduced_system(model.problem, model.model(size)) for model in models]
    starts = [model.seeds(size)[0].u for model in models]
    rounds = [
        [one_by_one(*pair, [1.97, 1.94, 1.91])[0] for pair in zip(systems, starts, strict=True)]
        for _ in range(301)
    ]
    return [sorted(times)[150] for times in zip(*rounds, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--engine", default="auto", choices=["auto", "fenics", "skfem"])
    parser.add_argument("--method", default="vanilla", choices=["vanilla", "adaptive", "deflated"])
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with TemporaryDirectory() as folder:
        runs = [offline(cells, options, Path(folder, str(k))) for k, cells in enumerate(MESHES)]
        (small, large), models = zip(*runs, strict=True)
        fast, slow = online(models)
    print(f"offline: {large / small:.1f} times; a reduced solve: {slow / fast:.2f} times")


if __name__ == "__main__":
    main()
