"""Our diagrams and orbits beside AUTO-07p's, on its demos abc and pp2.

    .venv/bin/python benchmarks/auto_peer.py

It needs Debian's auto-07p and gfortran. AUTO follows the one branch that it is given, in compiled
Fortran, and compiling is not timed. It is told at which Hopf points to start, and where to stop.
Ours is `diagram` from an empty store, which also searches for branches that it is not given.
"""

# ruff: noqa: E402
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from replicate.tuning import tune_this_process

tune_this_process()

import os
import resource
import subprocess
from dataclasses import dataclass
from tempfile import TemporaryDirectory

import numpy as np
from first_answer import CASES, from_empty, require

import replicate

LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
COMMON = """\
ILP=1, ISP=2, ISW=1, JAC=0, NMX=2000, NPR=2000, MXBF=0, IID=0
EPSL=1e-8, EPSU=1e-8, EPSS=1e-6, DS=0.02, DSMIN=1e-5, DSMAX=0.1, IADS=1
"""
PERIODIC = "IPS=2, ICP=[1, 11], NTST=25, NCOL=4, IAD=3, THL={11: 0.0}\n"
RUNS = 10
"""One run is about as short as a tick of the clock."""
AGREE = 1e-5
KINDS = {3: "hopf", 5: "cycle-fold", 7: "period-doubling", 8: "torus", 4: "value"}
"""By the last digit of AUTO's type."""


@dataclass(frozen=True)
class Demo:
    problem: str
    source: str
    size: int
    end: float
    values: tuple[float, ...]
    """Of mu, at which the periods are compared."""
    stops: tuple[str, ...]
    """Where to end the branch of orbits, for each of the first Hopf points."""


DEMOS = {
    "abc": Demo(
        "reactor.py:Reactor",
        "reactor.f90",
        3,
        0.4,
        (0.21, 0.213, 0.227, 0.25, 0.3),
        ("UZSTOP={1: 0.346}", "UZSTOP={1: 0.2599}"),
    ),
    "pp2": Demo(
        "oscillators.py:PredatorAndPrey",
        "predator.f90",
        2,
        0.8,
        (0.68, 0.7, 0.707),
        ("UZSTOP={11: 74.0}",),
    ),
}


def seconds_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def compiled(demo, folder):
    require(LIBRARY.is_dir(), "This needs AUTO-07p and gfortran. Set AUTO_DIR to its folder.")
    sources = [Path(__file__).with_name(name) for name in (demo.source, "unused.f90")]
    objects = sorted(LIBRARY.glob("*.o")) or [LIBRARY / "libauto.a"]
    program = folder / "auto"
    subprocess.run(["gfortran", "-O2", "-fopenmp", *sources, *objects, "-o", program], check=True)
    return program


def run(program, constants):
    """The CPU time of one run, and each labelled point as its kind, label, mu and last column."""
    folder = program.parent
    (folder / "fort.2").write_text(COMMON + constants + "\n")
    started = seconds_of_children()
    for _ in range(RUNS):
        subprocess.run([program], cwd=folder, check=True, capture_output=True)
    seconds = (seconds_of_children() - started) / RUNS
    rows = [line.split() for line in (folder / "fort.7").read_text().splitlines()]
    rows = [row for row in rows if row[0] != "0" and row[3] != "0"]
    kinds = [KINDS.get(abs(int(row[2])) % 10, "") for row in rows]
    return seconds, [
        (kind, row[3], float(row[4]), float(row[-1])) for kind, row in zip(kinds, rows, strict=True)
    ]


def run_auto(demo):
    """The times for the steady states and for the orbits, and the points of both."""
    with TemporaryDirectory() as name:
        folder = Path(name)
        program = compiled(demo, folder)
        size = f"NDIM={demo.size}\n"
        steady, points = run(program, f"{size}IPS=1, IRS=0, ICP=[1], UZSTOP={{1: {demo.end}}}")
        (folder / "fort.8").rename(folder / "fort.3")
        points = [point for point in points if point[0] == "hopf"]
        periodic = 0.0
        for (_, label, *_), stop in zip(list(points), demo.stops, strict=False):
            values = f"UZR={{1: {list(demo.values)}}}\n"
            seconds, more = run(program, f"{size}{PERIODIC}{values}IRS={label}, {stop}")
            periodic += seconds
            points += more[:-1]
    return steady, periodic, points


def compare(what, ours, theirs):
    ours, theirs = np.sort(ours), np.sort(theirs)
    agree = len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=AGREE, atol=0)
    require(agree, f"AUTO's {what} are {theirs}, and ours {ours}.")
    if len(ours):
        print(f"  {what}: {theirs.tolist()}, to {abs(ours / theirs - 1).max():.0e}")


def main():
    for name, demo in DEMOS.items():
        steady, periodic, theirs = run_auto(demo)
        problem = replicate.load_problem(f"{CASES}/{demo.problem}")
        _, diagram, _ = from_empty(problem, replicate.Study.diagram, lambda: None)
        _, whole, points = from_empty(problem, lambda s: s.diagram(orbits=True), lambda: None)
        print(f"{name}: steady states, ours {diagram:.3g} s / AUTO-07p {steady:.3g} s")
        print(f"{name}: with orbits, ours {whole:.3g} s / AUTO-07p {steady + periodic:.3g} s")
        for kind in ("hopf", "cycle-fold", "period-doubling", "torus"):
            ours = [point.mu for point in points if point.kind == kind]
            compare(f"points of the kind {kind}", ours, [p[2] for p in theirs if p[0] == kind])
        with TemporaryDirectory() as store:
            study = replicate.Study(problem, store)
            for mu in demo.values:
                periods = [p[3] for p in theirs if p[0] == "value" and np.isclose(p[2], mu)]
                compare(f"periods at {mu}", [orbit.period for orbit in study.orbits(mu)], periods)


if __name__ == "__main__":
    main()
