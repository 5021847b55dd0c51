"""The numbers that claims and readings both take from a stored run."""

from __future__ import annotations

from collections import defaultdict
from math import inf
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from replicate.store import ErrorRecord, RunInfo, Store

COMPARED = ("pod", "vanilla", "deflated")
"""The methods whose errors the paper compares."""
COMPARED_AT = 12
"""The N at which it compares their means."""


def found_bifurcation(store: Store, adaptive: RunInfo) -> float:
    """Where an adaptive greedy's last iteration puts mu*."""
    return float(store.bases(run=adaptive)[-1].details["mu_bif"])


def errors_on_lower(store: Store, errors: RunInfo, n: int) -> list[float]:
    """The velocity errors of figure 8: on the lower branch, and beyond its end on the only one."""
    found = store.errors(run=errors, kind="galerkin", n=min(n, errors.summary["n"]))
    chosen = {e.mu: e for e in sorted(found, key=lambda e: e.branch == "lower")}
    return [inf if e.velocity is None else e.velocity for e in chosen.values()]


def worst_errors(errors: list[ErrorRecord]) -> dict[str, float]:
    """The largest error on each branch. A failed reduced solve counts as infinite."""
    worst: dict[str, float] = defaultdict(float)
    for error in errors:
        worst[error.branch] = max(worst[error.branch], inf if error.total is None else error.total)
    return worst


def largest_tau(store: Store, greedy: RunInfo) -> dict[int, float]:
    """The largest tau by N, for each model that has a root at every training value."""
    sweeps = defaultdict(list)
    for estimate in store.estimates(run=greedy):
        sweeps[estimate.n, estimate.iteration].append(inf if estimate.tau is None else estimate.tau)
    points = greedy.settings["points"]
    return {n: max(taus) for (n, _), taus in sweeps.items() if len(taus) == points}
