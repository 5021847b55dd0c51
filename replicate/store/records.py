"""What goes into a store and comes out of it, as plain typed values.

A record's `mu` is the value of the problem's first parameter, whatever its name. Where there are
several, `parameters` has them all by name, in their declared order. Otherwise it is empty.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from replicate.arrays import Variables, Vector

DERIVED = "derived"
"""Marks an attribute of a record that comes from several runs, and so has no column."""


@dataclass(frozen=True, kw_only=True)
class RunSpec:
    """All that decides a run's result. Its hash is the run's key."""

    problem: str
    definition: str
    """Hash of the problem's equations, mesh and outputs; the same under every engine."""
    engine: str
    kind: str
    """`survey`, `solve`, `sweep`, `inf-sup`, `diagram`, `locate`, `reduce`, `errors`, `certify`
    or `crosscheck`."""
    method: str
    """`pod`, `vanilla` and so on for a reduced model and its tests; `full` at full order."""
    settings: Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class SolveRecord:
    """One run of Newton's method at full order."""

    mu: float
    parameters: Mapping[str, float] = field(default_factory=dict)
    branch: str
    """Empty for a solve that failed, or only led on to another or repeated one."""
    iteration: int = 0
    """The greedy iteration, or the position along a branch of a diagram."""
    status: str
    """`converged`, or `failed` with the cause in `reason`."""
    reason: str = ""
    iterations: int
    residual: float | None
    deflated: tuple[str, ...] = ()
    seconds: float
    outputs: Mapping[str, float] = field(default_factory=dict)
    beta: float | None = None
    unstable: int | None = None
    """Number of growing modes found; None where stability was not examined."""
    growth_rate: float | None = None
    frequency: float | None = None
    reach: float | None = None
    """Radius of the disc about zero in which every eigenvalue was examined."""
    fields: Variables | None = None
    tangent: Variables | None = None
    """The direction of the curve that the solution lies on. It is never exported."""


@dataclass(frozen=True, kw_only=True)
class RootRecord:
    """One root of a reduced model with `n` basis functions."""

    mu: float
    parameters: Mapping[str, float] = field(default_factory=dict)
    branch: str
    iteration: int
    n: int
    iterations: int
    residual: float
    outputs: Mapping[str, float] = field(default_factory=dict)
    coefficients: Vector | None = None


@dataclass(frozen=True, kw_only=True)
class EstimateRecord:
    """The error estimators of one reduced root. None stands for "does not apply"."""

    mu: float
    parameters: Mapping[str, float] = field(default_factory=dict)
    branch: str
    iteration: int
    n: int
    residual_norm: float
    solution_norm: float
    beta: float
    beta_computed: bool
    """False where beta was carried over from an earlier iteration."""
    linear: float | None
    relative: float | None
    """The estimator in use, divided by `solution_norm`."""
    tau: float | None = None
    nonlinear: float | None = None
    correction: float | None = None
    """Norm of the full-order Newton correction."""
    h: float | None = None
    bound: float | None = None
    certified: bool | None = None
    """None where no certificate was attempted; if False, `reason` says why."""
    reason: str = ""


@dataclass(frozen=True, kw_only=True)
class BasisRecord:
    """A basis as it stands after one iteration.

    Bases are nested, so only a run's last one carries arrays: an earlier one is its first
    `dimension` vectors.
    """

    iteration: int
    n: int
    dimension: int
    mu: float | None = None
    """Where this iteration took its snapshots."""
    parameters: Mapping[str, float] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)
    vectors: Variables | None = None
    """Nodal fields with a leading dimension `mode`, and the lifting as ``lifting_<field>``."""
    operators: Variables | None = None
    """Reduced tensors."""


@dataclass(frozen=True, kw_only=True)
class ErrorRecord:
    """Relative errors of a model with `n` functions against one full-order solution."""

    mu: float
    parameters: Mapping[str, float] = field(default_factory=dict)
    branch: str
    n: int
    kind: str
    """`galerkin` or `projection`."""
    status: str = "converged"
    """`failed` where the reduced model has no root; the errors are then None."""
    total: float | None
    """Sum of the relative errors of all fields, which is the paper's E."""
    absolute: float | None
    """Distance in the problem's norm, which is what the estimators bound."""
    velocity: float | None = None
    pressure: float | None = None


