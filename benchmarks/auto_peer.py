"""Our diagram of the reactor beside AUTO-07p's. It needs Debian's auto-07p and gfortran.

    .venv/bin/python benchmarks/auto_peer.py

AUTO follows the one branch that it is given, in compiled Fortran, and compiling is not timed.
Ours is `diagram` from an empty store, which also searches for branches that it is not given.
"""

# ruff: noqa: E402
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from replicate.tuning import tune_this_process

tune_this_process()

import os
import re
import resource
import subprocess
from tempfile import TemporaryDirectory

import numpy as np
from first_answer import CASES, from_empty, require

import replicate

LIBRARY = Path(os.environ.get("AUTO_DIR", "/usr/lib/auto-07p")) / "lib"
CONSTANTS = """\
NDIM=3, IPS=1, IRS=0, ILP=1, ICP=[1], ISP=2, ISW=1, JAC=0, NMX=1000, NPR=1000, MXBF=10
EPSL=1e-8, EPSU=1e-8, EPSS=1e-6, DS=0.02, DSMIN=1e-4, DSMAX=0.1, IADS=1, IID=0
UZSTOP={1: 0.4}
"""
RUNS = 20
"""One run is shorter than a tick of the clock."""


def seconds_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def run_auto():
    """The CPU time of one run, and its Hopf points."""
    require(LIBRARY.is_dir(), "This needs AUTO-07p and gfortran. Set AUTO_DIR to its folder.")
    source = Path(__file__).with_name("reactor.f90")
    with TemporaryDirectory() as folder:
        program = Path(folder) / "reactor"
        objects = sorted(LIBRARY.glob("*.o")) or [LIBRARY / "libauto.a"]
        subprocess.run(["gfortran", "-O2", "-fopenmp", source, *objects, "-o", program], check=True)
        (Path(folder) / "fort.2").write_text(CONSTANTS)
        started = seconds_of_children()
        for _ in range(RUNS):
            run = subprocess.run([program], cwd=folder, check=True, capture_output=True, text=True)
        seconds = (seconds_of_children() - started) / RUNS
    return seconds, [float(mu) for mu in re.findall(r"HB +\d+ +(\S+)", run.stdout)]


def main():
    theirs, hopf_points = run_auto()
    problem = replicate.load_problem(f"{CASES}/reactor.py:Reactor")
    _, ours, points = from_empty(problem, replicate.Study.diagram, lambda: None)
    found = [point.mu for point in points]
    agree = len(found) == len(hopf_points) and np.allclose(found, hopf_points, rtol=1e-5)
    require(agree, f"AUTO's Hopf points are {hopf_points}, and ours {found}.")
    print(f"ours {ours:.3g} s / AUTO-07p {theirs:.3g} s = {ours / theirs:.0f}")


if __name__ == "__main__":
    main()
