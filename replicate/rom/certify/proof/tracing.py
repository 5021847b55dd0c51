"""Cutting a reduced model's branches into pieces that are short enough to be proved.

Nothing here has to be trusted: a wrong curve gets no proof.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import sqrt

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.newton.iteration import Limits, nearby_root
from replicate.branches.systems.interface import POLISHED, State
from replicate.linalg.chebyshev import evaluate, interpolant, nodes
from replicate.rom.certify.proof.pieces import Fold, Stretch
from replicate.rom.certify.proof.polynomial import Substitution
from replicate.rom.certify.proof.theorem import INVERSE_DEGREE
from replicate.rom.models.galerkin import ReducedSystem

DEGREE = 24
"""The highest degree of a curve."""
ACCURACY = 1e-10
"""Of a curve, relative to its roots. What it misses of them adds to the bound."""
NEGLIGIBLE = 1e-14
"""Coefficients of this size, relative to the roots, are round-off."""
DEFECT = 1e-3
"""The reduced model's own Z. That of the proof carries a factor of about 100 for its risk."""
SHORTEST = 5e-5
"""The shortest piece, relative to the range of mu, or through a fold to the size of the roots."""
SHORTENING = 1.5
"""A piece that is too long is tried again so many times shorter."""
FAR_SIDE = 10
"""A branch is sought again so many shortest pieces beyond its end, clear of the singular point."""

ResidualAndJacobian = Callable[[Vector, float], tuple[Vector, Matrix]]
"""The residual and the Jacobian, of the unknowns and of s."""


@dataclass(eq=False)
class ReducedArc:
    """A part of a branch between singular points or the ends of the range."""

    start: State
    stretches: list[Stretch] = field(default_factory=list)
    folds: list[tuple[Fold, int]] = field(default_factory=list)
    """Each fold that it ends in, with the sign of s on its own side."""
    loose_ends: list[tuple[float, float]] = field(default_factory=list)
    """The intervals of mu into which it could not be followed."""


