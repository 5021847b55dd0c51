"""Between proved pieces and the store's records, and what they cover in all."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from replicate.arrays import Variables
from replicate.problem.base import Problem
from replicate.problem.parameters import Slice
from replicate.rom.certify.proof.online import Proved, ProvedFold, ProvedStretch
from replicate.rom.certify.proof.pieces import Fold, Stretch
from replicate.rom.certify.proof.polynomial import Substitution
from replicate.rom.certify.proof.theorem import Bounds
from replicate.store import ProofRecord, RunInfo, Store
from replicate.store.values import by_number

Span = tuple[str, float, float]
"""A branch, and an interval of mu."""


@dataclass(frozen=True)
class Covered:
    """For every mu from `low` to `high`, a solution lies within `radius` of the reduced branch."""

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
    for piece in sorted(store.proofs(run=run), key=lambda p: (by_number(p.branch), p.low)):
        low, high = piece.details["ends"]
        if merged and (last := merged[-1]).branch == piece.branch and low <= last.high:
            radius = max(last.radius, piece.radius)
            merged[-1] = replace(last, high=max(last.high, high), radius=radius)
        else:
            merged.append(Covered(piece.branch, low, high, piece.radius))
    return Coverage(merged, [Gap(*gap) for gap in run.summary["gaps"]])


def uncovered(wanted: Iterable[Span], covered: Sequence[Span]) -> Iterator[Span]:
    """What is left of some intervals when others are taken away, branch by branch."""
    joined: list[Span] = []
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
    piece, bounds = proved.piece, proved.bounds
    curve: Variables = {
        "coefficients": (("order", "mode"), piece.u),
        "squared_step": (("step_order",), bounds.squared_step),
    }
    details = {
        "ends": (proved.low, proved.high),
        "substitution": asdict(piece.substitution),
        **{name: getattr(bounds, name) for name in ("y", "z", "lipschitz", "h", "isolation")},
        "reach": bounds.reach,
        "allowance": bounds.allowance,
    }
    if isinstance(proved, ProvedFold):
        curve["t"] = ("order",), proved.piece.t
        curve["direction"] = ("mode",), proved.piece.direction
        details |= {"side": proved.side, "weight": proved.piece.weight}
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


def proved_from(record: ProofRecord) -> Proved:
    """A stored piece, which must have been loaded with its curve."""
    details, arrays = record.details, {name: v[1] for name, v in (record.curve or {}).items()}
    substitution = Substitution(**details["substitution"])
    constants = (details[name] for name in ("allowance", "z", "lipschitz", "reach"))
    bounds = Bounds(arrays["squared_step"], *constants)
    u = np.ascontiguousarray(arrays.get("coefficients", np.zeros((1, 0))))
    if "side" in details:
        fold = Fold(substitution, u, arrays["t"], arrays["direction"], details["weight"])
        return ProvedFold(fold, bounds, details["side"])
    return ProvedStretch(Stretch(substitution, u, *details["ends"]), bounds)
