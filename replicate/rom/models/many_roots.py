"""Newton's method on a reduced model, for many states and points at once."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
from numpy.linalg import norm

from replicate.arrays import Indices, Mask, Matrix, Vector
from replicate.branches.newton.method import SHRINKING
from replicate.branches.systems.interface import CONVERGED
from replicate.linalg.lu.batches import DenseFactors
from replicate.rom.models.interface import Lineariser, ReducedModel

LAST_STEP = 1e-6
"""After a step this short, relative to the root, about its square is left of the error."""
CONTRACTION = 0.1
"""A Jacobian's factors serve for as long as each step is below this share of the last."""
CHORD_STEPS = 4
"""And for no more steps than these, after which new ones are the quicker way."""
PATIENCE = 2
"""A guess is given up after this many steps in a row that are no shorter than an earlier one."""
MOST_STEPS = 30
"""Beside a fold each step only halves the error, and so many still reach `LAST_STEP`."""
ENTRIES = 2**18
"""The arrays of one batch have about this many entries, so that they stay in the cache."""
FEWEST = 128
"""With fewer states in a batch, reading a model's tensors would take longer than multiplying."""


@dataclass(eq=False)
class Columns:
    """Arrays whose first axes all run over the same things."""

    def __len__(self) -> int:
        return len(getattr(self, fields(self)[0].name))

    def __getitem__(self, rows: Indices | Mask | slice) -> Self:
        return type(self)(*(getattr(self, f.name)[rows] for f in fields(self)))

    def __setitem__(self, rows: Indices | Mask | slice, other: Self) -> None:
        for f in fields(self):
            getattr(self, f.name)[rows] = getattr(other, f.name)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))


@dataclass(eq=False)
class Roots(Columns):
    """States of a model, each at a point."""

    owners: Indices
    """The number of each one's point, among those that were asked for."""
    points: Matrix
    states: Matrix
    signs: Vector
    """Of the Jacobian's determinant. It is NaN where that is not known."""
    branches: Indices
    """The number of each one's branch, or -1."""

    @classmethod
    def at(cls, owners: Indices, points: Matrix, states: Matrix, branches: Any = -1) -> Roots:
        """`points` has all that were asked for."""
        count = len(owners)
        return cls(owners, points[owners], states, np.full(count, np.nan), np.full(count, branches))

    def counts(self, points: int) -> Indices:
        return np.bincount(self.owners, minlength=points)

    def degrees(self, points: int) -> Vector:
        """The sum of the signs at each point. It does not change at a fold or a branch point."""
        return np.bincount(self.owners, self.signs, points).astype(float)

    def distinct(self, scale: float) -> Roots:
        """In the order of their points, and without any that repeats an earlier one."""
        roots = self[np.argsort(self.owners, kind="stable")]
        tolerances = CONVERGED * (norm(roots.states, axis=1) + scale)
        return roots[first_of_each(roots.owners, roots.states, tolerances) == np.arange(len(roots))]


def first_of_each(owners: Indices, rows: Matrix, tolerances: Vector) -> Indices:
    """For each row, the first of the same owner that lies within its tolerance. Owners rise."""
    first = np.arange(len(rows))
    for shift in range(1, np.bincount(owners).max(initial=0)):
        later = shift + np.flatnonzero(owners[shift:] == owners[:-shift])
        same = later[norm(rows[later] - rows[later - shift], axis=1) <= tolerances[later]]
        first[same] = same - shift
    return first


def batches_of(model: ReducedModel, count: int) -> Iterator[slice]:
    """Parts of so many rows, of the size at which the model evaluates them fastest."""
    size = max(FEWEST, ENTRIES // max(1, model.entries))
    return (slice(start, start + size) for start in range(0, count, size))


def newton_together(
    model: ReducedModel, guesses: Matrix, points: Matrix, scale: float, accuracy: float
) -> tuple[Matrix, Vector]:
    """The root that each guess leads to, and its determinant's sign, which is NaN if it failed.

    It has a loop of its own, in which one matrix product serves all guesses. A large model first
    tries a Jacobian in single precision. A guess that this does not settle starts afresh.
    """
    count = len(guesses)
    states = np.array(guesses, dtype=float)
    signs = np.full(count, np.nan if model.dimension else 1.0)
    rough = model.roughly_linearised
    for part in batches_of(model, count) if rough else ():
        with np.errstate(all="ignore"):
            moved, signs[part], _ = _with_one_jacobian(
                model, states[part], points[part], scale, accuracy, rough
            )
        states[part] = np.where(np.isnan(signs[part, None]), states[part], moved)
    going = np.flatnonzero(np.isnan(signs))
    shortest = np.full(count, np.inf)
    idle = np.zeros(count, dtype=int)
    for _ in range(MOST_STEPS):
        for part in batches_of(model, len(going)):
            rows = going[part]
            with np.errstate(all="ignore"):
                found = _with_one_jacobian(model, states[rows], points[rows], scale, accuracy)
            states[rows], signs[rows], lengths = found
            idle[rows] = np.where(lengths < SHRINKING * shortest[rows], 0, idle[rows] + 1)
            idle[rows[~np.isfinite(lengths)]] = PATIENCE
            shortest[rows] = np.minimum(shortest[rows], lengths)
        going = going[np.isnan(signs[going]) & (idle[going] < PATIENCE)]
        if not len(going):
            break
    return states, signs


def _with_one_jacobian(
    model: ReducedModel,
    states: Matrix,
    points: Matrix,
    scale: float,
    accuracy: float,
    rough: Lineariser | None = None,
) -> tuple[Matrix, Vector, Vector]:
    """A Newton step, and chord steps. It gives the states, their signs, and the first's lengths.

    Where a chord step is q times the one before, about q times its length is left of the error.
    A `rough` Newton step settles nothing by itself: only chord steps see the true residual.
    """
    residuals, jacobians = (rough or model.linearised)(states, points)
    factors = DenseFactors(jacobians)
    steps = factors.solve(residuals, np.arange(len(states)))
    steps[~residuals.any(axis=1)] = 0.0  # An exact root may be a singular one.
    states = states - steps
    first = norm(steps, axis=1)
    own_sizes = norm(states, axis=1)
    sizes = own_sizes + scale
    done = (first <= LAST_STEP * sizes) & (rough is None)
    going = np.flatnonzero(~done & (first <= CONTRACTION * sizes))
    last = first.copy()
    for _ in range(CHORD_STEPS):
        if not len(going):
            break
        steps = factors.solve(model.residuals(states[going], points[None, going])[0], going)
        lengths = norm(steps, axis=1)
        ratios = lengths / last[going]
        contracts = ratios <= CONTRACTION
        states[going[contracts]] -= steps[contracts]
        last[going] = lengths
        done[going] = contracts & (2 * ratios * lengths <= accuracy * own_sizes[going])
        going = going[contracts & ~done[going]]
    return states, np.where(done & np.isfinite(sizes), factors.signs, np.nan), first
