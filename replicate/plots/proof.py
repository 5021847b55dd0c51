"""The picture of a proof: its pieces, its gaps, and the bound along each branch."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from replicate.plots.rows import Rows, columns, grouped, where
from replicate.plots.style import BLUE, GREY, MU, RED, SKY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from replicate.store import RunInfo, Store

POINTS = 65
"""Along a piece. Its bound is a polynomial of a high degree, with a dip at each snapshot."""


def proof_rows(store: Store, run: RunInfo) -> Rows:
    """Points along each piece, with its radius and the bound there, and the ends of each gap."""
    from replicate.rom.certify.proof.online import ProvedStretch
    from replicate.runs.records.proof_records import coverage, proved_from

    rows: Rows = []
    for number, record in enumerate(store.proofs(run=run, arrays=True)):
        proved = proved_from(record)
        common = {"kind": "piece", "branch": record.branch, "piece": number}
        for mu in np.linspace(proved.low, proved.high, POINTS).tolist():
            on_curve = isinstance(proved, ProvedStretch) and proved.bound(mu, proved.piece.at(mu))
            rows.append(common | {"mu": mu, "radius": record.radius, "bound": on_curve or None})
    for number, gap in enumerate(coverage(store, run).gaps):
        common = {"kind": "gap", "branch": gap.branch, "piece": number}
        rows += [common | {"mu": mu} for mu in (gap.low, gap.high)]
    return rows


def plot_branch(axes: Axes, strip: Axes, rows: Rows) -> None:
    """The radius and the bound of one branch, and in a strip below, what is covered."""
    for piece in grouped(where(rows, kind="piece"), "piece").values():
        mu, radius, bound = columns(piece, "mu", "radius", "bound")
        axes.semilogy(mu, radius, color=GREY, linewidth=1.8, label="radius of a piece")
        axes.semilogy(mu, bound, color=BLUE, linewidth=0.9, label="bound at each " + MU)
        strip.plot(mu[[0, -1]], [0, 0], color=SKY, lw=6, solid_capstyle="butt", label="covered")
        strip.plot(mu[[0, -1]], [0, 0], "k|", markersize=6, markeredgewidth=0.4, zorder=3)
    for gap in grouped(where(rows, kind="gap"), "piece").values():
        strip.plot(*columns(gap, "mu"), [1, 1], "v-", color=RED, label="gap")
    strip.set(xlabel=MU, yticks=[], ylim=(-0.8, 1.7))
    strip.grid(False)
