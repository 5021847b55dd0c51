"""The folds and branch points of a model along its first parameter, on many slices at once.

The unknowns are z = (a / size, share of mu), and D is the derivative of G by z. Borders b and C,
which are renewed at each step, make the matrix of

    D V + b gᵀ = 0,    C V = I

regular, and g measures how far the columns of V are from the kernel of D. At a fold the second row
of C holds mu, and the equations are G = 0 and g₁ = 0. At a branch point they are G + β b = 0 and
g = 0. A basis keeps a symmetry only to its own accuracy, and β takes up what is left.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
from numpy.linalg import norm
from numpy.typing import NDArray

from replicate.arrays import Indices, Mask, Matrix, Vector
from replicate.branches.newton.method import SHRINKING
from replicate.linalg.lu.batches import solved
from replicate.rom.models.many_roots import Columns, Roots, batches_of
from replicate.rom.online.equations import JUMP, BoxEquations, carried

FOLD = "fold"
KERNEL_STEP = 1e-5
"""Of the difference in z that gives second derivatives, to about five digits."""
LAST_STEP = 1e-5
"""After a step in z this short, ten digits are right."""
MOST_STEPS = 12
"""Beside a cusp each step only halves the error."""
SETBACKS = 3
"""A special point that fails so many steps towards a slice does not reach it."""
IMPERFECTION = 10.0
"""Branches meet if β is below this multiple of the model's error, relative to their curvature."""
LEAST_ERROR = 1e-8
"""Even an exact model is taken to have this error there, which its differences leave."""


@dataclass(eq=False)
class SpecialPoints(Columns):
    """Each with what it takes to find it again on a slice nearby."""

    owners: Indices
    """The number of each one's slice."""
    kinds: NDArray[np.object_]
    points: Matrix
    states: Matrix
    left: Matrix
    """b."""
    kernels: Matrix
    """C."""
    tangents: Matrix
    """How the state, and last the share of mu, move with the share of each other parameter."""

    @property
    def is_fold(self) -> Mask:
        return np.asarray(self.kinds == FOLD, dtype=bool)


Owned = TypeVar("Owned", Roots, SpecialPoints)


def guessed(
    equations: BoxEquations, owners: Indices, kinds: list[str], points: Matrix, states: Matrix
) -> SpecialPoints:
    """Guesses with the borders that their Jacobians suggest."""
    count, n = states.shape
    left = np.zeros((count, n))
    kernels = np.zeros((count, 2, n + 1))
    for k in range(count):
        state = states[k : k + 1]
        with np.errstate(all="ignore"):
            _, (slopes,) = _linearised(
                equations, state, points[k : k + 1], equations.sizes(state), 1
            )
        columns = n if kinds[k] == FOLD else n + 1
        lefts, values, rights = np.linalg.svd(np.nan_to_num(slopes[:, :columns]))
        left[k] = lefts[:, -1] * (values[0] or 1.0)
        kernels[k, 1, n] = 1.0
        kernels[k, : columns - n + 1, :columns] = rights[n - 1 :]
    tangents = np.zeros((count, n + 1, len(equations.box.others)))
    return SpecialPoints(owners, np.array(kinds, object), points, states, left, kernels, tangents)


def located(equations: BoxEquations, guesses: SpecialPoints) -> tuple[SpecialPoints, Mask]:
    """Newton's method on each guess's own slice, and where it has converged."""
    found = guesses[np.arange(len(guesses))]
    converged = np.zeros(len(found), dtype=bool)
    last = np.full(len(found), np.inf)
    going = np.arange(len(found))
    allowed = IMPERFECTION * max(equations.trained.accuracy, LEAST_ERROR)
    for _ in range(MOST_STEPS):
        hopeful = np.zeros(len(found), dtype=bool)
        for part in batches_of(equations.model, len(going)):
            rows = going[part]
            with np.errstate(all="ignore"):
                system = _Extended(equations, found[rows], 1)
                found[rows], lengths, imperfections = system.newton_step()
            converged[rows] = (lengths <= LAST_STEP) & (imperfections <= allowed)
            hopeful[rows] = (lengths > LAST_STEP) & (
                lengths < np.minimum(SHRINKING * last[rows], 1)
            )
            last[rows] = lengths
        going = np.flatnonzero(hopeful)
    return found, converged


def with_tangents(equations: BoxEquations, special: SpecialPoints) -> SpecialPoints:
    """The same points, with the tangents of their curves."""
    tangents = special.tangents.copy()
    for rows in batches_of(equations.model, len(special) if equations.box.others else 0):
        with np.errstate(all="ignore"):
            system = _Extended(equations, special[rows], len(equations.box.intervals))
            tangents[rows] = system.tangents()
    return replace(special, tangents=tangents)


