"""Error bounds from a finished proof. Nothing here has the size of the mesh."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable
from math import acos, inf, sqrt

import numpy as np

from replicate.arrays import Vector
from replicate.linalg.chebyshev import evaluate
from replicate.rom.certify.proof.pieces import Fold, Stretch
from replicate.rom.certify.proof.theorem import Bounds


class ProvedStretch:
    """For each mu from `low` to `high`, one solution lies within `radius` of the curve."""

    def __init__(self, piece: Stretch, bounds: Bounds) -> None:
        self.piece, self.bounds = piece, bounds
        self.low, self.high, self.radius = piece.low, piece.high, bounds.radius
        self._middle, self._half = piece.t.tolist()
        self._isolation = bounds.isolation
        self._orders = np.arange(len(piece.u), dtype=float)
        self._step_orders = np.arange(len(bounds.squared_step), dtype=float)

    def bound(self, mu: float, root: Vector) -> float | None:
        """The radius of a ball about the root that holds exactly one solution."""
        s = (self.piece.substitution.t(mu) - self._middle) / self._half
        angle, bounds = acos(min(1.0, max(-1.0, s))), self.bounds
        offset = root - np.cos(angle * self._orders).dot(self.piece.u)
        if not 2 * (distance := sqrt(offset.dot(offset))) < self._isolation:
            return None
        step = sqrt(abs(np.cos(angle * self._step_orders).dot(bounds.squared_step)))
        bound = distance + bounds.radius_for(step + bounds.allowance)
        return bound if distance + bound < self._isolation else None


class ProvedFold:
    """One side of a fold: for each mu from `low` to `high`, a solution lies within `radius`.

    The solutions form a curve whose t is within `slack` of the piece's. So it takes every value
    that the piece passes by that much, though perhaps at another s.
    """

    def __init__(self, piece: Fold, bounds: Bounds, side: int) -> None:
        self.piece, self.bounds, self.side = piece, bounds, side
        self._turn, self._slack = piece.turn or 0.0, bounds.radius * piece.unit
        self._curvature, self._speed = piece.curvature, piece.speed
        first, last = sorted(float(evaluate(piece.t, s)) for s in (self._turn, side))
        ends = first + self._slack, last - self._slack
        self.low, self.high = map(piece.substitution.mu, ends)
        self.radius = bounds.radius + self._drift(self._turn, self._slack)

    def bound(self, mu: float, root: Vector) -> float | None:
        """The distance from the root to a solution on this side of the fold."""
        piece, bounds = self.piece, self.bounds
        middle, half = piece.u[:2] @ piece.direction
        s = float((root @ piece.direction - middle) / half)
        if not (abs(s) <= 1 and (s - self._turn) * self.side >= 0):
            return None
        near = float(np.linalg.norm(root - evaluate(piece.u, s))) + bounds.radius
        miss = abs(float(evaluate(piece.t, s)) - piece.substitution.t(mu))
        bound = near + self._drift(s, miss + self._slack)
        return bound if near + miss / piece.unit < bounds.isolation else None

    def _drift(self, s: float, change: float) -> float:
        """How far u can move from s, on this side, while t changes by so much."""
        reach = 2 * change / self._curvature
        away = abs(s - self._turn)
        return self._speed * min(sqrt(reach), reach / away if away else inf)


Proved = ProvedStretch | ProvedFold


class Proof:
    """Proved pieces, indexed by mu. Without any, it bounds nothing."""

    def __init__(self, pieces: Iterable[Proved] = ()) -> None:
        self.pieces = sorted(pieces, key=lambda piece: isinstance(piece, ProvedFold))
        self._ends = sorted({end for piece in self.pieces for end in (piece.low, piece.high)})
        self._reaching = [
            [piece for piece in self.pieces if piece.low <= end <= piece.high] for end in self._ends
        ]

    def bound(self, mu: float, root: Vector) -> float | None:
        """A bound on the distance from reduced coefficients to a full-order solution at mu.

        None if no piece covers them.
        """
        index = bisect_left(self._ends, mu)
        for piece in self._reaching[index] if index < len(self._ends) else ():
            if piece.low <= mu and (bound := piece.bound(mu, root)) is not None:
                return bound
        return None
