"""Figures 5, 6, 9 and 11: what the greedy algorithms saw as they went."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

from replicate.paper.figures.flows import FieldKey, Raster
from replicate.plots import style
from replicate.plots.rows import Rows, columns, grouped, where
from replicate.plots.style import METHODS, MU, WIDTH, legend_above, mark_failures, series

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from replicate.paper.experiments import Results

_ROLES: dict[str, dict[str, Any]] = {
    "kept": {"label": "training value", "marker": "s", "mec": style.GREEN, "mfc": "none"},
    "added": {"label": "added value", "marker": "s", "mec": "#8a6d00", "mfc": style.YELLOW},
    "mu_bif": {
        "label": r"$\mu_\mathrm{bif}$",
        "marker": "o",
        "mec": style.BLUE,
        "mfc": "none",
        "ms": 9,
    },
    "snapshot": {"label": "snapshot", "marker": "x", "mec": "black", "ms": 6},
}
_COMPARED = ("vanilla", "deflated")
_FOURTH = 4
_APPENDIX = {"step": "backward-facing step", "channel": "sudden-expansion channel"}


def training_rows(results: Results) -> Rows:
    """The adaptive greedy's training set after each iteration."""
    rows: Rows = []
    for basis in results.store.bases(run=results["adaptive"]):
        added = basis.details["added"]
        roles = {
            "kept": [mu for mu in basis.details["training"] if mu not in added],
            "added": added,
            "mu_bif": [basis.details["mu_bif"]],
            "snapshot": [basis.mu] if basis.details["snapshots"] else [],
        }
        rows += [
            {"iteration": basis.iteration, "n": basis.n, "role": role, "mu": mu}
            for role, values in roles.items()
            for mu in values
        ]
    return rows


def plot_training(figure: Figure, rows: Rows, results: Results) -> None:
    guesses = where(rows, role="mu_bif")
    figure.set_size_inches(WIDTH, 1.3 + 0.19 * len(guesses))
    whole, near = figure.subplots(1, 2, sharey=True, width_ratios=(5, 2))
    for axes in (whole, near):
        for role, look in _ROLES.items():
            points = columns(where(rows, role=role), "mu", "iteration")
            axes.plot(*points, **{"linestyle": "", "ms": 4, "mew": 0.9} | look)
    found = guesses[-1]["mu"]
    iterations = [row["iteration"] for row in guesses]
    window = found - 0.05, found + 0.05
    whole.axvspan(*window, color="#f0f0f0", zorder=0)
    whole.set(xlabel=MU, ylabel="iteration", yticks=iterations)
    near.set(xlabel=MU, xlim=window, title=rf"near the last $\mu_\mathrm{{bif}} = {found:.4g}$")
    sizes = near.secondary_yaxis("right")
    sizes.set_ticks(iterations, [str(row["n"]) for row in guesses])
    sizes.set_ylabel("basis size $N$")
    legend_above(figure)


def inf_sup_rows(results: Results) -> Rows:
    """beta at the reduced roots, and then at the full-order solutions, which have no iteration."""
    return _fresh_curves(results, "adaptive", "beta") + [
        {"iteration": None, "n": None, "mu": solve.mu, "beta": solve.beta}
        for solve in results.store.solves(run=results["inf-sup"])
    ]


