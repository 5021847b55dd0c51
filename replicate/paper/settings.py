"""The meshes and sizes of the experiments: the paper's, and coarse ones for tests."""

from __future__ import annotations

from dataclasses import dataclass, replace

from replicate.catalogue.channels import CHANNEL_CELLS, STEP_CELLS
from replicate.runs.plans.defaults import Sizes, default_reduction
from replicate.runs.plans.printed_reduction import Greedy, Reduction

MeshSize = tuple[int, int, int]
_COARSER = ((12, 14, 50), (18, 20, 75))
_FINER = ((36, 40, 150), (48, 54, 200))


@dataclass(frozen=True, kw_only=True)
class Scale(Sizes):
    """The sizes of meshes, parameter sets and bases; by default, the paper's."""

    name: str = "paper"
    channel_cells: MeshSize = CHANNEL_CELLS
    step_cells: MeshSize = STEP_CELLS
    refinements: tuple[MeshSize, ...] = (*_COARSER, CHANNEL_CELLS, *_FINER)
    """Channel meshes on which mu* is located."""
    near_pitchfork: tuple[float, float] = (0.95, 0.99)
    """Where to locate it on those meshes."""
    survey: int = 31
    crosscheck: int = 15
    """Snapshots in the comparison with RBniCS."""


PAPER = Scale()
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
    crosscheck=6,
)


def reduction(method: str, interval: tuple[float, float], scale: Scale = PAPER) -> Reduction:
    """The default plan of a method, with every beta computed in the iterations that are plotted."""
    plan = default_reduction(method, interval, scale)
    plotted = {"adaptive": (2, 3, 4, 6), "certified": ()}.get(method, (4,))
    return replace(plan, fresh_iterations=plotted) if isinstance(plan, Greedy) else plan
