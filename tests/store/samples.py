"""Synthetic records, shaped like those of a channel flow."""

import sqlite3
import subprocess
import sys
import textwrap
from contextlib import closing
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np

from replicate.mesh.triangles import Mesh
from replicate.store import (
    BasisRecord,
    BifurcationRecord,
    ErrorRecord,
    EstimateRecord,
    ProofRecord,
    RootRecord,
    RunSpec,
    SolveRecord,
)

ROOT = Path(__file__).parents[2]
MESH = Mesh(
    np.array([[0.0, 0.0], [2.0, 0.0], [2.0, 1.0], [0.0, 1.0]]),
    np.array([[0, 1, 2], [0, 2, 3]]),
    {"inlet": np.array([[0, 3]])},
)
GEOMETRY = MESH.variables()
SIGNS = {"symmetric": 0.0, "upper": 1.0, "lower": -1.0}
MUS = (0.5, 0.75, 1.0, 2.0)


def spec(**changes):
    values = {"problem": "coanda", "definition": "d1", "engine": "skfem", "kind": "sweep"}
    return RunSpec(**values | {"method": "full", "settings": {"seed": 7}} | changes)


def solve(mu, branch="symmetric", **changes):
    x, y = MESH.nodes.T
    values = {
        "status": "converged",
        "iterations": 4,
        "residual": 2.0**-40,
        "seconds": 0.25,
        "outputs": {"vy": SIGNS.get(branch, 0.0) * mu, "p_inlet": 100 * mu},
        "fields": {
            "velocity": (
                ("node", "component"),
                np.column_stack([mu * y, SIGNS.get(branch, 0) * x]),
            ),
            "pressure": (("vertex",), (mu * x + y)[:4]),
        },
    }
    return SolveRecord(mu=mu, branch=branch, **values | changes)


def failure(mu):
    values = {"residual": None, "outputs": {}, "fields": None, "deflated": ("symmetric",)}
    return solve(mu, "", status="failed", reason="diverged", **values)


def root(mu, n, branch="symmetric", **changes):
    values = {"outputs": {"vy": mu}, "coefficients": mu * np.arange(1.0, 2 * n + 1)}
    return RootRecord(
        mu=mu, branch=branch, iteration=n, n=n, iterations=3, residual=0.0, **values | changes
    )


def estimate(mu, n, **changes):
    values = {"residual_norm": 0.5**n, "solution_norm": 3.0, "beta": mu, "beta_computed": n == 1}
    values |= {"linear": 0.5**n / mu, "relative": 0.25}
    return EstimateRecord(mu=mu, branch="symmetric", iteration=n, n=n, **values | changes)


def basis(n, last=False):
    modes = np.arange(2.0 * n * 18).reshape(2 * n, 9, 2)
    arrays = {
        "vectors": {
            "velocity": (("mode", "node", "component"), modes),
            "lifting_velocity": (("node", "component"), MESH.nodes),
        },
        "operators": {"stiffness": (("row", "column"), np.eye(2 * n))},
    }
    return BasisRecord(
        iteration=n, n=n, dimension=2 * n, mu=MUS[n], details={"added": 1}, **arrays if last else {}
    )


def error(mu, n, branch="upper", kind="galerkin"):
    size = mu * 0.5**n
    values = {"total": 3 * size, "absolute": 5 * size, "velocity": size, "pressure": 2 * size}
    return ErrorRecord(mu=mu, branch=branch, n=n, kind=kind, **values)


def sweep_steps():
    return {
        f"mu={mu}": [*(solve(mu, b) for b in (SIGNS if mu < 1 else ["symmetric"])), failure(mu)]
        for mu in MUS
    }


def study():
    """The steps of four runs that hold every kind of record."""
    greedy = {
        f"iteration {n}": [
            solve(MUS[n], iteration=n),
            *(record for mu in MUS for record in (root(mu, n), estimate(mu, n))),
            basis(n, last=n == 2),
        ]
        for n in (1, 2)
    }
    errors = [
        error(mu, n, kind=kind) for n in (1, 2) for mu in MUS for kind in ("galerkin", "projection")
    ]
    pitchfork = BifurcationRecord(mu=0.96, branch="symmetric", kind="pitchfork", outputs={"vy": 0})
    return [
        (spec(), sweep_steps()),
        (spec(kind="reduce", method="deflated"), greedy),
        (spec(kind="errors", method="deflated"), {"errors": errors}),
        (spec(kind="diagram"), {"points": [pitchfork]}),
    ]


def at(record, **others):
    """The record in a problem whose first parameter is called load."""
    return replace(record, parameters={"load": record.mu, **others})


def proof(low, high, branch="upper"):
    curve = {"chebyshev": (("degree", "mode"), np.array([[low, high]]))}
    return ProofRecord(
        mu=low, branch=branch, low=low, high=high, radius=1e-6, details={"z": 0.5}, curve=curve
    )


def replay(store, run_spec, steps, geometry=GEOMETRY):
    """Commit the steps that are absent, as an algorithm would, and return their names."""
    with store.open_run(run_spec, geometry) as run:
        absent = [name for name in steps if run.recall(name) is None]
        for name in absent:
            run.commit(name, steps[name], {"name": name}, factorisations=2, seconds=0.5)
        run.finish({"steps": len(steps)})
    return absent


def fill(store):
    return [name for run_spec, steps in study() for name in replay(store, run_spec, steps)]


def comparable(value):
    """Records with their arrays as lists, so that == compares them exactly."""
    if is_dataclass(value):
        return type(value), {f.name: comparable(getattr(value, f.name)) for f in fields(value)}
    if isinstance(value, dict):
        return {name: comparable(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(comparable, value))
    return (value.dtype, value.shape, value.tolist()) if isinstance(value, np.ndarray) else value


def contents(store):
    """Every record and geometry of a store."""
    with_arrays = [
        read(arrays=True) for read in (store.solves, store.roots, store.bases, store.proofs)
    ]
    without = [store.estimates(), store.errors(), store.bifurcations()]
    return comparable([*with_arrays, *without, [store.geometry(run) for run in store.runs()]])


def snapshot(folder):
    """Every name in a folder, with each file's bytes."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def sql(store, statement, *values):
    """Run a statement behind the store's back."""
    with closing(sqlite3.connect(store.path / "store.sqlite")) as connection, connection:
        return connection.execute(statement, values).fetchall()


def python(code, *arguments):
    """Start a script in a process of its own."""
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def output(process):
    """What a script printed. It must succeed, and be silent on standard error."""
    printed, complaints = process.communicate(timeout=120)
    assert (process.returncode, complaints) == (0, "")
    return printed
