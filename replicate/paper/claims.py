"""The paper's checkable statements, each judged from the store against a stated band."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from replicate.paper.causes import CAUSES, UNEXPECTED
from replicate.paper.experiments import Results
from replicate.paper.measures import (
    COMPARED,
    COMPARED_AT,
    errors_on_lower,
    found_bifurcation,
    largest_tau,
    worst_errors,
)
from replicate.runs.records.convert import solutions
from replicate.store import BasisRecord, ErrorRecord, EstimateRecord

NEEDS = (
    *("diagram", "sweep", "inf-sup", "adaptive", "adaptive-as-printed", "vanilla", "deflated"),
    *("pod", "errors-pod", "errors-vanilla", "errors-deflated", "tau-"),
)
NEAR = 0.005
"""The paper excepts the test value at the bifurcation. We except those this close to it."""


@dataclass(frozen=True)
class Claim:
    """The verdict is `reproduced` or `differs`; on a coarse mesh, `coarse`."""

    claim: str
    paper: str
    ours: str
    verdict: str
    band: str
    cause: str = ""
    """Of a difference."""


def claims(results: Results) -> list[Claim]:
    """Every claim, in the paper's order."""
    groups = (_problem, _adaptive, _single_branch, _deflated, _fourth_iteration, _appendix)
    judged = [claim for group in groups for claim in group(results)]
    return [replace(c, verdict="coarse", cause="") for c in judged] if results.quick else judged


def _judge(claim: str, paper: str, ours: str, holds: object, band: str, topic: str = "") -> Claim:
    if holds:
        return Claim(claim, paper, ours, "reproduced", band)
    return Claim(claim, paper, ours, "differs", band, CAUSES.get(topic, UNEXPECTED))


def _problem(results: Results) -> Iterator[Claim]:
    star = _mu_star(results)
    store = results.store
    yield _judge(
        "Bifurcation point mu*", "0.96", f"{star:.5f}", abs(star - 0.96) <= 0.005, "± 0.005"
    )

    counts = Counter(solve.mu for solve in solutions(store, results["sweep"]))
    below, above = (
        {n for mu, n in counts.items() if (mu < star) == side} for side in (True, False)
    )
    yield _judge(
        "Solutions below and above mu*",
        "3 and 1",
        " and ".join("/".join(map(str, sorted(side))) for side in (below, above)),
        (below, above) == ({3}, {1}) and len(counts) == results.experiments.scale.test,
        "at every test value",
    )

    traced = [s for s in solutions(store, results["diagram"]) if s.reach is not None]
    traced = [s for s in traced if s.mu != star]
    right = sum(bool(s.unstable) == (s.branch == "symmetric" and s.mu < star) for s in traced)
    yield _judge(
        "Below mu* only the asymmetric flows are stable",
        "yes",
        f"at {right} of {len(traced)} points",
        right == len(traced),
        "at every point of the diagram",
    )


def _adaptive(results: Results) -> Iterator[Claim]:
    star = _mu_star(results)
    store = results.store
    for name, claim in (
        ("adaptive", "Adaptive greedy finds mu* from four points"),
        ("adaptive-as-printed", "The same, with Refinement's test exactly as printed"),
    ):
        found = found_bifurcation(store, results[name])
        holds = abs(found - star) <= 0.01
        yield _judge(claim, "0.96", f"{found:.5g}", holds, "our mu* ± 0.01", name)

    full = store.solves(run=results["inf-sup"])
    far = [e for e in _last_sweep(results, "adaptive") if abs(e.mu - star) > 0.02]
    exact = np.interp([e.mu for e in far], [s.mu for s in full], [s.beta or 0.0 for s in full])
    miss = np.abs(np.array([e.beta for e in far]) / exact - 1).max()
    yield _judge(
        "Its beta_N matches the full-order beta",
        "yes",
        f"to {miss:.2%}",
        miss <= 0.05,
        "5%, beyond 0.02 from mu*",
    )


def _single_branch(results: Results) -> Iterator[Claim]:
    yield _stop(results, "vanilla", 12)
    for method, title in (("vanilla", "Vanilla greedy"), ("pod", "POD at N = 25")):
        worst = worst_errors(_errors(results, method, "galerkin"))
        missed = min(worst["upper"], worst["lower"])
        yield _judge(
            f"{title} misses both asymmetric branches",
            "yes",
            f"errors {missed:.2g} there, {worst['symmetric']:.1e} on the symmetric one",
            missed > 0.01,
            "largest error above 0.01 on both",
        )
    error = worst_errors(_errors(results, "pod", "projection"))["symmetric"]
    claim = "POD's projection error on the symmetric branch"
    yield _judge(claim, "below 1e-5", f"{error:.1e}", error < 1e-5, "below 1e-5")


