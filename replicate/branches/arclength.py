"""Pseudo-arclength continuation, which follows a branch round its folds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation import mu_derivative
from replicate.branches.newton import NewtonSettings, newton
from replicate.branches.system import Solve, System

LONGEST_STEP = 0.05
"""In the arclength of `Curve`, where the whole range of mu has length 1."""
SHORTEST_STEP = 1e-5
SHARPEST_TURN = 0.97
"""The cosine of the largest angle between a step and the tangent at either end."""


@dataclass(frozen=True, eq=False)
class Point:
    """A root and the unit tangent there, in z = (u, mu)."""

    root: Solve
    tangent: Vector

    @property
    def z(self) -> Vector:
        return np.append(self.root.u, self.root.mu)

    def reversed(self) -> Point:
        return replace(self, tangent=-self.tangent)


class Curve(System):
    """G(u; mu) = 0, and that z = (u, mu) lies a distance s ahead of a point: s is the parameter.

    Lengths are relative to the size of the solution at that point, and to the range of mu.
    """

    scale = 1.0

    def __init__(self, system: System, origin: Point, width: float) -> None:
        self.system, self.width, self.origin = system, width, origin.z
        self.unit = system.magnitude(origin.root.u)
        self.direction = origin.tangent / self.norm(origin.tangent)
        self._normal = self.weigh(self.direction)
        self._latest = origin.z, origin.root.u

    def guess(self, mu: float) -> Vector:
        return self.origin + mu * self.direction

    def residual(self, u: Vector, mu: float) -> Vector:
        return np.append(self.system.residual(self._state(u), u[-1]), self.distance(u) - mu)

    def solve(self, u: Vector, mu: float, rhs: Vector, accuracy: float = 1e-4) -> Vector:
        """Bordering: two solves with the Jacobian of G."""
        state, at = self._state(u), float(u[-1])
        slope = mu_derivative(self.system, state, at)
        along = np.append(self.system.solve(state, at, -slope, accuracy), 1.0)
        across = np.append(self.system.solve(state, at, rhs[:-1], accuracy), 0.0)
        return np.asarray(
            across + along * (rhs[-1] - self._normal @ across) / (self._normal @ along)
        )

    def weigh(self, v: Vector) -> Vector:
        return np.append(self.system.weigh(v[:-1]) / self.unit**2, v[-1] / self.width**2)

    def distance(self, z: Vector) -> float:
        """How far ahead z lies."""
        return float(self._normal @ (z - self.origin))

    def correct(self, s: float, guess: Vector, settings: NewtonSettings) -> Solve:
        """The root a distance s ahead, as a solve of the underlying system."""
        solve = newton(self, s, guess, settings)
        mu = float(solve.u[-1]) if solve.converged else float(guess[-1])
        return self.system.note(replace(solve, mu=mu, u=self._state(solve.u)))

    def point(self, root: Solve) -> Point:
        """A root with its tangent, which points onwards."""
        z = np.append(root.u, root.mu)
        self._latest = z, root.u
        tangent = self.solve(z, 0.0, np.append(np.zeros_like(root.u), 1.0))
        return Point(root, tangent / self.norm(tangent))

    def _state(self, z: Vector) -> Vector:
        """The same array for the same z, which lets the system reuse what it has computed."""
        if self._latest[0] is not z:
            self._latest = z, z[:-1].copy()
        return self._latest[1]


def trace(
    system: System, start: Point, interval: tuple[float, float], settings: NewtonSettings
) -> Iterator[Point]:
    """The points after `start`, up to the edge of the interval or until no step succeeds."""
    (low, high), last, step = interval, start, LONGEST_STEP / 2
    corrector = replace(settings, patience=1, max_iterations=8)
    while step > SHORTEST_STEP:
        if last.root.mu == (high if last.tangent[-1] > 0 else low):
            return
        curve = Curve(system, last, high - low)
        guess = curve.guess(step)
        if low <= guess[-1] <= high:
            root = curve.correct(step, guess, corrector)
        else:
            edge = float(np.clip(guess[-1], low, high))
            guess = curve.guess((edge - last.root.mu) / curve.direction[-1])
            root = newton(system, edge, guess[:-1], corrector)
        if root.converged and low <= root.mu <= high:
            point = curve.point(root)
            chord = curve.weigh(point.z - last.z) / curve.norm(point.z - last.z)
            straightness = min(chord @ point.tangent, chord @ curve.direction)
            if straightness > SHARPEST_TURN:
                yield (last := point)
                step = min(LONGEST_STEP, step * (1.6 if straightness > 0.995 else 1.0))
                continue
        step /= 2
