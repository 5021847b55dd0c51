"""What a `Study` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from replicate.arrays import Vector


@dataclass(frozen=True, eq=False)
class Solution:
    """A full-order solution. `problem.fields(u)` gives its nodal values."""

    mu: float
    branch: str
    residual: float
    outputs: Mapping[str, float]
    u: Vector = field(repr=False)
    unstable: int | None = None
    """The number of growing modes; None if that was not asked for, or could not be settled."""
    parameters: Mapping[str, float] = field(default_factory=dict)
    """All by name, where there are several."""


@dataclass(frozen=True, eq=False)
class Prediction:
    """A root of a reduced model. `certified` is None unless a certificate was asked for."""

    mu: float
    branch: str
    outputs: Mapping[str, float]
    extrapolated: bool
    certified: bool | None = None
    bound: float | None = None
    reason: str = ""
    u: Vector | None = field(default=None, repr=False)
    parameters: Mapping[str, float] = field(default_factory=dict)
    output_bounds: Mapping[str, float | None] | None = None
    """Of a certified root, by name: how far each output can be from the full-order solution's.

    It is None for an output that cannot be bounded.
    """
