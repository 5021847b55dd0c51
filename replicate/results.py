"""What a `Study` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from replicate.arrays import Vector


@dataclass(frozen=True, eq=False)
class Solution:
    """A full-order solution.

    Attributes
    ----------
    mu
        The value of the first parameter.
    branch
        The name of its branch.
    outputs
        The problem's outputs, by name.
    parameters
        All parameters by name. It is empty if the problem has only one.
    residual
        The norm of the residual that Newton's method left.
    u
        The unknowns. ``problem.fields(u)`` gives their nodal values.
    unstable
        The number of growing modes. None if that was not asked for, or could not be settled.
    """

    mu: float
    branch: str
    residual: float
    outputs: Mapping[str, float]
    u: Vector = field(repr=False)
    unstable: int | None = None
    parameters: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Prediction:
    """A root of a reduced model.

    Attributes
    ----------
    mu
        The value of the first parameter.
    branch
        The name of its branch.
    outputs
        The problem's outputs, by name.
    parameters
        All parameters by name. It is empty if the problem has only one.
    extrapolated
        Whether it lies outside the range that the model was trained on.
    certified
        Whether a full-order solution is proved to lie near. None unless that was asked for.
    bound
        Of a certified root: a bound on its distance from that solution, in the problem's norm.
    output_bounds
        Of a certified root, by name: how far each output can be from that solution's. It is None
        for an output that cannot be bounded.
    reason
        Why a root is not certified.
    u
        The root as a full-order vector, with ``states=True``.
    """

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
