"""Figures that the paper lacks: the certificate, the proof, and mu* under mesh refinement."""

from __future__ import annotations

from typing import TYPE_CHECKING

from replicate.plots.proof import plot_branch, proof_rows
from replicate.plots.rows import Rows, columns, where
from replicate.plots.style import (
    BLUE,
    BRANCHES,
    MU,
    ORANGE,
    RED,
    WIDTH,
    legend_above,
    mark_failures,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from replicate.paper.experiments import Results

ROUND_OFF = 1e-8
"""Smaller errors are those of the full-order solutions too, so their ratios mean nothing."""
PUBLISHED = 0.966
"""Fearn, Mullin and Cliffe's critical Reynolds number 40.45, as a viscosity."""


def certificate_rows(results: Results) -> Rows:
    """Each test solution and each root of the certified model. No bound means no certificate."""
    run = results["errors-certified"]
    tested = results.store.errors(run=run, n=run.summary["n"], kind="galerkin")
    errors = {(error.branch, error.mu): error.absolute for error in tested}
    estimates = {(e.branch, e.mu): e for e in results.store.estimates(run=results["certificates"])}
    rows: Rows = []
    for branch, mu in sorted({*errors, *estimates}):
        estimate = estimates.get((branch, mu))
        error = errors.get((branch, mu))
        bound = estimate.bound if estimate else None
        rows.append(
            {
                "branch": branch,
                "mu": mu,
                "error": error,
                "bound": bound,
                "linear": estimate.linear if estimate and estimate.beta_computed else None,
                "ratio": bound / error if bound and error and error > ROUND_OFF else None,
            }
        )
    return rows


def plot_certificate(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(WIDTH, 4.4)
    branches = list(dict.fromkeys([*BRANCHES, *(row["branch"] for row in rows)]))
    grid = figure.subplots(2, len(branches), sharex="col", sharey="row", height_ratios=(5, 2))
    for (axes, below), branch in zip(grid.T, branches, strict=True):
        curve = where(rows, branch=branch)
        mu, error, bound, linear, ratio = columns(curve, "mu", "error", "bound", "linear", "ratio")
        axes.semilogy(mu, linear, "--", color=ORANGE, label="linear estimate")
        axes.semilogy(mu, bound, color=BLUE, label="Newton–Kantorovich bound")
        axes.semilogy(mu, error, "k.", markersize=2.5, label="true error")
        mark_failures(axes, [row["mu"] for row in where(curve, bound=None)], "not certified", RED)
        axes.set_title(f"{branch} branch")
        below.axhline(1, color="black", linewidth=0.6)
        below.plot(mu, ratio, ".", color=BLUE, markersize=2.5)
        below.set_xlabel(MU)
    grid[0, 0].set_ylabel(r"$\|u_h - u_N\|$")
    grid[1, 0].set_ylabel("bound / error")
    legend_above(figure, columns=3)


def proved_rows(results: Results) -> Rows:
    """The proof of the certified model, and its true error and linear estimate on the test set."""
    rows = proof_rows(results.store, results["proof"])
    tested = ("branch", "mu", "error", "linear")
    rows += ({"kind": "test"} | {k: row[k] for k in tested} for row in certificate_rows(results))
    names = dict.fromkeys(name for row in rows for name in row)
    return [names | row for row in rows]


def plot_proof(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(WIDTH, 4.0)
    branches = list(dict.fromkeys([*BRANCHES, *(row["branch"] for row in rows)]))
    grid = figure.subplots(2, len(branches), sharex="col", sharey="row", height_ratios=(12, 1))
    for (axes, strip), branch in zip(grid.T, branches, strict=True):
        mu, error, linear = columns(
            where(rows, branch=branch, kind="test"), "mu", "error", "linear"
        )
        axes.semilogy(mu, linear, "--", color=ORANGE, label="linear estimate")
        plot_branch(axes, strip, where(rows, branch=branch))
        axes.semilogy(mu, error, "k.", markersize=2.5, label="true error")
        axes.set_title(f"{branch} branch")
    grid[0, 0].set_ylabel(r"$\|u_h - u_N\|$")
    legend_above(figure)


def refinement_rows(results: Results) -> Rows:
    """mu* on each mesh, beside the published value. None where the search found no point."""
    rows: Rows = []
    for name in results.experiments.expand(["mesh-"]):
        mu = max(
            (point.mu for point in results.store.bifurcations(run=results[name])), default=None
        )
        rows.append({"unknowns": int(name.removeprefix("mesh-")), "mu": mu, "published": PUBLISHED})
    return rows


def plot_refinement(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(4.8, 3.2)
    axes = figure.subplots()
    unknowns, mu = columns(rows, "unknowns", "mu")
    axes.semilogx(unknowns, mu, "o-", color=BLUE, markersize=4.5, label="symmetric meshes")
    for at in zip(unknowns, mu, strict=True):
        axes.annotate(
            f"{at[1]:.4f}", at, (-9, -13), textcoords="offset points", ha="center", size=9
        )
    label = f"Fearn, Mullin and Cliffe: {PUBLISHED}"
    axes.axhline(PUBLISHED, color=RED, linestyle="--", label=label)
    axes.set_xticks(unknowns, [f"{count:,.0f}" for count in unknowns])
    axes.minorticks_off()
    axes.margins(0.15)
    mark_failures(axes, [row["unknowns"] for row in where(rows, mu=None)], "not found")
    axes.set(xlabel="unknowns", ylabel=r"$\mu^*$")
    legend_above(figure, columns=3)
