"""Proving as much of a piece as can be proved, in parts if need be."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from math import isfinite

import numpy as np

from replicate.arrays import Vector
from replicate.linalg.chebyshev import nodes
from replicate.problem.base import Problem
from replicate.rom.certify.proof.equations import equations
from replicate.rom.certify.proof.norms import CAREFUL, QUICK
from replicate.rom.certify.proof.pieces import Fold, Piece
from replicate.rom.certify.proof.theorem import Bounds, examine
from replicate.rom.certify.proof.tracing import SHORTEST

ATTEMPTS, EARNED = 16, 3
"""A piece gets so many attempts, and so many more for each part that is proved.

Closing in on a singular point takes up to two failures for each success.
"""
PROMISING = 0.5
"""A node is given up if its own h is above this. That of a short piece is about 1.5 times it."""
EDGE = 1e-3
"""The edge of what can be proved is located to this, relative to the range of mu."""

SINGULAR = "the Jacobian is singular or nearly so"
INACCURATE = "the basis is too small, a bifurcation is near or the root is spurious"
UNBOUNDED = "`lipschitz` gives no finite bound"

Part = tuple[float, float]
"""An interval of s."""


@dataclass(frozen=True, eq=False)
class Verdict:
    """A reduced piece with the bounds that prove it, or else the reason why none do."""

    piece: Piece
    bounds: Bounds | None
    reason: str = ""


def cover(problem: Problem, reduced: Piece, full: Piece, seed: int) -> list[Verdict]:
    """The verdict of each attempt on a piece, which is given in both its forms, and on its parts.

    Each attempt draws new noise, so that it owes nothing to the failures that led to it.
    """
    verdicts: list[Verdict] = []
    waiting = deque([(reduced, full)])
    while waiting and len(verdicts) < ATTEMPTS + EARNED * sum(bool(v.bounds) for v in verdicts):
        reduced, full = waiting.popleft()
        random = np.random.default_rng([seed, len(verdicts)])
        steps = CAREFUL if verdicts else QUICK
        try:
            with np.errstate(all="ignore"):
                bounds, local_h = examine(equations(problem, full), random, steps)
        except np.linalg.LinAlgError:
            bounds, local_h = None, np.zeros(2)
        if bounds and bounds.holds:
            verdicts.append(Verdict(reduced, bounds))
            continue
        verdicts.append(Verdict(reduced, None, _reason(bounds)))
        waiting.extend((reduced.part(*p), full.part(*p)) for p in _parts(reduced, local_h))
    return verdicts


def _reason(bounds: Bounds | None) -> str:
    if bounds is None or not bounds.z < 1:
        return SINGULAR
    return INACCURATE if isfinite(bounds.lipschitz) else UNBOUNDED


def _parts(piece: Piece, local_h: Vector) -> Sequence[Part]:
    """What to try next: the middle of a fold, two halves, or what lies beside promising nodes."""
    promising = (local_h <= PROMISING).tolist()
    if isinstance(piece, Fold):
        turn, is_long = piece.turn or 0.0, piece.speed > SHORTEST * piece.weight
        return [((turn - 1) / 2, (turn + 1) / 2)] if is_long and any(promising) else []
    low, high = piece.substitution.interval
    length = (piece.high - piece.low) / (high - low) / 2
    if all(promising):
        return [(-1.0, 0.0), (0.0, 1.0)] if length >= SHORTEST else []
    points, parts = nodes(len(promising) - 1).tolist(), []
    cells = zip(pairwise(points), map(sum, pairwise(promising)), strict=True)
    for count, group in groupby(cells, key=lambda cell: cell[1]):
        run = [ends for ends, _ in group]
        if count == 2:
            parts.append((run[0][0], run[-1][1]))
        elif count == 1:
            parts += [(start, end) for start, end in run if (end - start) * length >= EDGE]
    return parts