class PieceTracer:
    """Follows reduced roots in both directions, and through folds."""

    def __init__(self, system: ReducedSystem, substitution: Substitution) -> None:
        self.system = system
        self.substitution = substitution
        self.low, self.high = substitution.interval
        self.shortest = SHORTEST * (self.high - self.low)
        self.arcs: list[ReducedArc] = []
        self._folds: list[Fold] = []
        self._waiting: deque[State] = deque()

    def trace(self, roots: Iterable[State]) -> list[ReducedArc]:
        """The arcs through these roots, and those that lie beyond their ends."""
        self._waiting.extend(roots)
        while self._waiting:
            root = self._waiting.popleft()
            if self._arc_through(*root):
                continue
            arc = ReducedArc(root)
            met_below = self._march(arc, self.low)
            met_above = self._march(arc, self.high)
            known = met_below or met_above
            if known:
                known.stretches += arc.stretches
                known.folds += [end for end in arc.folds if end not in known.folds]
                known.loose_ends += arc.loose_ends
            else:
                self.arcs.append(arc)
        return self.arcs

    def stretch(self, u: Vector, start: float, end: float) -> Stretch | None:
        """The piece from a root at mu = `start` to `end`, unless it is too long."""
        low, high = sorted((start, end))
        line = self.substitution.line(low, high)
        cleared = self.substitution.cleared

        def linearised(u: Vector, s: float) -> tuple[Vector, Matrix]:
            t = float(line[0] + line[1] * s)
            return cleared(self.system.residual, u, t), cleared(self.system.jacobian, u, t)

        curve = _curve(linearised, u, 0 if start < end else DEGREE, self.system.magnitude(u))
        return None if curve is None else Stretch(self.substitution, curve, low, high)

    def fold(self, u: Vector, mu: float) -> Fold | None:
        """The longest piece about a root in which the branch turns back, if there is one."""
        substitution = self.substitution
        system = self.system
        t = self.substitution.t(mu)
        weight = system.magnitude(u)
        unit = substitution.line(self.low, self.high)[1] / weight
        slope = substitution.slope(system.residual, u, t)
        tangent = np.linalg.lstsq(system.jacobian(u, mu), slope, rcond=None)[0]
        size = np.linalg.norm(tangent)
        if not size > 0:
            return None
        direction = tangent / size
        length = weight / 4

        def linearised(z: Vector, s: float) -> tuple[Vector, Matrix]:
            v = z[:-1]
            at = t + unit * float(z[-1])
            residual = substitution.cleared(system.residual, v, at)
            jacobian = substitution.cleared(system.jacobian, v, at)
            column = unit * substitution.slope(system.residual, v, at)
            bordered = np.vstack([np.column_stack([jacobian, column]), np.append(direction, 0.0)])
            return np.append(residual, direction @ (v - u) - length * s), bordered

        while length >= SHORTEST * weight:
            curve = _curve(linearised, np.append(u, 0.0), DEGREE // 2, weight)
            if curve is not None:
                ts = unit * curve[:, -1] + t * (np.arange(len(curve)) == 0)
                fold = Fold(substitution, curve[:, :-1], ts, direction, weight)
                if fold.room > 0 and abs(fold.turn or 0.0) < 0.5:
                    return fold
            length /= 2
        return None

    def _march(self, arc: ReducedArc, end: float) -> ReducedArc | None:
        """Add pieces, each about as long as can be, until none fits or a known arc is met."""
        u, mu = arc.start
        step = end - mu
        while mu != end:
            target = end if abs(end - mu) <= abs(step) else mu + step
            stretch = self.stretch(u, mu, target)
            if stretch:
                arc.stretches.append(stretch)
                step = 2 * (target - mu)
                u = stretch.at(target)
                mu = target
                known = self._arc_through(u, mu)
                if known:
                    return known
                continue
            step = (target - mu) / SHORTENING
            if abs(step) < self.shortest:
                self._end(arc, u, mu, float(np.copysign(self.shortest, step)))
                break
        return None

    def _end(self, arc: ReducedArc, u: Vector, mu: float, step: float) -> None:
        """Go round a fold, or else look for the branch on the far side of the singular point."""
        known = (fold for fold in self._folds if self._place(fold, u, mu) is not None)
        fold = next(known, None) or self.fold(u, mu)
        if fold:
            turn = fold.turn or 0.0
            side = 1 if (self._place(fold, u, mu) or 0.0) > turn else -1
            arc.folds.append((fold, side))
            arc.loose_ends.append((min(mu, fold.mu(turn)), max(mu, fold.mu(turn))))
            if fold not in self._folds:
                self._folds.append(fold)
                self._waiting.append((evaluate(fold.u, -side), fold.mu(-side)))
            return
        near = min(max(mu + SHORTENING * step, self.low), self.high)  # The last failed piece.
        far = mu + FAR_SIDE * step
        arc.loose_ends.append((min(mu, near), max(mu, near)))
        if arc.stretches and self.low < far < self.high:
            system = self.system
            found = _root(
                lambda v, _: (system.residual(v, far), system.jacobian(v, far)),
                u,
                0.0,
                system.magnitude(u),
            )
            if found:
                self._waiting.append((found[0], far))

    def _place(self, fold: Fold, u: Vector, mu: float) -> float | None:
        """The s at which a root lies on a fold's piece, if it does."""
        s = fold.place(u)
        near = abs(s) <= 1 and abs(fold.mu(s) - mu) <= self.shortest
        return s if near and self.system.same_root(evaluate(fold.u, s), u, POLISHED) else None

    def _arc_through(self, u: Vector, mu: float) -> ReducedArc | None:
        for arc in self.arcs:
            roots = [piece.at(mu) for piece in arc.stretches if piece.low <= mu <= piece.high]
            start, start_mu = arc.start
            if start_mu == mu:
                roots.append(start)
            if any(self.system.same_root(root, u, POLISHED) for root in roots):
                return arc
        return None


def _curve(
    linearised: ResidualAndJacobian, start: Vector, first: int, size: float
) -> Matrix | None:
    """The polynomial through the roots at the nodes, continued from node `first`.

    None unless it resolves them, and one of the degree of A resolves the inverse Jacobians.
    """
    points = nodes(DEGREE)
    found: dict[int, tuple[Vector, Matrix]] = {}
    for k in [*range(first, DEGREE + 1), *range(first - 1, -1, -1)]:
        near = sorted(found, key=lambda i: abs(i - k))[:3]
        guess = start
        if near:  # The parabola through the nearest roots, or the line through the only two.
            powers = np.vander(points[near] - points[k])
            weights = np.linalg.solve(powers.T, np.eye(len(near))[:, -1:])
            guess = weights[:, 0] @ np.array([found[i][0] for i in near])
        root = _root(linearised, guess, float(points[k]), size)
        if not root:
            return None
        found[k] = root
    roots, jacobians = map(np.array, zip(*(found[k] for k in sorted(found)), strict=True))
    curve = interpolant(roots)
    sizes = np.linalg.norm(curve, axis=1) / size
    if not sizes[-2:].max() <= ACCURACY:
        return None
    tail = interpolant(np.linalg.inv(jacobians))[INVERSE_DEGREE + 1 :] @ jacobians[DEGREE // 2]
    if not np.sqrt((tail**2).sum(axis=(1, 2))).sum() <= DEFECT:
        return None
    kept = np.flatnonzero(sizes > max(NEGLIGIBLE, 2 * sizes[-2:].max()))
    return curve[: max(kept.max(initial=0) + 2, 3)]


def _root(
    linearised: ResidualAndJacobian, guess: Vector, s: float, size: float
) -> tuple[Vector, Matrix] | None:
    """A root to round-off, and its Jacobian."""

    def step_at(z: Vector) -> tuple[Vector, Matrix]:
        residual, jacobian = linearised(z, s)
        return -np.linalg.solve(jacobian, residual), jacobian

    limits = Limits(accuracy=ACCURACY * size, patience=0)
    return nearby_root(step_at, guess, lambda v: sqrt(v @ v), limits)
