"""Figures 1 and 2, which are drawings and hold no result."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from replicate.plots.rows import Rows, columns, grouped
from replicate.plots.style import BRANCHES, GREY, WIDTH

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from replicate.paper.experiments import Results

_SCHEMES = {
    "vanilla greedy": (
        "Start at a first training value $\\mu_n$",
        "Newton at $\\mu_n$:\none snapshot",
        "Add it to the basis",
        "Reduced Newton at each training $\\mu$:\none root",
        "Estimate its error $\\Delta_N(\\mu)$",
        "Is the largest estimate below $\\varepsilon$?",
        "A model of one branch",
    ),
    "deflated greedy": (
        "Start at a first training value $\\mu_n$",
        "Deflated Newton at $\\mu_n$:\nevery coexisting snapshot",
        "Add them all to the basis",
        "Reduced deflation at each training $\\mu$:\nevery root",
        "Estimate the error $\\Delta_N^i(\\mu)$ of each",
        "Is the largest estimate below $\\varepsilon$?",
        "A model of every branch found",
    ),
}


def ensemble_rows(results: Results) -> Rows:
    """The roots of the pitchfork's normal form, u (mu + u^2) = 0."""
    amplitudes = np.linspace(0, 1, 41).tolist()
    return [{"branch": "symmetric", "mu": mu, "u": 0.0} for mu in (-1.0, 0.8)] + [
        {"branch": branch, "mu": -u * u, "u": sign * u}
        for branch, sign in (("upper", 1), ("lower", -1))
        for u in amplitudes
    ]


def plot_ensemble(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(4.6, 3.0)
    axes = figure.subplots()
    cut = -0.55
    for i, (branch, points) in enumerate(grouped(rows, "branch").items(), 1):
        mu, u = columns(sorted(points, key=lambda point: point["mu"]), "mu", "u")
        colour = BRANCHES[branch]
        root = float(np.interp(cut, mu, u))
        axes.plot(mu, u, color=colour, linewidth=2)
        axes.plot(cut, root, "o", color=colour, markersize=6)
        axes.text(
            mu[0] - 0.03, u[0], rf"$\mathcal{{U}}^{{\,{i}}}$", ha="right", va="center", size=12
        )
        axes.text(cut + 0.03, root + (0.08 if root >= 0 else -0.2), rf"$u_h^{i}(\bar\mu)$")
    for at in (cut, 0):
        axes.axvline(at, color=GREY, linewidth=0.6, linestyle=":")
    axes.plot(0, 0, "o", color="black", markersize=6)
    axes.text(0.05, 0.08, "bifurcation point")
    axes.text(-0.5, 1.25, "three solutions", ha="center", color=GREY, backgroundcolor="white")
    axes.text(0.42, 1.25, "one solution", ha="center", color=GREY)
    axes.set_xticks([cut, 0], [r"$\bar\mu$", r"$\mu^*$"], size=11)
    axes.set(xlim=(-1.2, 0.85), ylim=(-1.2, 1.45), yticks=[])
    axes.set(xlabel=r"parameter $\mu$", ylabel="an output of the solution")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(False)


def scheme_rows(results: Results) -> Rows:
    """The boxes of the two flow charts, from the top."""
    return [
        {"scheme": scheme, "step": step, "text": text}
        for scheme, texts in _SCHEMES.items()
        for step, text in enumerate(texts)
    ]


def plot_schemes(figure: Figure, rows: Rows, results: Results) -> None:
    figure.set_size_inches(WIDTH, 4.4)
    shared = set.intersection(*map(set, _SCHEMES.values()))
    schemes = grouped(rows, "scheme").items()
    for axes, (scheme, steps) in zip(figure.subplots(1, 2), schemes, strict=True):
        tint = "#d5efe7" if scheme.startswith("deflated") else "#d6e8f3"
        for row in steps:
            _box(axes, row["step"], row["text"], "#f2f2f2" if row["text"] in shared else tint)
        last = steps[-1]["step"]
        axes.text(0.06, last - 0.5, "yes", va="center", size=9)
        axes.plot([1, 1.22, 1.22], [last - 1, last - 1, 1], color="black", linewidth=0.8)
        _arrow(axes, (1.22, 1), (1, 1))
        axes.text(
            1.27, last / 2, r"no: the next $\mu_n$ is where it is largest", rotation=90, va="center"
        )
        axes.set(xlim=(-1.1, 1.5), ylim=(last + 0.45, -0.45))
        axes.set_title(scheme, x=1.1 / 2.6, fontweight="bold")
        axes.set_axis_off()


def _box(axes: Axes, step: int, text: str, colour: str) -> None:
    axes.bar(0, 0.7, 2, step - 0.35, color=colour, edgecolor=GREY, linewidth=0.7)
    axes.text(0, step, text, ha="center", va="center", size=9.5, linespacing=1.0)
    if step:
        _arrow(axes, (0, step - 0.65), (0, step - 0.35))


def _arrow(axes: Axes, start: tuple[float, float], end: tuple[float, float]) -> None:
    look = {"arrowstyle": "-|>", "color": "black", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=look)
