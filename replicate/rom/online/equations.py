"""A model's equations on its box: roots from guesses, their derivatives, and ways to further ones.

Derivatives by the parameters are taken by their shares of the box, so that none has a unit.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.linalg import norm

from replicate.arrays import Mask, Matrix, Vector
from replicate.linalg.lu.batches import solved
from replicate.problem.box import Others
from replicate.rom.models.condensed import SliceSystem, may_have_constraints, pivoted, slice_system
from replicate.rom.models.interface import ReducedModel
from replicate.rom.models.many_roots import Columns, Roots, batches_of, newton_together
from replicate.rom.online.trained import TrainedModel

T = TypeVar("T", bound=Columns)

ACCURACY = 1e-9
"""Of a root, relative to its size. A model's own error is far larger."""
SHARE_STEP = 1e-6
"""Of a central difference in a parameter, as a share of its range. It leaves ten digits."""
LAST_DIGITS = 1e-12
"""In however narrow a range, that step must change the parameter by this share of its value."""
SHARED_SLICE = 16
"""So many guesses on one slice repay the elimination of its constraints."""
KEPT_SLICES = 4
"""So many such slices are kept, for a caller who takes turns with them."""
JUMP = 0.5
"""A root that moves by more than this share of its size in one step may be another one."""
SETBACKS = 40
"""On its way to a distant point, a root may fail so many steps, each half as long as the last."""
PROBE = 0.02
"""The equations are probed this share of a root's size away from it, along its softest mode."""
CHORD_STEPS = 3
"""So many make the other modes follow, to the digits that the cubic term needs."""