def _deflated(results: Results) -> Iterator[Claim]:
    star = _mu_star(results)
    size = results["deflated"].summary["n"]
    yield _stop(results, "deflated", 25)
    for n, when in ((size, "when it stops"), (min(25, size), "at the paper's N = 25")):
        errors = _errors(results, "deflated", "galerkin", n)
        far = max(worst_errors([e for e in errors if abs(e.mu - star) > NEAR]).values())
        near = max(
            worst_errors([e for e in errors if abs(e.mu - star) <= NEAR]).values(), default=0.0
        )
        yield _judge(
            f"Deflated greedy's error on all branches, {when}",
            "below 1e-3",
            f"{far:.1e} at N = {n}; {near:.1e} next to mu*",
            far < 1e-3,
            f"below 1e-3, beyond {NEAR} from mu*",
        )

    runs = (results[f"errors-{method}"] for method in COMPARED)
    means = [float(np.mean(errors_on_lower(results.store, run, COMPARED_AT))) for run in runs]
    yield _judge(
        "At N = 12, POD and the vanilla greedy have the smaller mean error",
        "yes",
        "{:.2g} and {:.2g}, against {:.2g}".format(*means),
        max(means[:2]) < means[2],
        "arithmetic mean of the velocity error in figure 8",
        "mean error",
    )

    true = {(e.mu, e.branch): e.absolute for e in _errors(results, "deflated", "galerkin")}
    pairs = [(e, true.get((e.mu, e.branch)) or 0.0) for e in _last_sweep(results, "deflated")]
    ratios = [(e.linear or inf) / error for e, error in pairs if error > 1e-9 * e.solution_norm]
    yield _judge(
        "The linear estimator lies above the error",
        "yes",
        f"{min(ratios):.3g} to {max(ratios):.3g} times",
        min(ratios) >= 1,
        "at every training value, above round-off",
    )

    picks = [record.mu or 0.0 for record in _picks(results, "deflated")]
    low, high = results["deflated"].settings["interval"]
    share = sum(mu < star for mu in picks) / len(picks)
    length = (star - low) / (high - low)
    yield _judge(
        "It samples more often where branches coexist",
        "yes",
        f"{share:.0%} of its picks, in {length:.0%} of the range",
        share > length,
        "more than that part's share of the range",
    )


def _fourth_iteration(results: Results) -> Iterator[Claim]:
    picks = {method: _picks(results, method) for method in ("vanilla", "deflated")}
    for method, count in (("vanilla", 1), ("deflated", 3)):
        mu = picks[method][3].mu
        taken = len(picks[method][3].details["snapshots"])
        yield _judge(
            f"{method.capitalize()} greedy's fourth pick, and its snapshots",
            f"0.95, {count}",
            f"{mu:g}, {taken}",
            (mu, taken) == (0.95, count),
            "exactly",
        )
    first = [[record.mu for record in records[:3]] for records in picks.values()]
    ours = " and ".join(", ".join(f"{mu:g}" for mu in values) for values in first)
    yield _judge(
        "Their first three picks are the same", "yes", ours, first[0] == first[1], "exactly"
    )


def _appendix(results: Results) -> Iterator[Claim]:
    step, channel = (results[f"tau-{name}"].summary["lipschitz"] for name in ("step", "channel"))
    yield _judge(
        "Step and channel have comparable Sobolev constants",
        "yes",
        f"rho² = {step / 8**0.5:.3f} and {channel / 8**0.5:.3f}",
        abs(step / channel - 1) <= 0.25,
        "within 25%",
    )
    n, ours = _tau_reached(results, "tau-step")
    yield _judge("Step: tau ≤ 1 everywhere", "at iteration 8", ours, abs(n - 8) <= 1, "± 1", "step")
    n, ours = _tau_reached(results, "tau-channel")
    yield _judge(
        "Channel: tau ≤ 1 everywhere", "never", ours, n == inf, "not within N_max = 35", "channel"
    )


def _stop(results: Results, method: str, paper: int) -> Claim:
    summary = results[method].summary
    return _judge(
        f"{method.capitalize()} greedy meets its tolerance",
        f"N = {paper}",
        f"N = {summary['n']} ({summary['stop']})",
        summary["stop"] == "converged" and abs(summary["n"] - paper) <= 0.15 * paper,
        "± 15%",
        method,
    )


def _mu_star(results: Results) -> float:
    return max(point.mu for point in results.store.bifurcations(run=results["diagram"]))


def _picks(results: Results, name: str) -> list[BasisRecord]:
    return [r for r in results.store.bases(run=results[name]) if r.details["snapshots"]]


def _last_sweep(results: Results, name: str) -> list[EstimateRecord]:
    run = results[name]
    return results.store.estimates(run=run, iteration=run.summary["iterations"])


def _errors(results: Results, method: str, kind: str, n: int | None = None) -> list[ErrorRecord]:
    run = results[f"errors-{method}"]
    return results.store.errors(run=run, kind=kind, n=n or run.summary["n"])


def _tau_reached(results: Results, name: str) -> tuple[float, str]:
    """The first N with tau ≤ 1 at every training value, and that in words."""
    run = results[name]
    largest = largest_tau(results.store, run)
    reached = [n for n, tau in largest.items() if tau <= 1]
    if reached:
        return min(reached), f"at iteration {min(reached)}"
    last = largest.get(run.summary["n"], inf)
    return inf, f"never; {last:.2g} at N = {run.summary['n']} ({run.summary['stop']})"