def plot_inf_sup(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(WIDTH, 3.4)
    exact = where(rows, iteration=None)
    whole, near = figure.subplots(1, 2, width_ratios=(3, 2))
    for axes in (whole, near):
        axes.plot(*columns(exact, "mu", "beta"), "k-", label=r"full order, $\beta^h$")
        _plot_iterations(axes, [row for row in rows if row["iteration"]], "beta", nested=True)
    lowest = min(exact, key=lambda row: row["beta"])["mu"]
    whole.set(xlabel=MU, ylabel=r"$\beta_N^h(\mu)$")
    whole.ticklabel_format(axis="y", scilimits=(0, 0), useMathText=True)
    near.set(xlabel=MU, xlim=(lowest - 0.075, lowest + 0.075), yscale="log")
    legend_above(figure, columns=4)


def estimator_rows(results: Results) -> Rows:
    """The largest linear estimate over the roots at each training value."""
    rows: Rows = []
    for method in _COMPARED:
        bases = results.store.bases(run=results[method])[:_FOURTH]
        sampled = {basis.mu for basis in bases if basis.details["snapshots"]}
        rows += [
            {"method": method, **row, "sampled": row["mu"] in sampled}
            for row in _curve(results, method, _FOURTH, "linear")
        ]
    return rows


def snapshot_fields(results: Results) -> list[FieldKey]:
    """The snapshots that the fourth iterations took."""
    return [
        (results[method].id, basis.mu, branch)
        for method in _COMPARED
        for basis in results.store.bases(run=results[method], iteration=_FOURTH)
        for branch in basis.details["snapshots"]
        if basis.mu
    ]


def plot_estimators(figure: Figure, rows: Rows, results: Results) -> None:
    keys = snapshot_fields(results)
    raster = Raster(results.experiments.coanda)
    flows = {method: [key for key in keys if key[0] == results[method].id] for method in _COMPARED}
    depth = max(map(len, flows.values()))
    figure.set_size_inches(WIDTH, 3.2 + 0.72 * depth)
    grid = figure.add_gridspec(1 + depth, 2, height_ratios=[4.6] + [1] * depth)
    panels = [figure.add_subplot(grid[0, k]) for k in range(2)]
    panels[1].sharey(panels[0])
    for k, (axes, method) in enumerate(zip(panels, _COMPARED, strict=True)):
        curve = where(rows, method=method)
        look = METHODS[method]
        axes.semilogy(*columns(curve, "mu", "linear"), ".-", color=look["color"])
        sampled = columns(where(curve, sampled=True), "mu", "linear")
        axes.plot(*sampled, "ko", markersize=8, markerfacecolor="none", label="sampled value")
        _mark_gaps(axes, curve, "linear")
        axes.set(xlabel=MU, title=f"{look['label']}, $N = {curve[0]['n']}$")
        axes.set_ylabel(r"$\max_i\,\Delta_N^i(\mu)$" if k else r"$\Delta_N(\mu)$")
        for place, key in enumerate(flows[method], 1):
            panel = figure.add_subplot(grid[place, k])
            raster.show(panel, results, key)
            panel.set_title(rf"{key[2]} snapshot, $\mu_4 = {key[1]:g}$", size=9, pad=2)
    legend_above(figure)


def tau_rows(results: Results) -> Rows:
    return [
        {"problem": problem, **row}
        for problem in _APPENDIX
        for row in _fresh_curves(results, f"tau-{problem}", "tau")
    ]


def plot_tau(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(WIDTH, 4.0)
    for axes, problem in zip(figure.subplots(1, 2, sharey=True), _APPENDIX, strict=True):
        _plot_iterations(axes, where(rows, problem=problem), "tau")
        axes.axhline(1, color="black", linestyle="--", linewidth=0.9, label=r"$\tau_N = 1$")
        axes.set(xlabel=MU, yscale="log", title=_APPENDIX[problem])
        axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2)
    figure.axes[0].set_ylabel(r"$\tau_N(\mu)$")


def _fresh_curves(results: Results, name: str, quantity: str) -> Rows:
    """The curves of the iterations that computed every beta afresh, without repeats."""
    fresh = {*results[name].settings["fresh_iterations"], results[name].summary["iterations"]}
    distinct: dict[tuple[int, int], int] = {}
    for basis in results.store.bases(run=results[name]):
        if basis.iteration in fresh:
            distinct.setdefault((basis.n, len(basis.details["training"])), basis.iteration)
    return [row for k in distinct.values() for row in _curve(results, name, k, quantity)]


def _curve(results: Results, name: str, iteration: int, quantity: str) -> Rows:
    """The largest value over the roots at each training value.

    It is None where there is no root, where one has no finite value, or where its beta is old.
    """
    (basis,) = results.store.bases(run=results[name], iteration=iteration)
    values: dict[float, list[Any]] = defaultdict(list)
    for estimate in results.store.estimates(run=results[name], iteration=iteration):
        values[estimate.mu].append(getattr(estimate, quantity) if estimate.beta_computed else None)
    largest = {mu: max(found) for mu, found in values.items() if None not in found}
    return [
        {"iteration": iteration, "n": basis.n, "mu": mu, quantity: largest.get(mu)}
        for mu in basis.details["training"]
    ]


def _plot_iterations(axes: Axes, rows: Rows, quantity: str, nested: bool = False) -> None:
    """A curve an iteration. `nested` markers shrink, so that equal values all stay visible."""
    for index, (iteration, curve) in enumerate(grouped(rows, "iteration").items()):
        label = f"iteration {iteration}, $N = {curve[0]['n']}$"
        look: dict[str, Any] = series(index) | {"label": label, "linewidth": 0.9, "markersize": 2.5}
        if nested:
            look |= {"linestyle": ":", "markersize": 9 - 1.5 * index, "markerfacecolor": "none"}
        axes.plot(*columns(curve, "mu", quantity), **look)
        _mark_gaps(axes, curve, quantity, look["color"])


def _mark_gaps(axes: Axes, curve: Rows, quantity: str, colour: str = "black") -> None:
    missing = [row["mu"] for row in curve if row[quantity] is None]
    mark_failures(axes, missing, "no estimate", colour)
