"""Figures 7 and 8, and the baseline: the true errors of the reduced models."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import fmean
from typing import TYPE_CHECKING

from replicate.paper.measures import COMPARED
from replicate.plots.rows import Row, Rows, columns, grouped, where
from replicate.plots.style import (
    BRANCHES,
    GREEN,
    METHODS,
    MU,
    RED,
    WIDTH,
    legend_above,
    mark_failures,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from replicate.paper.experiments import Results
    from replicate.store import ErrorRecord

_FIELDS = {"velocity": "$E_v$", "pressure": "$E_p$"}


def branch_rows(results: Results) -> Rows:
    """The error E of each whole model along each branch. None is a failed reduced solve."""
    rows: Rows = []
    for method in COMPARED:
        run = results[f"errors-{method}"]
        n = results[method].summary["n"]
        for kind in ("projection", "galerkin"):
            errors = results.store.errors(run=run, n=run.summary["n"], kind=kind)
            rows += [
                {
                    "method": method,
                    "n": n,
                    "branch": branch,
                    "kind": kind,
                    "mu": e.mu,
                    "error": e.total,
                }
                for branch in BRANCHES
                for e in _along(errors, branch)
            ]
    return rows


def plot_branches(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(WIDTH, 6.4)
    grid = figure.subplots(len(COMPARED), len(BRANCHES), sharex=True, sharey=True)
    tolerance = results["deflated"].settings["tolerance"]
    for panels, method in zip(grid, COMPARED, strict=True):
        for axes, branch in zip(panels, BRANCHES, strict=True):
            curves = grouped(where(rows, method=method, branch=branch), "kind")
            best, galerkin = (columns(curves[k], "mu", "error") for k in ("projection", "galerkin"))
            axes.semilogy(*best, "s", color=GREEN, mfc="none", ms=3, mew=0.6, label="projection")
            axes.semilogy(*galerkin, ".-", color=RED, ms=2.5, linewidth=0.6, label="Galerkin")
            axes.axhline(
                tolerance, color="black", ls="--", lw=0.8, label=rf"$\varepsilon = {tolerance:g}$"
            )
            failed = [row["mu"] for row in where(curves["galerkin"], error=None)]
            mark_failures(axes, failed, "no reduced root")
            axes.set(xlabel=MU, title=f"{branch} branch" if method == COMPARED[0] else "")
        n = curves["galerkin"][0]["n"]
        panels[0].set_ylabel(f"{METHODS[method]['label']}, $N = {n}$\n$E(\\mu)$")
    for axes in grid.flat:
        axes.label_outer()
    legend_above(figure)


def convergence_rows(results: Results) -> Rows:
    """Galerkin errors on the lower branch, over the test values that have a reduced root."""
    rows: Rows = []
    for method in COMPARED:
        for n, errors in _by_size(results, method).items():
            lower = _along(errors, "lower")
            rows += [
                {"method": method, "n": n, "field": field}
                | _statistics([getattr(error, field) for error in lower])
                for field in _FIELDS
            ]
    return rows


def plot_convergence(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(WIDTH, 5.2)
    grid = figure.subplots(2, 2, sharex=True, sharey=True)
    for panels, (field, symbol) in zip(grid, _FIELDS.items(), strict=True):
        for axes, statistic in zip(panels, ("mean", "maximum"), strict=True):
            _plot_methods(axes, where(rows, field=field), statistic)
            axes.set(title=f"{field}, {statistic}", ylabel=f"relative error {symbol}")
            axes.label_outer()
    legend_above(figure)


def baseline_rows(results: Results) -> Rows:
    """The Galerkin error E over every branch, and the full-order solves behind each model."""
    rows: Rows = []
    for method in METHODS:
        cost = len(results.store.solves(run=results["survey" if method == "pod-all" else method]))
        cost += results[method].summary["snapshots"] if method == "pod-all" else 0
        for n, errors in _by_size(results, method).items():
            found = _statistics([error.total for error in errors])
            del found["mean"]
            rows.append({"method": method, "n": n, **found, "full_order_solves": cost})
    return rows


def plot_baseline(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(WIDTH, 3.5)
    errors, costs = figure.subplots(1, 2, width_ratios=(2, 1))
    _plot_methods(errors, rows, "maximum")
    errors.set_ylabel("largest error $E$ on any branch")
    for method, curve in grouped(rows, "method").items():
        look = METHODS[method]
        bar = costs.barh(look["label"], curve[0]["full_order_solves"], 0.6, color=look["color"])
        costs.bar_label(bar, padding=2, size=9)
    costs.set(xlabel="full-order solves", xmargin=0.2)
    costs.invert_yaxis()
    costs.grid(False)
    legend_above(figure, columns=3)


def _by_size(results: Results, method: str) -> dict[int, list[ErrorRecord]]:
    sizes = defaultdict(list)
    for error in results.store.errors(run=results[f"errors-{method}"], kind="galerkin"):
        sizes[error.n].append(error)
    return sizes


def _along(errors: Sequence[ErrorRecord], branch: str) -> list[ErrorRecord]:
    """One error for each mu: on this branch, or of the unique solution where the branch ends."""
    coexisting = Counter(error.mu for error in errors)
    return [error for error in errors if error.branch == branch or coexisting[error.mu] == 1]


def _statistics(errors: Sequence[float | None]) -> Row:
    known = [error for error in errors if error is not None]
    return {
        "mean": fmean(known) if known else None,
        "maximum": max(known, default=None),
        "tested": len(errors),
        "failed": len(errors) - len(known),
    }


def _plot_methods(axes: Axes, rows: Rows, statistic: str) -> None:
    for method, curve in grouped(rows, "method").items():
        look = METHODS[method]
        failed = [row["n"] for row in curve if row["failed"]]
        axes.semilogy(*columns(curve, "n", statistic), **look)
        mark_failures(axes, failed, "some reduced solves failed", look["color"])
    axes.set_xlabel("basis size $N$")
    axes.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
