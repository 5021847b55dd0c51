"""The paper's flows: the Coanda channel, the backward-facing step and the rescaled channel."""

from __future__ import annotations

from collections.abc import Sequence

from replicate.catalogue.domains import CHANNEL, STEP
from replicate.catalogue.flow import Flow
from replicate.catalogue.observables import Probe
from replicate.mesh.triangles import Mesh
from replicate.problem.base import Outputs, names_by_sign

CHANNEL_CELLS = (24, 27, 100)
"""Rows, duct columns and channel columns: 24,302 unknowns, against the paper's 24,301."""
STEP_CELLS = (24, 23, 98)
"""24,380 unknowns, against the paper's 24,386."""
COARSE_CELLS = (12, 9, 33)
"""Of either domain, for a search. The rows must meet the walls and the axis of the duct."""
ON_AXIS = 0.02
"""A jet is symmetric if its cross flow at the probe is below this share of the peak inflow."""

_PROBES = {"vy": Probe("vy", 14.0, 3.75), "p_inlet": Probe("p", 0.0, 3.75)}


class Channel(Flow):
    """A flow whose jet may cling to the upper or the lower wall."""

    def branch_names(self, outputs: Sequence[Outputs]) -> list[str]:
        values = [output["vy"] for output in outputs]
        return names_by_sign(values, ON_AXIS * self.peak, ("lower", "symmetric", "upper"))


def coanda(mesh: Mesh | None = None, engine: str = "auto") -> Flow:
    """The sudden-expansion channel of section 6.1, with inflow 20 (5 - y) (y - 2.5)."""
    mesh = CHANNEL.fit(mesh) if mesh else CHANNEL.mesh(*CHANNEL_CELLS)
    return Channel(mesh, 31.25, (0.5, 2.0), _PROBES, engine, "coanda")


def rescaled_channel(mesh: Mesh | None = None, engine: str = "auto") -> Flow:
    """The appendix's channel, with mean inflow 1."""
    return Channel(coanda(mesh, engine).mesh, 1.5, (0.016, 0.064), _PROBES, engine, "channel")


def step(mesh: Mesh | None = None, engine: str = "auto") -> Flow:
    """The appendix's backward-facing step, with mean inflow 1."""
    mesh = STEP.fit(mesh) if mesh else STEP.mesh(*STEP_CELLS)
    probes = {**_PROBES, "p_inlet": Probe("p", 0.0, 5.625)}
    return Flow(mesh, 1.5, (0.024, 0.096), probes, engine, "step")
