"""Between proved pieces and the store's records, and what they cover in all."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from math import inf
from typing import Any

import numpy as np

from replicate.arrays import Variables
from replicate.problem.base import Problem
from replicate.problem.parameters import Slice
from replicate.rom.certify.proof.online import (
    Offset,
    Proved,
    ProvedFold,
    ProvedStretch,
    Series,
    Slopes,
)
from replicate.rom.certify.proof.pieces import Fold, Stretch
from replicate.rom.certify.proof.polynomial import Substitution
from replicate.rom.certify.proof.theorem import Bounds
from replicate.store import ProofRecord, RunInfo, Store
from replicate.store.values import by_number

STEP_OF_SOLUTIONS = "squared_step_of_solutions"
"""Earlier releases do not know this name, so they cannot read the step without its offset."""
UNSOUND = "the stored proof rests on a Lipschitz constant that is negative or not finite"

BranchInterval = tuple[str, float, float]
"""A branch, and an interval of mu."""


@dataclass(frozen=True)
class Covered:
    """An interval on which a branch of a reduced model is proved.

    Attributes
    ----------
    branch
        The name of the branch.
    low
        The lower end of the interval.
    high
        Its upper end.
    radius
        For every mu in it, a full-order solution lies within this distance of the reduced one.
    """

    branch: str
    low: float
    high: float
    radius: float


@dataclass(frozen=True)
class Gap:
    """An interval on which a branch of the reduced model is not proved."""

    branch: str
    low: float
    high: float
    reason: str


@dataclass(frozen=True)
class Coverage:
    """What a proof covers, and what it leaves."""

    intervals: Sequence[Covered]
    gaps: Sequence[Gap]

    @property
    def note(self) -> str:
        """The gaps in words; empty if there are none."""
        return "\n".join(
            f"Not proved: {g.branch} from mu = {g.low:.9g} to {g.high:.9g}, where {g.reason}."
            for g in self.gaps
        )


def coverage(store: Store, run: RunInfo) -> Coverage:
    """The intervals of a finished proof, merged where they touch, and its gaps."""
    merged: list[Covered] = []
    gaps = [Gap(*gap) for gap in run.summary["gaps"]]
    for piece in sorted(store.proofs(run=run), key=lambda p: (by_number(p.branch), p.low)):
        low, high = piece.details["ends"]
        last = merged[-1] if merged else None
        if not is_sound(piece):
            gaps.append(Gap(piece.branch, low, high, UNSOUND))
        elif last and last.branch == piece.branch and low <= last.high:
            radius = max(last.radius, piece.radius)
            merged[-1] = replace(last, high=max(last.high, high), radius=radius)
        else:
            merged.append(Covered(piece.branch, low, high, piece.radius))
    return Coverage(merged, gaps)


def uncovered(
    wanted: Iterable[BranchInterval], covered: Sequence[BranchInterval]
) -> Iterator[BranchInterval]:
    """What is left of some intervals when others are taken away, branch by branch."""
    joined: list[BranchInterval] = []
    for branch, low, high in sorted(wanted, key=lambda span: (by_number(span[0]), span[1])):
        if joined and joined[-1][0] == branch and low <= joined[-1][2]:
            _, low, before = joined.pop()
            high = max(high, before)
        joined.append((branch, low, high))
    for branch, low, high in joined:
        for name, start, end in sorted(covered):
            if name == branch and start <= high and end >= low:
                if start > low:
                    yield branch, low, start
                low = max(low, end)
        if low < high:
            yield branch, low, high


def proof_record(problem: Problem, branch: str, proved: Proved) -> ProofRecord:
    """`details` keeps the ends to the last digit, since the curve is stretched between them."""
    piece = proved.piece
    bounds = proved.bounds
    curve: Variables = {"coefficients": (("order", "mode"), piece.u)}
    details = {
        "ends": (proved.low, proved.high),
        "substitution": asdict(piece.substitution),
        **{name: getattr(bounds, name) for name in ("y", "z", "lipschitz", "h", "isolation")},
        "reach": bounds.reach,
        "allowance": bounds.allowance,
    }
    if proved.slopes is not None:
        details["output_slopes"] = asdict(proved.slopes)
    step_name = "squared_step"
    if isinstance(proved, ProvedFold):
        curve["t"] = ("order",), proved.piece.t
        curve["direction"] = ("mode",), proved.piece.direction
        details |= {"side": proved.side, "weight": proved.piece.weight}
    elif proved.offset:
        curve["squared_offset"] = ("offset_order",), proved.offset.squared
        details["tolerance"] = proved.offset.tolerance
        step_name = STEP_OF_SOLUTIONS
        outputs = proved.offset.outputs
        details["output_remainders"] = [[name, outputs[name].remainder] for name in outputs]
        coefficients = np.array([series.coefficients for series in outputs.values()])
        curve["outputs"] = ("output", "output_order"), coefficients
    curve[step_name] = ("step_order",), bounds.squared_step
    return ProofRecord(
        mu=proved.low,
        parameters=problem.point(proved.low) if isinstance(problem, Slice) else {},
        branch=branch,
        low=proved.low,
        high=proved.high,
        radius=proved.radius,
        details=details,
        curve={name: array for name, array in curve.items() if array[1].size},
    )


def is_sound(record: ProofRecord) -> bool:
    """Whether a stored piece rests on a number that can be a Lipschitz constant."""
    constant = record.details["lipschitz"]
    return isinstance(constant, int | float) and 0 <= constant < inf


def proved_from(record: ProofRecord) -> Proved:
    """A stored piece, which must have been loaded with its curve."""
    details = record.details
    arrays = {name: values for name, (_, values) in (record.curve or {}).items()}
    substitution = Substitution(**details["substitution"])
    has_offset = "squared_offset" in arrays
    constants = (details[name] for name in ("allowance", "z", "lipschitz", "reach"))
    bounds = Bounds(arrays[STEP_OF_SOLUTIONS if has_offset else "squared_step"], *constants)
    u = np.ascontiguousarray(arrays.get("coefficients", np.zeros((1, 0))))
    proved: Proved
    if "side" in details:
        fold = Fold(substitution, u, arrays["t"], arrays["direction"], details["weight"])
        proved = ProvedFold(fold, bounds, details["side"])
    else:
        offset = _offset(details, arrays) if has_offset else None
        proved = ProvedStretch(Stretch(substitution, u, *details["ends"]), bounds, offset)
    if "output_slopes" in details:
        proved.slopes = Slopes(**details["output_slopes"])
    return proved


def _offset(details: Mapping[str, Any], arrays: Mapping[str, Any]) -> Offset:
    outputs = {
        name: Series(arrays["outputs"][k], remainder)
        for k, (name, remainder) in enumerate(details.get("output_remainders", ()))
    }
    return Offset(arrays["squared_offset"], details["tolerance"], outputs)
