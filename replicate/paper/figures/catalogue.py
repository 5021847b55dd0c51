"""Every figure by name: what it needs, what it shows, and how it is drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from replicate.errors import InputError
from replicate.paper.figures import accuracy, diagram, domains, extras, greedy, sketches
from replicate.paper.figures.flows import FieldKey
from replicate.paper.measures import COMPARED
from replicate.plots.files import as_csv, picture_path, write
from replicate.plots.rows import Rows
from replicate.plots.style import METHODS, render

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from replicate.paper.experiments import Results


@dataclass(frozen=True)
class FigureSpec:
    """A figure is a table of numbers read from a store, and a way to plot that table."""

    name: str
    rows: Callable[[Results], Rows]
    plot: Callable[[Figure, Rows, Results], None]
    needs: tuple[str, ...]
    """The experiments that it reads, as `Experiments.expand` takes them."""
    caption: str
    fields: Callable[[Results], list[FieldKey]] = lambda results: []
    """The stored solutions whose flows it draws."""

    @property
    def stem(self) -> str:
        """The name of its files."""
        return f"figure-{self.name:0>2}"

    def picture(self, rows: Rows, results: Results, format: str = "png") -> bytes:
        """The content of its picture file."""
        return render(lambda figure: self.plot(figure, rows, results), format, results.quick)


_ERRORS = tuple(f"errors-{method}" for method in COMPARED)
_FIGURES = (
    FigureSpec(
        "1",
        sketches.ensemble_rows,
        sketches.plot_ensemble,
        (),
        "A sketch of a pitchfork. The solution ensemble is the union of three branches, which "
        "coexist below the bifurcation point μ*.",
    ),
    FigureSpec(
        "2",
        sketches.scheme_rows,
        sketches.plot_schemes,
        (),
        "The vanilla and the deflated greedy. They differ in the tinted steps: deflation looks "
        "for every solution, in the full-order problem and in the reduced one.",
    ),
    FigureSpec(
        "3",
        partial(domains.domain_rows, "coanda"),
        partial(domains.plot_domain, "coanda"),
        (),
        "The sudden-expansion channel and its mirror-symmetric mesh. The inflow is parabolic, "
        "the fluid sticks to the walls, and it leaves freely.",
    ),
    FigureSpec(
        "4",
        diagram.pitchfork_rows,
        diagram.plot_pitchfork,
        ("diagram", "sweep"),
        "The Coanda effect. Left: the vertical velocity at a point of the channel's axis against "
        "the viscosity μ, with each branch's linear stability. Right: speed and streamlines of "
        "the flows that coexist at μ = 0.5, where Re = 156.",
        diagram.pitchfork_fields,
    ),
    FigureSpec(
        "5",
        greedy.training_rows,
        greedy.plot_training,
        ("adaptive",),
        "The adaptive greedy's training set after each iteration, with the values just added, "
        "the current guess of the bifurcation point, and the snapshot taken. The right panel "
        "enlarges the shaded strip. Iterations without a snapshot only refine or check the set.",
    ),
    FigureSpec(
        "6",
        greedy.inf_sup_rows,
        greedy.plot_inf_sup,
        ("adaptive", "inf-sup"),
        "The inf-sup constant at the adaptive greedy's reduced solutions, on the training set of "
        "several iterations, beside that of the full-order symmetric branch on the test set. "
        "The right panel enlarges the minimum, on a logarithmic scale.",
    ),
    FigureSpec(
        "7",
        accuracy.branch_rows,
        accuracy.plot_branches,
        (*COMPARED, *_ERRORS),
        "The sum E of the relative velocity and pressure errors on the test set, for each method "
        "at its final size and for each branch. The projection is the best that a basis allows, "
        "and Galerkin is the reduced model's nearest root. Above μ* every column shows the "
        "unique solution. The dashed line is the deflated greedy's tolerance.",
    ),
    FigureSpec(
        "8",
        accuracy.convergence_rows,
        accuracy.plot_convergence,
        _ERRORS,
        "Mean and maximum relative error against the basis size, over the test set, on the lower "
        "branch continued above μ* by the unique solution. A cross at the top marks a size at "
        "which the reduced model has no root at some test values; the mean and maximum are then "
        "over the others. POD stops growing at its numerical rank.",
    ),
    FigureSpec(
        "9",
        greedy.estimator_rows,
        greedy.plot_estimators,
        ("vanilla", "deflated"),
        "The linear error estimate after the fourth iteration of the vanilla and the deflated "
        "greedy; for the latter, the largest over the coexisting reduced roots. Below are the "
        "speed and streamlines of the snapshots that this iteration took.",
        greedy.snapshot_fields,
    ),
    FigureSpec(
        "10",
        partial(domains.domain_rows, "step"),
        partial(domains.plot_domain, "step"),
        (),
        "The backward-facing step and its mesh, with the same kinds of boundary as the channel.",
    ),
    FigureSpec(
        "11",
        greedy.tau_rows,
        greedy.plot_tau,
        ("tau-step", "tau-channel"),
        "The indicator τ on the training set, at several iterations of the vanilla greedy and at "
        "its last, for the step and the rescaled channel. The nonlinear estimator applies once "
        "τ ≤ 1 everywhere. The dips are at the snapshots.",
    ),
    FigureSpec(
        "certificate",
        extras.certificate_rows,
        extras.plot_certificate,
        ("certificates", "errors-certified"),
        "The certified model on the test set: its true error, the Newton–Kantorovich bound on "
        "that error, and the paper's linear estimate. The lower panels give the ratio of the "
        "bound to the error, where the error is above 1e-8 and so not round-off.",
    ),
    FigureSpec(
        "proof",
        extras.proved_rows,
        extras.plot_proof,
        ("proof", "certificates", "errors-certified"),
        "The proof of the certified model for every μ. On each piece a full-order solution lies "
        "within its radius of the reduced branch, and within the bound at each μ, which takes no "
        "full-order work to evaluate. The true error and the paper's linear estimate are those "
        "of the test set. The strips show the pieces, which shrink towards the gap at μ*.",
    ),
    FigureSpec(
        "mesh-refinement",
        extras.refinement_rows,
        extras.plot_refinement,
        ("mesh-",),
        "The pitchfork's position μ* as the mesh is refined, beside the value that Fearn, Mullin "
        "and Cliffe's critical Reynolds number of 40.45 gives.",
    ),
    FigureSpec(
        "baseline",
        accuracy.baseline_rows,
        accuracy.plot_baseline,
        ("survey", *METHODS, *(f"errors-{method}" for method in METHODS)),
        "The baseline that the paper omits: POD of snapshots from all branches. Left: the largest "
        "error E over all branches and test values; the certified model is tested at its final "
        "size only, and crosses mark sizes with failed reduced solves, which the maximum leaves "
        "out. Right: every full-order solve of each method, failed and intermediate ones too. "
        "POD of all branches pays for the survey that finds them, and one solve a snapshot.",
    ),
)
FIGURES = {spec.name: spec for spec in _FIGURES}


def draw(
    name: str, results: Results, out: Path, format: str = "png", data: bool = False
) -> list[Path]:
    """Write a figure into a folder and, with `data`, its numbers as CSV."""
    if name not in FIGURES:
        raise InputError(f"There is no figure {name!r}. Choose {', '.join(FIGURES)}.")
    spec = FIGURES[name]
    path = picture_path(out, spec.stem, format)
    rows = spec.rows(results)
    written = [write(path, spec.picture(rows, results, path.suffix.removeprefix(".")))]
    if data:
        written.append(write(path.with_suffix(".csv"), as_csv(rows)))
    return written


def drawn_flows(results: Results) -> set[FieldKey]:
    """The run, mu and branch of every stored flow that some figure draws."""
    return {key for spec in FIGURES.values() for key in spec.fields(results)}