class BoxEquations:
    """Each `points` has all parameters, and each result has a row for each of its rows."""

    def __init__(self, trained: TrainedModel) -> None:
        self.trained = trained
        self.model = trained.model
        self.box = trained.box
        self.scale = trained.scale
        self.on_slice = lru_cache(KEPT_SLICES)(self._on_slice)

    def sizes(self, states: Matrix) -> Vector:
        """What distances near each state are compared with."""
        return np.asarray(norm(states, axis=1) + self.scale)

    def roots(self, guesses: Roots) -> Roots:
        """The distinct roots that Newton's method finds from the guesses."""
        found = self.corrected(guesses)
        return found[~np.isnan(found.signs)].distinct(self.scale)

    def corrected(self, guesses: Roots) -> Roots:
        """Each guess after Newton's method. Its sign is NaN if that has failed."""
        states = guesses.states.copy()
        signs = np.full(len(guesses), np.nan)
        scattered = np.ones(len(guesses), dtype=bool)
        for rows in self._shared_slices(guesses.points):
            points = guesses.points[rows]
            equations = self.on_slice(tuple(points[0, 1:].tolist()))
            starts = equations.unknowns(states[rows])
            found, own = newton_together(equations.model, starts, points, self.scale, ACCURACY)
            with np.errstate(all="ignore"):
                states[rows] = equations.coefficients(found, points[:, 0])
            signs[rows] = equations.orientation * own
            scattered[rows] = False
        rest = states[scattered], guesses.points[scattered], self.scale, ACCURACY
        states[scattered], signs[scattered] = newton_together(self.model, *rest)
        return replace(guesses, states=states, signs=signs)

    def carried(self, roots: Roots, targets: Matrix) -> Roots:
        """Those roots that can be followed along straight lines to other points."""

        def step(roots: Roots, points: Matrix) -> tuple[Roots, Mask]:
            new = self.corrected(replace(roots, points=points))
            is_near = norm(new.states - roots.states, axis=1) <= JUMP * self.sizes(roots.states)
            return new, is_near & ~np.isnan(new.signs)

        moved, arrived = carried(step, roots, roots.points, targets, SETBACKS)
        return moved[arrived].distinct(self.scale)

    def by_parameters(self, states: Matrix, points: Matrix, count: int) -> Matrix:
        """The residual's derivative by each of the first `count` parameters, as columns."""
        settings, steps = self.differences(points, count)
        residuals = self.model.residuals(states, settings.reshape(-1, *points.shape))
        ahead, behind = residuals.reshape(2, count, *states.shape)
        return np.asarray(np.moveaxis((ahead - behind) / steps[..., None], 0, -1))

    def differences(self, points: Matrix, count: int) -> tuple[Matrix, Matrix]:
        """Points ahead and behind in each parameter, and the shares between them.

        They stay in the box if they start there, since the equations may have no value outside.
        """
        extents = self.box.extents(points)
        settings = np.tile(points, (2, count, 1, 1))
        steps = np.empty((count, len(points)))
        for k, (low, high) in enumerate(self.box.intervals[:count]):
            x = points[:, k]
            h = np.maximum(SHARE_STEP * extents[:, k], LAST_DIGITS * np.abs(x))
            ahead = np.where((x <= high) & (x + h > high), x, x + h)
            behind = np.where((x >= low) & (x - h < low), x, x - h)
            settings[:, k, :, k] = ahead, behind
            steps[k] = (ahead - behind) / extents[:, k]
        return settings, steps

    def tangents(self, roots: Roots) -> Matrix:
        """How each root moves with each parameter of the box, as columns."""
        count = len(self.box.intervals)
        tangents = np.zeros((*roots.states.shape, count))
        for rows in batches_of(self.model, len(roots) if self.model.dimension else 0):
            with np.errstate(all="ignore"):
                _, jacobians = self.model.linearised(roots.states[rows], roots.points[rows])
                slopes = self.by_parameters(roots.states[rows], roots.points[rows], count)
                tangents[rows] = -solved(jacobians, slopes)
        return tangents

    def beside(self, roots: Roots) -> Roots:
        """Guesses for the roots that lie next to these, across a fold or a branch point."""
        parts = [roots[:0]]
        for rows in batches_of(self.model, len(roots) if self.model.dimension else 0):
            with np.errstate(all="ignore"):
                parts += self._normal_form_guesses(roots[rows])
        return Roots.joined(parts)

    def _normal_form_guesses(self, roots: Roots) -> list[Roots]:
        """By Lyapunov and Schmidt's reduction to the softest mode v, whose left vector is l.

        G(a + t v + w) + s l = 0, with w across v, leaves one equation s(t) = 0. Its cubic is
        t (c₁ + c₂ t + c₃ t²), and w is about w₁ t + w₂ t².
        """
        count, n = roots.states.shape
        _, jacobians = self.model.linearised(roots.states, roots.points)
        right = np.tile(np.cos(np.arange(n) ** 2), (count, 1))[..., None]
        for _ in range(2):
            left = _unit(solved(jacobians.swapaxes(1, 2), right))
            right = _unit(solved(jacobians, left))
        bordered = np.block([[jacobians, left], [right.swapaxes(1, 2), np.zeros((count, 1, 1))]])
        inverse = solved(bordered, np.eye(n + 1)[None])
        h = PROBE * self.sizes(roots.states)[:, None]
        linear = inverse[:, :, n]  # The slope of (t v + w, s).
        probes = []
        for t in (h, -h):
            z = t * linear
            for _ in range(CHORD_STEPS):
                (residuals,) = self.model.residuals(roots.states + z[:, :n], roots.points[None])
                misses = residuals + z[:, n:] * left[..., 0]
                z = z - (inverse[:, :, :n] @ misses[..., None])[..., 0]
            probes.append(z)
        quadratic = (probes[0] + probes[1]) / (2 * h**2)
        cubic = ((probes[0] - probes[1]) / (2 * h) - linear) / h**2
        c1, c2, c3 = linear[:, n], quadratic[:, n], cubic[:, n]
        half_sum = -(c2 + np.copysign(np.sqrt(c2**2 - 4 * c1 * c3), c2)) / 2
        guesses = []
        for t in (c1 / half_sum, half_sum / c3):
            states = roots.states + t[:, None] * (linear + t[:, None] * quadratic)[:, :n]
            new = replace(roots, states=states, branches=np.full(count, -1))
            guesses.append(new[np.abs(t) <= self.sizes(roots.states)])
        return guesses

    def _shared_slices(self, points: Matrix) -> list[Any]:
        """The rows of each slice on which eliminating the constraints pays."""
        if not (len(points) and may_have_constraints(self.model)):
            return []
        if not self.box.others:
            return [np.arange(len(points))]
        _, numbers, counts = np.unique(
            points[:, 1:], return_inverse=True, return_counts=True, axis=0
        )
        return [
            np.flatnonzero(numbers.ravel() == k) for k in np.flatnonzero(counts >= SHARED_SLICE)
        ]

    def _on_slice(self, others: Others) -> SliceSystem:
        return slice_system(self._pivoted, self.box.interval, others, self.scale)

    @cached_property
    def _pivoted(self) -> ReducedModel:
        (point,) = self.trained.points(self.box.interval[:1], self.box.centre).tolist()
        return pivoted(self.model, point)


def carried(
    step: Callable[[T, Matrix], tuple[T, Mask]],
    things: T,
    starts: Matrix,
    targets: Matrix,
    setbacks: int,
) -> tuple[T, Mask]:
    """Move solutions from their `starts` towards their `targets`, and tell which have arrived.

    `step` solves at some points from earlier solutions, and says where it succeeded. Each tries
    the whole way first. A step is halved after a setback, and doubled after a success.
    """
    things = things[np.arange(len(things))]
    done = np.zeros(len(things))
    lengths = np.ones(len(things))
    failures = np.zeros(len(things), dtype=int)
    going = np.arange(len(things))
    while len(going):
        shares = np.minimum(done[going] + lengths[going], 1.0)
        points = targets[going] + (1 - shares[:, None]) * (starts[going] - targets[going])
        moved, succeeded = step(things[going], points)
        things[going[succeeded]] = moved[succeeded]
        lengths[going] = (shares - done[going]) * np.where(succeeded, 2.0, 0.5)
        done[going[succeeded]] = shares[succeeded]
        failures[going] += ~succeeded
        going = going[(done[going] < 1) & (failures[going] < setbacks)]
    return things, done == 1


def _unit(columns: Matrix) -> Matrix:
    return np.asarray(columns / norm(columns, axis=1, keepdims=True))
