"""RBniCS's own POD-Galerkin pipeline on the Coanda problem, beside ours."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any, cast

import numpy as np

from replicate.branches.newton.method import newton
from replicate.catalogue.flow import Flow
from replicate.errors import InputError, ReplicateError
from replicate.fem.installed import HOW_TO_INSTALL, choose_engine
from replicate.rom.certify.estimators import field_lengths
from replicate.rom.greedy.printed.snapshots import plain_snapshots
from replicate.rom.models.reducer import reduced_system
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.plans.printed_reduction import Pod
from replicate.runs.records.stored_model import StoredModel
from replicate.store import ErrorRecord

LEAST_EIGENVALUE = 1e-8
"""Eigenvalues below this share of the first are not compared. RBniCS diagonalises the Gram matrix,
which gives each only to a few times 1e-16 of the first."""
EIGENVALUE_TOLERANCE = 1e-6
"""Relative, on the others."""
VELOCITY_TOLERANCE = 1e-8
"""Relative. The velocity spaces are the same, so only the two Newton tolerances remain."""
PRESSURE_SHARE = 0.1
"""RBniCS compresses the snapshots' supremizers, while we take those of the pressure modes. The
pressures therefore differ, but by less than this share of their largest error."""


def has_rbnics() -> bool:
    return choose_engine("auto") == "fenics" and find_spec("rbnics") is not None


def require_rbnics() -> None:
    if not has_rbnics():
        raise InputError(f"RBniCS and a working FEniCS are needed. {HOW_TO_INSTALL}.")


def run_rbnics(
    flow: Flow, training: Sequence[float], test: Sequence[float], n: int, errors: bool = True
) -> dict[str, Any]:
    """The output of `rbnics_child.py`, run in a process and a folder of its own."""
    require_rbnics()
    mesh = flow.mesh
    child = Path(__file__).with_name("rbnics_child.py")
    given: dict[str, Any] = {f"{name}_edges": mesh.boundaries[name] for name in ("inlet", "wall")}
    given |= {"points": mesh.points, "triangles": mesh.triangles, "nodes": mesh.nodes}
    given |= {"lifting": flow.fields(flow.lifting)["velocity"][1], "errors": errors}
    with TemporaryDirectory(prefix="rbnics-") as folder:
        np.savez(Path(folder, "input.npz"), training=training, test=test, n=n, **given)
        done = subprocess.run(
            [sys.executable, "-P", str(child)],
            cwd=folder,
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            last_words = done.stderr.strip().rpartition("\n")[2]
            raise ReplicateError(f"RBniCS failed with exit code {done.returncode}: {last_words}")
        with np.load(Path(folder, "output.npz")) as output:
            return dict(output)


@dataclass(frozen=True, kw_only=True)
class Crosscheck(Plan):
    """The same snapshot values and the same N in both, compared at a few other values."""

    kind = "crosscheck"
    has_fields = False
    method: str = "rbnics"
    pod: Pod
    test: tuple[float, ...]

    def compute(self, run: Run) -> Summary:
        step = run.recall("rbnics")
        if step is not None:
            return step.note
        flow = cast(Flow, run.problem)
        model = StoredModel(run.store, run.inputs[0], flow)
        theirs = run_rbnics(flow, self.pod.training, self.test, model.size)
        points = self._compare(run, model, theirs)
        ours = model.arrays.records[-1].details["eigenvalues"]
        eigenvalues = {
            name: {"ours": values, "rbnics": theirs[f"{name}_eigenvalues"].tolist()}
            for name, values in ours.items()
        }
        differences = {
            "eigenvalues": max(
                abs(b / a - 1)
                for pair in eigenvalues.values()
                for a, b in zip(pair["ours"], pair["rbnics"], strict=False)
                if a > LEAST_EIGENVALUE * pair["ours"][0]
            ),
            **{name: max(point["difference"][name] for point in points) for name in flow.blocks},
        }
        tolerances = {
            "eigenvalues": EIGENVALUE_TOLERANCE,
            "velocity": VELOCITY_TOLERANCE,
            "pressure": PRESSURE_SHARE * max(point["ours"]["pressure"] for point in points),
        }
        summary = {
            "n": model.size,
            "eigenvalues": eigenvalues,
            "points": points,
            "offline_seconds": {
                "ours": model.run.seconds,
                "rbnics": theirs["offline_seconds"].item(),
            },
            "differences": differences,
            "tolerances": tolerances,
            "agree": bool(theirs["converged"].all())
            and all(differences[name] <= tolerances[name] for name in tolerances),
        }
        run.commit("rbnics", [_error_record(point, model.size) for point in points], summary)
        return summary

    def _compare(
        self, run: Run, model: StoredModel, theirs: dict[str, Any]
    ) -> list[dict[str, Any]]:
        flow = run.problem
        points = []
        system = reduced_system(flow, model.model(model.size))
        seeds = model.seeds(model.size)
        truths = next(run.executor.map(plain_snapshots, [(self.test, self.newton)])).log
        for k, truth in enumerate(truths):
            guess = min(seeds, key=lambda seed: abs(seed.mu - truth.mu)).u
            started = perf_counter()
            root = newton(system, truth.mu, guess, self.newton)
            seconds = perf_counter() - started
            if not (root.converged and truth.converged):
                raise ReplicateError(f"The crosscheck's solve at mu = {truth.mu} did not converge.")
            ours = model.basis.state(root.u)
            other = flow.state({name: ((), theirs[name][k]) for name in flow.blocks})

            def relative(v: Any, u: Any = truth.u) -> dict[str, float]:
                lengths = zip(flow.blocks, field_lengths(flow, v).tolist(), strict=True)
                norms = flow.norms(u)
                return {name: length / norms[name] for name, length in lengths}

            errors = {name: float(theirs[f"{name}_errors"][k]) for name in flow.blocks}
            points.append(
                {
                    "mu": truth.mu,
                    "ours": relative(ours - truth.u) | {"seconds": seconds},
                    "rbnics": errors | {"seconds": float(theirs["online_seconds"][k])},
                    "difference": relative(ours - other),
                }
            )
        return points


def _error_record(point: dict[str, Any], n: int) -> ErrorRecord:
    velocity = point["rbnics"]["velocity"]
    pressure = point["rbnics"]["pressure"]
    return ErrorRecord(
        mu=point["mu"],
        branch="symmetric",
        n=n,
        kind="galerkin",
        total=velocity + pressure,
        absolute=None,
        velocity=velocity,
        pressure=pressure,
    )
