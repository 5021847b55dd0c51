"""The paper's settings, which are also the defaults for any other problem."""

from __future__ import annotations

from dataclasses import dataclass

from replicate.errors import InputError
from replicate.problems.channels import CHANNEL_CELLS, STEP_CELLS
from replicate.rom.greedy import Adaptivity
from replicate.runs.reduction import Greedy, Pod, Reduction

Cells = tuple[int, int, int]

METHODS = ("certified", "deflated", "adaptive", "vanilla", "pod")
"""From the most trustworthy to the least."""


@dataclass(frozen=True)
class Scale:
    """The sizes of meshes, parameter sets and bases."""

    name: str
    channel_cells: Cells
    step_cells: Cells
    refinements: tuple[Cells, ...]
    """Channel meshes on which mu* is located."""
    near_pitchfork: tuple[float, float]
    """Where to locate it on those meshes."""
    training: int
    test: int
    survey: int
    pod_size: int
    max_size: int
    certified_size: int
    crosscheck: int
    """Snapshots in the comparison with RBniCS."""


PAPER = Scale(
    name="paper",
    channel_cells=CHANNEL_CELLS,
    step_cells=STEP_CELLS,
    refinements=((12, 14, 50), (18, 20, 75), CHANNEL_CELLS, (36, 40, 150), (48, 54, 200)),
    near_pitchfork=(0.95, 0.99),
    training=51,
    test=151,
    survey=31,
    pod_size=25,
    max_size=35,
    certified_size=60,
    crosscheck=15,
)
QUICK = Scale(
    name="quick",
    channel_cells=(6, 6, 32),
    step_cells=(8, 6, 24),
    refinements=((6, 6, 32), (6, 9, 48)),
    near_pitchfork=(1.0, 1.2),
    training=16,
    test=31,
    survey=16,
    pod_size=12,
    max_size=35,
    certified_size=60,
    crosscheck=6,
)


def reduction(method: str, interval: tuple[float, float], scale: Scale = PAPER) -> Reduction:
    """The settings of sections 6.2 and 6.3. Figure 9 plots the fourth iteration.

    The paper's refinement tolerance of 0.01 is a 150th of its range.
    """

    def greedy(points: int, tolerance: float, size: int, parts: int | None = None) -> Greedy:
        width = interval[1] - interval[0]
        return Greedy(
            method=method,
            interval=interval,
            points=points,
            tolerance=tolerance,
            size=size,
            adaptivity=Adaptivity(4, float(f"{width / parts:.12g}")) if parts else None,
            fresh_iterations={"adaptive": (2, 3, 4, 6), "certified": ()}.get(method, (4,)),
        )

    match method:
        case "pod":
            return Pod(interval=interval, points=scale.training, size=scale.pod_size)
        case "vanilla":
            return greedy(scale.training, 1e-5, scale.max_size)
        case "deflated":
            return greedy(scale.training, 1e-3, scale.max_size)
        case "adaptive":
            return greedy(4, 1e-3, scale.max_size, parts=150)
        case "certified":
            return greedy(4, 1e-3, scale.certified_size, parts=300)
    raise InputError(f"There is no method {method!r}. Choose {', '.join(reversed(METHODS))}.")