def moved(
    equations: BoxEquations, special: SpecialPoints, targets: Matrix
) -> tuple[SpecialPoints, Mask]:
    """Follow each to the slice of a point, and tell which have arrived."""
    box = equations.box

    def step(special: SpecialPoints, points: Matrix) -> tuple[SpecialPoints, Mask]:
        shifts = box.in_shares(points)[:, 1:] - box.in_shares(special.points)[:, 1:]
        changes = np.nan_to_num((special.tangents @ shifts[..., None])[..., 0])
        reach = JUMP * equations.sizes(special.states)  # At a cusp the tangent has no bound.
        states = special.states + shortened(changes[:, :-1], reach)
        points = points.copy()
        points[:, 0] = special.points[:, 0] + changes[:, -1] * box.extents(special.points)[:, 0]
        return located(equations, replace(special, states=states, points=points))

    return carried(step, special, special.points, targets, SETBACKS)


def shortened(rows: Matrix, longest: Vector) -> Matrix:
    """Each row, cut back to a length."""
    return np.asarray(rows * (longest / np.maximum(norm(rows, axis=1), longest))[:, None])


class _Extended:
    """The equations of some special points, differentiated by z and by further parameters."""

    def __init__(self, equations: BoxEquations, special: SpecialPoints, parameters: int) -> None:
        count, n = special.states.shape
        self._special = special
        self._sizes = sizes = equations.sizes(special.states)
        self._extents = equations.box.extents(special.points)[:, 0]
        residuals, slopes = _linearised(
            equations, special.states, special.points, sizes, parameters
        )
        matrix = np.zeros((count, n + 2, n + 2))
        matrix[:, :n, : n + 1] = slopes[..., : n + 1]
        matrix[:, :n, n + 1] = special.left
        matrix[:, n:, : n + 1] = special.kernels
        last = np.eye(n + 2)[None, :, n:]
        right = solved(matrix, last)
        self._kernels = right[:, : n + 1].swapaxes(1, 2)
        self._left = solved(matrix.swapaxes(1, 2), last[..., 1:])[:, :n, 0]

        # The derivative of g_i is -lᵀ times that of D along V_i, where l is the left vector.
        rows = np.zeros((count, 2, n + parameters))
        for i, own in enumerate([np.ones(count, dtype=bool), ~special.is_fold]):
            if own.any():
                step = KERNEL_STEP * self._kernels[own, i]
                states, points = self._moved(step, own)
                _, ahead = _linearised(equations, states, points, sizes[own], parameters)
                change = self._left[own, None] @ (ahead - slopes[own])
                rows[own, i] = -change[:, 0] / KERNEL_STEP
        matrix[:, n:, : n + 1] = rows[..., : n + 1]
        matrix[special.is_fold, n + 1, n + 1] = 1.0  # For a fold, the last equation is β = 0.
        self._matrix = matrix
        self._curvatures = norm(rows[..., : n + 1], axis=(1, 2))
        self._misses = np.hstack([residuals, right[:, n + 1]])
        self._misses[special.is_fold, n + 1] = 0.0
        self._by_others = np.concatenate([slopes, rows], axis=1)[..., n + 1 :]

    def newton_step(self) -> tuple[SpecialPoints, Vector, Vector]:
        """The next iterates, the lengths of their steps, and β relative to the curvature."""
        special = self._special
        step = -solved(self._matrix, self._misses[..., None])[..., 0]
        states, points = self._moved(step[:, :-1], slice(None))
        left = self._left * (norm(special.left, axis=1) / norm(self._left, axis=1))[:, None]
        kernels = self._kernels / norm(self._kernels, axis=2, keepdims=True)
        kernels[special.is_fold, 1] = special.kernels[special.is_fold, 1]
        new = replace(special, states=states, points=points, left=left, kernels=kernels)
        imperfections = np.where(special.is_fold, 0.0, np.abs(step[:, -1]) / self._curvatures)
        return new, norm(step[:, :-1], axis=1), imperfections

    def tangents(self) -> Matrix:
        tangents = -solved(self._matrix, self._by_others)[:, :-1]
        tangents[:, :-1] *= self._sizes[:, None, None]
        return tangents

    def _moved(self, steps: Matrix, rows: Mask | slice) -> tuple[Matrix, Matrix]:
        """The states and points of some rows, after steps in z."""
        points = self._special.points[rows].copy()
        points[:, 0] += steps[:, -1] * self._extents[rows]
        return self._special.states[rows] + steps[:, :-1] * self._sizes[rows, None], points


def _linearised(
    equations: BoxEquations, states: Matrix, points: Matrix, sizes: Vector, parameters: int
) -> tuple[Matrix, Matrix]:
    """G, and its derivatives by a / size and by the shares of the first parameters."""
    residuals, jacobians = equations.model.linearised(states, points)
    slopes = equations.by_parameters(states, points, parameters)
    return residuals, np.concatenate([jacobians * sizes[:, None, None], slopes], axis=2)
