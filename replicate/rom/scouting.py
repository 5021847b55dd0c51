"""Learning the branches of one training line at full order."""

from __future__ import annotations

from collections.abc import Sequence

from replicate.branches.ensemble import deflated_continuation
from replicate.branches.full import FullSystem
from replicate.branches.newton import NewtonSettings
from replicate.problem.base import Problem
from replicate.rom.snapshots import Snapshots
from replicate.rom.training import Box, Others


def searched_snapshots(
    problem: Problem, box: Box, at: Others, values: Sequence[float], settings: NewtonSettings
) -> Snapshots:
    system = FullSystem(box.slice(problem, at))
    ensemble = deflated_continuation(system, values, settings)
    return Snapshots([root for _, roots in ensemble for root in roots.values()], system.log)