@dataclass(frozen=True, kw_only=True)
class BifurcationRecord:
    """A special point of a diagram, or a point of a bifurcation curve.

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
    kind
        ``fold``, ``pitchfork``, ``transcritical``, ``hopf``, ``cusp`` or ``bogdanov-takens``. On a
        branch of orbits it is ``cycle-fold``, ``period-doubling`` or ``torus``, and the outputs
        are means over a period.
    criticality
        Of a Hopf point or a pitchfork: ``supercritical`` if the new solutions lie on the side where
        the critical mode grows, and else ``subcritical``. None if it is degenerate or unknown.
    frequency
        Of a Hopf point: the imaginary part of the eigenvalue that crosses.
    multiplicity
        The dimension of the kernel.
    curve
        The number of its curve in the plane of two parameters.
    mesh_error
        From `Study.diagram` with coarser problems: an estimate of the value of the parameter that
        varies, less its limit on ever finer meshes. None if it is unknown. It is not stored.
    """

    mu: float
    parameters: Mapping[str, float] = field(default_factory=dict)
    branch: str
    kind: str
    frequency: float | None = None
    outputs: Mapping[str, float] = field(default_factory=dict)
    multiplicity: int | None = None
    curve: int | None = None
    criticality: str | None = None
    mesh_error: float | None = field(default=None, metadata={DERIVED: True})


@dataclass(frozen=True, kw_only=True)
class ProofRecord:
    """For every mu from `low` to `high`, a solution lies within `radius` of `curve`."""

    mu: float
    """The same as `low`."""
    parameters: Mapping[str, float] = field(default_factory=dict)
    branch: str
    low: float
    high: float
    radius: float
    details: Mapping[str, Any] = field(default_factory=dict)
    curve: Variables | None = None


@dataclass(frozen=True, kw_only=True)
class OrbitRecord:
    """One periodic orbit. A branch has its Hopf points too, as orbits without amplitude."""

    mu: float
    parameters: Mapping[str, float] = field(default_factory=dict)
    branch: str
    iteration: int
    """The position along its branch, or among that branch's orbits at one value."""
    kind: str
    """Of a special point; otherwise empty."""
    period: float
    unstable: int | None
    """The multipliers outside the unit circle; None if that could not be settled."""
    minimum: Mapping[str, float]
    maximum: Mapping[str, float]
    mean: Mapping[str, float]
    multipliers: Sequence[Sequence[float]]
    """The real and the imaginary part of each, with the trivial one first."""
    error: float
    """An estimate, relative to the amplitude."""
    fields: Variables | None = None
    """With a leading dimension `time`."""
    tangent: Variables | None = None
    """The `times` of the fields, and what continuation needs to go on from here."""


Record = (
    SolveRecord
    | RootRecord
    | EstimateRecord
    | BasisRecord
    | ErrorRecord
    | BifurcationRecord
    | ProofRecord
    | OrbitRecord
)


@dataclass(frozen=True, kw_only=True)
class RunInfo(RunSpec):
    """One stored computation.

    Attributes
    ----------
    id
        Its number in the store.
    problem
        The problem's name.
    definition
        The hash of its equations, mesh and outputs.
    engine
        What assembled it.
    kind
        What was computed, such as ``search`` or ``reduce``.
    method
        That of a reduced model. At full order it is ``full``.
    settings
        All else that decides the result.
    key
        The hash of those six, by which a repeated command finds the run.
    finished
        False if it was interrupted, or is still being computed.
    summary
        What it found. That of a reduced model has its size ``n``, the number of ``snapshots``,
        and the reason to ``stop``.
    factorisations
        How many Jacobians it factorised.
    seconds
        How long its steps took.
    started
        When it began, in UTC.
    provenance
        The versions that computed it.
    """

    id: int
    key: str
    finished: bool
    summary: Mapping[str, Any]
    provenance: Mapping[str, Any]
    factorisations: int
    seconds: float
    started: str
    """UTC, in ISO 8601."""


@dataclass(frozen=True)
class Step:
    """What one commit of a run stored."""

    records: list[Record]
    note: dict[str, Any]
