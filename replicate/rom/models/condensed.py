"""A model's equations in one parameter, with its linear constraints eliminated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeGuard

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, svdvals

from replicate.arrays import Indices, Matrix, Vector
from replicate.branches.systems.interface import Solve
from replicate.problem.box import Others
from replicate.problem.ranges import Interval
from replicate.rom.models.interface import Held, ReducedModel
from replicate.rom.models.operators import Operators
from replicate.symbolic.functions import Terms

ROUND_OFF = 1e-10
"""A block this small, relative to the constraints' matrix, is zero but for round-off."""
CONDITION = 1e5
"""Constraints are eliminated only if that costs no more digits than these."""


class SliceSystem:
    """The equations of a model on a slice, in unknowns that may be fewer than its coefficients."""

    orientation = 1.0
    """The sign of the whole Jacobian's determinant, relative to that of these equations."""

    def __init__(self, model: ReducedModel, others: Others, scale: float) -> None:
        self.model = model
        self.others = others
        self.system = model.system(Held(others), scale)

    def points(self, values: Sequence[float] | Vector) -> Matrix:
        """All parameters, for some values of the first."""
        return np.column_stack([values, np.tile(self.others, (len(values), 1))])

    def unknowns(self, coefficients: Matrix) -> Matrix:
        """The nearest unknowns to each row of coefficients."""
        return coefficients

    def coefficients(self, roots: Matrix, values: Sequence[float] | Vector) -> Matrix:
        """The coefficients of roots, each at its own mu."""
        return roots

    def lifted(self, root: Solve) -> Solve:
        """A root with all its coefficients."""
        return replace(root, u=self.coefficients(root.u[None], [root.mu])[0])


def pivoted(model: ReducedModel, point: Sequence[float]) -> ReducedModel:
    """The same model, with those active coefficients last that its constraints fix best at a point.

    That is done once for all slices, and only for `slice_system`: the result cannot be truncated.
    """
    if not may_have_constraints(model):
        return model
    weights = model.terms.at(point)
    constraints, _ = _couplings(replace(model, linear=np.tensordot(weights, model.linear, 1)[None]))
    order = qr(constraints, mode="r", pivoting=True)[1][::-1]
    quadratic = model.quadratic.take(order, 1).take(order, 2).take(order, 3)
    return replace(model, active=model.active[order], quadratic=quadratic)


def slice_system(
    model: ReducedModel, interval: Interval, others: Others, scale: float
) -> SliceSystem:
    """The smallest system that has the roots of a `pivoted` model on a slice."""
    if not isinstance(model, Operators):
        return SliceSystem(model, others, scale)
    samples = np.random.default_rng(0).uniform(*interval, 4)
    weights = np.array([model.terms.at([mu, *others]) for mu in samples.tolist()])
    varies = (weights != weights[0]).any(axis=0)
    merged = _merged(model, weights[0], varies) if np.isnan(model.powers).any() else model
    if _has_constraints(merged, np.abs(weights[:, varies]).max(axis=0)):
        return _Condensed(merged, others, scale)
    return SliceSystem(merged, others, scale)


def _merged(model: Operators, weights: Vector, varies: NDArray[np.bool_]) -> Operators:
    """The same operators, with all terms that do not vary on the slice summed into the first."""

    def merge(tensor: Matrix) -> Matrix:
        count = len(tensor)
        if not count:
            return tensor
        steady = np.tensordot(np.where(varies, 0.0, weights)[:count], tensor, 1)[None]
        own = varies[:count]
        return np.concatenate([steady, tensor[own]]) if own.any() else steady

    names = ("constant", "linear", "quadratic", "cubic", "outputs")
    constant, linear, quadratic, cubic, outputs = (merge(getattr(model, name)) for name in names)
    terms = _OneAndSome(model.terms, np.flatnonzero(varies))
    powers = np.full(len(constant), np.nan)
    return Operators(powers, constant, linear, model.active, quadratic, cubic, outputs, terms)


class _OneAndSome(Terms):
    """The constant one, and then some of other terms."""

    def __init__(self, terms: Terms, chosen: Indices) -> None:
        self._terms = terms
        self._chosen = chosen

    def at(self, point: Sequence[float]) -> Vector:
        return np.append(1.0, self._terms.at(point)[self._chosen])

    def __call__(self, points: Matrix) -> Matrix:
        return np.insert(self._terms(points)[..., self._chosen], 0, 1.0, axis=-1)


def may_have_constraints(model: ReducedModel) -> TypeGuard[Operators]:
    """Whether some coefficients enter linearly, as multipliers do."""
    if not isinstance(model, Operators):
        return False
    return not model.cubic.size and 0 < len(_passive(model)) < len(model.active)


