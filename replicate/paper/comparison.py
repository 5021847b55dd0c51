"""Comparing two computations of the same experiments, with a reason for each tolerance."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from math import isclose

from replicate.paper.claims import claims
from replicate.paper.experiments import Results
from replicate.runs.records.convert import solutions
from replicate.runs.records.proof_records import coverage
from replicate.store import RunInfo, Store

TOLERANCES = {
    "count": (0.0, 0.0),
    "pick": (0.0, 1e-12),
    # Newton's tolerance divided by the smallest beta on the grids.
    "output": (1e-8, 1e-6),
    # Special points are located to 1e-8, so two of them differ by at most twice that.
    "location": (0.0, 2e-8),
    # beta is computed to four digits.
    "beta": (2e-4, 0.0),
    # The snapshots' own errors show in an estimator, by up to 1e-7 of the solution.
    "estimator": (1e-2, 1e-7),
    # Two certified models are each within about 1e-4 of the solution.
    "prediction": (0.0, 1e-3),
    # How near a proof comes to mu* depends on the model, and so on its path.
    "edge": (0.0, 1e-3),
    # The last basis functions are remainders of 1e-10, which the solver's error disturbs.
    "error": (1e-2, 1e-9),
}
"""Relative and absolute, by the kind of number."""

Numbers = dict[tuple[str, str], float]
"""Values by their kind and their name."""


@dataclass(frozen=True)
class Comparison:
    checked: int
    mismatches: list[str]
    skipped: list[str]


def compare(ours: Results, record: Results) -> Comparison:
    """Every experiment of the record that was computed, and every verdict."""
    unmatched = [name for name in ours.runs if name not in record.runs]
    checked = 0
    mismatches = [f"{n}: not in the record" for n in unmatched]
    for name in (name for name in record.runs if name in ours.runs):
        new, old = (numbers(results.store, results[name]) for results in (ours, record))
        checked += len(old)
        mismatches += (f"{name}: {text}" for text in differences(new, old))
    if not unmatched:
        for mine, theirs in zip(claims(ours), claims(record), strict=True):
            checked += 1
            if mine.verdict != theirs.verdict:
                mismatches.append(f"{mine.claim}: {mine.verdict}, but {theirs.verdict} on record")
    skipped = [name for name in record.runs if name not in ours.runs]
    return Comparison(checked, mismatches, skipped)


def differences(new: Numbers, old: Numbers) -> Iterator[str]:
    """Each number that is missing on one side, or differs by more than its tolerance."""
    for key in dict.fromkeys([*old, *new]):
        relative, absolute = TOLERANCES[key[0]]
        a = new.get(key)
        b = old.get(key)
        if a is None or b is None or not isclose(a, b, rel_tol=relative, abs_tol=absolute):
            yield f"{key[1]} is {a}, but {b} on record"


def numbers(store: Store, run: RunInfo) -> Numbers:
    """The numbers of a run that any machine and either engine must reproduce."""
    if run.method == "certified":
        return _certified(store, run)
    match run.kind:
        case "survey" | "sweep":
            return {
                ("output", f"{name} on {s.branch} at {s.mu}"): value
                for s in solutions(store, run)
                for name, value in s.outputs.items()
            }
        case "inf-sup":
            return {("beta", f"beta at {s.mu}"): s.beta or 0.0 for s in solutions(store, run)}
        case "diagram" | "locate":
            points = sorted(store.bifurcations(run=run), key=lambda point: point.mu)
            return {("location", f"{p.kind} {k}"): p.mu for k, p in enumerate(points, 1)}
        case "reduce":
            return _model(store, run)
        case "errors":
            return _errors(store, run)
    return {("count", "agreement with RBniCS"): run.summary["agree"]}


def _model(store: Store, run: RunInfo) -> Numbers:
    """With the estimates of the last iteration, or for the appendix, of the last in the paper.

    Its flows are slow, so Newton's tolerance leaves a snapshot beside the pitchfork an error of
    up to 4e-7. Round-off decides how much, and that shows in all of the last estimates.
    """
    bases = store.bases(run=run)
    last = bases[-1].iteration
    if run.settings.get("require_tau"):
        last = min(last, max(run.settings["fresh_iterations"]))
    found: Numbers = {("count", "N"): run.summary["n"]}
    found |= {("pick", f"pick {basis.iteration}"): basis.mu for basis in bases if basis.mu}
    for name, values in bases[-1].details.get("eigenvalues", {}).items():
        for k, value in enumerate(values[:10], 1):
            found["error", f"{name} singular value {k}"] = (value / values[0]) ** 0.5
    # At a snapshot an estimator is only what Newton's method left, divided by beta.
    sampled = {basis.mu for basis in bases if basis.iteration <= last}
    for e in store.estimates(run=run, iteration=last):
        found["beta", f"beta on {e.branch} at {e.mu}"] = e.beta
        if e.relative is not None and e.mu not in sampled:
            found["estimator", f"estimator on {e.branch} at {e.mu}"] = e.relative
    return found


def _certified(store: Store, run: RunInfo) -> Numbers:
    """What the certified greedy achieves, but not its picks or its N.

    It resolves snapshots down to 1e-10, so some basis functions are partly the solver's error.
    While the model still has spurious roots, these steer it along another path on each machine.
    """
    if run.kind == "reduce":
        return {("count", "converged"): run.summary["stop"] == "converged"}
    if run.kind == "prove":
        return {
            ("edge", f"{end} end of proved interval {k}, on {covered.branch}"): getattr(
                covered, end
            )
            for k, covered in enumerate(coverage(store, run).intervals, 1)
            for end in ("low", "high")
        }
    if run.kind == "errors":
        errors = store.errors(run=run, kind="galerkin")
        accurate = sum(error.total is not None and error.total < 1e-6 for error in errors)
        return {("count", "errors below 1e-6"): accurate}
    found: Numbers = {("count", name): run.summary[name] for name in ("roots", "certified")}
    for root, estimate in zip(store.roots(run=run), store.estimates(run=run), strict=True):
        found["beta", f"beta on {root.branch} at {root.mu}"] = estimate.beta
        for name, value in root.outputs.items():
            found["prediction", f"{name} on {root.branch} at {root.mu}"] = value
    return found


def _errors(store: Store, run: RunInfo) -> Numbers:
    """Galerkin errors count for the whole model only: a smaller one has spurious roots, and which
    of them Newton's method reaches can hang on round-off."""
    found: Numbers = defaultdict(float)
    for e in store.errors(run=run):
        if e.kind == "projection" or e.n == run.summary["n"]:
            if e.total is None:
                found["count", f"failures on {e.branch}"] += 1
            else:
                key = "error", f"largest {e.kind} error on {e.branch} with N = {e.n}"
                found[key] = max(found[key], e.total)
    return dict(found)
