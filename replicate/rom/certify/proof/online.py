"""Error bounds from a finished proof. Nothing here has the size of the mesh."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from math import acos, inf, sqrt

import numpy as np

from replicate.arrays import Vector
from replicate.linalg.chebyshev import evaluate, supremum
from replicate.rom.certify.output_bounds import OutputBall, output_radius
from replicate.rom.certify.proof.pieces import Fold, Piece, Stretch
from replicate.rom.certify.proof.theorem import Bounds


@dataclass(frozen=True, eq=False)
class Series:
    """A function of s that is within `remainder` of a polynomial with these coefficients."""

    coefficients: Vector
    remainder: float


@dataclass(frozen=True, eq=False)
class Offset:
    """How far a curve through full-order solutions lies from the reduced curve."""

    squared: Vector
    """The squared distance, as a polynomial in s."""
    tolerance: float
    """A root that is farther than this from the reduced curve belongs to another branch."""
    outputs: Mapping[str, Series] = field(default_factory=dict)
    """By name, those that are analytic along the curve through the solutions."""


@dataclass(frozen=True)
class Slopes:
    """Lipschitz constants of outputs by name, which hold within `reach` of the reduced curve."""

    constants: Mapping[str, float] = field(default_factory=dict)
    reach: float = 0.0
    scale: float = 0.0
    """The norm of a typical solution."""

    def balls(self, bound: float) -> dict[str, OutputBall]:
        """For a root with this bound, which is also one on its distance from the curve."""
        if not 2 * bound <= self.reach:
            return {}
        items = self.constants.items()
        return {name: OutputBall(output_radius(slope, bound, self.scale)) for name, slope in items}


class ProvedStretch:
    """For each mu from `low` to `high`, a solution lies within `radius` of the reduced curve."""

    slopes: Slopes | None = None
    """None for a piece that an earlier release has proved."""

    def __init__(self, piece: Stretch, bounds: Bounds, offset: Offset | None = None) -> None:
        self.piece = piece
        self.bounds = bounds
        self.offset = offset
        self.low = piece.low
        self.high = piece.high
        self.radius = bounds.radius + (sqrt(supremum(offset.squared)) if offset else 0.0)
        self._middle, self._half = piece.t.tolist()
        self._isolation = bounds.isolation
        self._orders = np.arange(len(piece.u), dtype=float)
        self._step_orders = np.arange(len(bounds.squared_step), dtype=float)
        self._offset_orders = np.arange(len(offset.squared) if offset else 0, dtype=float)

    def bound(self, mu: float, root: Vector) -> float | None:
        """The radius of a ball about the root that holds a solution; with no offset, just one."""
        angle = self._angle(mu)
        difference = root - np.cos(angle * self._orders).dot(self.piece.u)
        distance = sqrt(difference.dot(difference))
        if not distance < (self.offset.tolerance if self.offset else self._isolation / 2):
            return None
        step = sqrt(abs(np.cos(angle * self._step_orders).dot(self.bounds.squared_step)))
        bound = distance + self.bounds.radius_for(step + self.bounds.allowance)
        if self.offset:
            return bound + sqrt(abs(np.cos(angle * self._offset_orders).dot(self.offset.squared)))
        return bound if distance + bound < self._isolation else None

    def outputs_of_solution(self, mu: float) -> dict[str, OutputBall]:
        """From the outputs of the curve through the solutions. These are sharp."""
        if not (self.offset and self.slopes):
            return {}
        angle = self._angle(mu)
        balls = {}
        for name, ball in self.slopes.balls(self.bounds.radius).items():
            series = self.offset.outputs.get(name)
            if series:
                orders = np.arange(len(series.coefficients))
                centre = float(np.cos(angle * orders).dot(series.coefficients))
                balls[name] = OutputBall(ball.radius + series.remainder, centre)
        return balls

    def _angle(self, mu: float) -> float:
        """T_j(s) = cos(j angle)."""
        s = (self.piece.substitution.t(mu) - self._middle) / self._half
        return acos(min(1.0, max(-1.0, s)))


class ProvedFold:
    """One side of a fold: for each mu from `low` to `high`, a solution lies within `radius`.

    The solutions form a curve whose t is within `slack` of the piece's. So it takes every value
    that the piece passes by that much, though perhaps at another s.
    """

    slopes: Slopes | None = None
    """None for a piece that an earlier release has proved."""

    def __init__(self, piece: Fold, bounds: Bounds, side: int) -> None:
        self.piece = piece
        self.bounds = bounds
        self.side = side
        self._turn = piece.turn or 0.0
        self._slack = bounds.radius * piece.unit
        self._curvature = piece.curvature
        self._speed = piece.speed
        first, last = sorted(float(evaluate(piece.t, s)) for s in (self._turn, side))
        self.low = piece.substitution.mu(first + self._slack)
        self.high = piece.substitution.mu(last - self._slack)
        self.radius = bounds.radius + self._drift(self._turn, self._slack)

    def bound(self, mu: float, root: Vector) -> float | None:
        """The distance from the root to a solution on this side of the fold."""
        piece = self.piece
        s = piece.place(root)
        if not (abs(s) <= 1 and (s - self._turn) * self.side >= 0):
            return None
        near = float(np.linalg.norm(root - evaluate(piece.u, s))) + self.bounds.radius
        miss = abs(float(evaluate(piece.t, s)) - piece.substitution.t(mu))
        bound = near + self._drift(s, miss + self._slack)
        return bound if near + miss / piece.unit < self.bounds.isolation else None

    def _drift(self, s: float, change: float) -> float:
        """How far u can move from s, on this side, while t changes by so much."""
        reach = 2 * change / self._curvature
        away = abs(s - self._turn)
        return self._speed * min(sqrt(reach), reach / away if away else inf)


Proved = ProvedStretch | ProvedFold


def proved(piece: Piece, bounds: Bounds, side: int, offset: Offset | None = None) -> Proved:
    """What the bounds prove of a piece. Only a fold has a `side`, and only a stretch an offset."""
    if isinstance(piece, Fold):
        return ProvedFold(piece, bounds, side)
    return ProvedStretch(piece, bounds, offset)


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
        found = self.covering(mu, root)
        return found[1] if found else None

    def covering(self, mu: float, root: Vector) -> tuple[Proved, float] | None:
        """The first piece that covers a root, and its bound."""
        index = bisect_left(self._ends, mu)
        if index == len(self._ends):
            return None
        for piece in self._reaching[index]:
            bound = piece.bound(mu, root) if piece.low <= mu else None
            if bound is not None:
                return piece, bound
        return None