def _has_constraints(model: Operators, largest_weights: Vector) -> bool:
    """Whether the inactive coefficients are multipliers of constraints that are free of mu."""
    if not may_have_constraints(model):
        return False
    passive = _passive(model)
    b, d = _couplings(model)
    varying = largest_weights[:, None, None] * model.linear[1:]
    blocks = model.linear[0][np.ix_(passive, passive)], varying[:, passive], varying[:, :, passive]
    loads = largest_weights[:, None] * model.constant[1:, passive]
    size = min(np.abs(b).max(), np.abs(d).max())
    last = slice(-len(passive), None)
    return (
        all(np.abs(block).max(initial=0) <= ROUND_OFF * size for block in blocks)
        and np.abs(loads).max(initial=0) <= ROUND_OFF * np.abs(model.constant).max()
        and all(svdvals(pivots)[-1] * CONDITION > size for pivots in (b[:, last], d[last]))
    )


class _Condensed(SliceSystem):
    """F(v) + D p = 0 and B v + g = 0, where the constraints give the last of v from the rest, z.

    Likewise the last of the first equations give p, which leaves as many equations as z has
    entries. For a flow that is a third of the unknowns, with the same roots.
    """

    def __init__(self, model: Operators, others: Others, scale: float) -> None:
        active = model.active
        passive = _passive(model)
        count, m, *_ = model.quadratic.shape
        k = len(active) - len(passive)
        self._free = active[:k]
        self._bound = active[k:]
        self._passive = passive
        b, d = _couplings(model)
        # In the coordinates (1, z), one tensor holds what the quadratic term gives to all three.
        self._rest = -np.linalg.solve(b[:, k:], np.c_[model.constant[0, passive], b[:, :k]])
        self._inverse = np.linalg.inv(d[k:])
        # The eliminated block is [[*, D], [B, 0]], with p rows in each half.
        self.orientation = (-1) ** len(passive) * np.linalg.slogdet([b[:, k:], d[k:]]).sign.prod()

        def substituted(rows: Matrix) -> Matrix:
            result = rows[:, k:] @ self._rest
            result[:, 1:] += rows[:, :k]
            return np.asarray(result)

        half = substituted(model.quadratic.reshape(-1, m)).reshape(-1, m, k + 1)
        square = self._rest.T @ half[:, k:]
        square[:, 1:] += half[:, :k]
        square = square.reshape(count, m, k + 1, k + 1)
        affine = substituted(model.linear[:, active][:, :, active].reshape(-1, m))
        affine = affine.reshape(-1, m, k + 1)
        affine[..., 0] += model.constant[:, active]
        self._affine = affine[:, k:]
        self._square = square[:, k:]

        multiples = d[:k] @ self._inverse
        affine = affine[:, :k] - multiples @ self._affine
        taken = multiples @ self._square.reshape(count, m - k, -1)
        square = square[:, :k]
        square -= taken.reshape(square.shape)
        affine[:count] += square[:, :, 0] * np.r_[1.0, np.full(k, 2.0)]
        self._operators = replace(
            model,
            constant=affine[..., 0].copy(),
            linear=affine[..., 1:].copy(),
            active=np.arange(k),
            quadratic=square[..., 1:, 1:].copy(),
        )
        super().__init__(self._operators, others, scale)

    def unknowns(self, coefficients: Matrix) -> Matrix:
        return coefficients[..., self._free]

    def coefficients(self, roots: Matrix, values: Sequence[float] | Vector) -> Matrix:
        count = len(roots)
        p = len(self._passive)
        result = np.empty((count, len(self._free) + 2 * p))
        if not count:
            return result
        z = np.column_stack([np.ones(count), roots])
        weights = self._operators.terms(self.points(values))
        by_term = (z @ self._affine.reshape(-1, z.shape[1]).T).reshape(count, -1, p)
        half = (z @ self._square.reshape(-1, z.shape[1]).T).reshape(count, -1, z.shape[1])
        square = (half @ z[..., None]).reshape(count, -1, p)
        by_term[:, : square.shape[1]] += square
        result[:, self._free] = roots
        result[:, self._bound] = z @ self._rest.T
        result[:, self._passive] = -np.einsum("rt,rtp->rp", weights, by_term) @ self._inverse.T
        return result


def _passive(model: Operators) -> Indices:
    return np.setdiff1d(np.arange(model.constant.shape[1]), model.active)


def _couplings(model: Operators) -> tuple[Matrix, Matrix]:
    """B and D, from the first term."""
    steady = model.linear[0]
    passive = _passive(model)
    return steady[np.ix_(passive, model.active)], steady[np.ix_(model.active, passive)]
