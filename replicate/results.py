"""What a `Study` returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Matrix, Vector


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


@dataclass(frozen=True, eq=False)
class Eigenmode:
    """A small disturbance of a steady state: the real part of ``vector * exp(growth_rate * t)``.

    Attributes
    ----------
    growth_rate
        A complex number. The mode grows if its real part is positive.
    vector
        Complex, in the problem's unknowns, with the norm one. It is real if the rate is.
    """

    growth_rate: complex
    vector: NDArray[np.complexfloating] = field(repr=False)


@dataclass(frozen=True, eq=False)
class Orbit:
    """A periodic orbit.

    Attributes
    ----------
    mu
        The value of the first parameter.
    branch
        The name of its branch, which stays the same through folds.
    period
        In the problem's unit of time.
    unstable
        The number of multipliers outside the unit circle, without the trivial one. None if that
        could not be settled.
    minimum
        The least value of each output, by name.
    maximum
        The greatest.
    mean
        The mean over a period.
    error
        An estimate of the largest error from the mesh in time, relative to the amplitude.
    multipliers
        The trivial Floquet multiplier, whose distance from 1 shows the accuracy, and then the
        others by falling modulus. With more than 32 unknowns, only the leading ones.
    times
        From 0 to the period. They lie closer where the orbit is fast.
    u
        The unknowns, with a row for each time. The last row repeats the first.
    parameters
        All parameters by name. It is empty if the problem has only one.
    """

    mu: float
    branch: str
    period: float
    unstable: int | None
    minimum: Mapping[str, float]
    maximum: Mapping[str, float]
    mean: Mapping[str, float]
    error: float
    multipliers: NDArray[np.complexfloating] = field(repr=False)
    times: Vector = field(repr=False)
    u: Matrix = field(repr=False)
    parameters: Mapping[str, float] = field(default_factory=dict)
