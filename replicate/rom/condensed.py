"""A model of several parameters on one slice, with its linear constraints eliminated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr, solve_triangular

from replicate.arrays import Matrix, Vector
from replicate.problem.parameters import Slice
from replicate.rom.galerkin import ReducedSystem, TensorSystem
from replicate.rom.operators import Operators
from replicate.rom.reduced import ReducedModel, reduced_system
from replicate.rom.terms import term_values

ROUND_OFF = 1e-10
"""A block this small, relative to the constraints' matrix, is zero but for round-off."""


def on_slice(model: ReducedModel, problem: Slice) -> ReducedModel:
    """The model as one of the slice's parameter alone."""
    if isinstance(model, Operators):
        return replace(model, terms=partial(_terms_on_slice, problem))
    return model


def _terms_on_slice(problem: Slice, mu: float) -> Vector:
    return term_values(problem.whole, list(problem.point(mu).values()))


class SliceSystem:
    """The equations of a model on a slice, in unknowns that may be fewer than its coefficients."""

    def __init__(self, system: ReducedSystem) -> None:
        self.system = system

    def unknowns(self, coefficients: Matrix) -> Matrix:
        """The nearest unknowns to each row of coefficients."""
        return coefficients

    def coefficients(self, roots: Matrix, values: Sequence[float]) -> Matrix:
        """The coefficients of roots, each at its own mu."""
        return roots


def slice_system(model: ReducedModel, problem: Slice) -> SliceSystem:
    """The smallest system that has the model's roots on this slice."""
    model = on_slice(model, problem)
    if not isinstance(model, Operators):
        return SliceSystem(reduced_system(problem, model))
    low, high = problem.parameter_range
    samples = low + (high - low) * np.random.default_rng(0).random(4)
    weights = np.array([model.weights(mu) for mu in samples.tolist()])
    varies = (weights != weights[0]).any(axis=0)
    merged = _merged(model, weights[0], varies)
    system = reduced_system(problem, merged)
    if _has_constraints(merged, np.abs(weights[:, varies]).max(axis=0)):
        return _Condensed(merged, system.scale)
    return SliceSystem(system)


def _merged(model: Operators, weights: Vector, varies: NDArray[np.bool_]) -> Operators:
    """The same operators, with all terms that do not vary on the slice summed into the first."""

    def merge(tensor: Matrix) -> Matrix:
        if not (count := len(tensor)):
            return tensor
        steady = np.tensordot(np.where(varies, 0.0, weights)[:count], tensor, 1)[None]
        own = varies[:count]
        return np.concatenate([steady, tensor[own]]) if own.any() else steady

    names = ("constant", "linear", "quadratic", "cubic", "outputs")
    constant, linear, quadratic, cubic, outputs = (merge(getattr(model, name)) for name in names)
    terms = cache(lambda mu: np.append(1.0, model.weights(mu)[varies]))
    powers = np.full(len(constant), np.nan)
    return Operators(powers, constant, linear, model.active, quadratic, cubic, outputs, terms)


def _has_constraints(model: Operators, largest_weights: Vector) -> bool:
    """Whether the inactive coefficients are multipliers of constraints that are free of mu."""
    passive = np.setdiff1d(np.arange(model.constant.shape[1]), model.active)
    if model.cubic.size or not 0 < len(passive) < len(model.active):
        return False
    steady, varying = model.linear[0], largest_weights[:, None, None] * model.linear[1:]
    constant = largest_weights[:, None] * model.constant[1:]
    couplings = steady[np.ix_(passive, model.active)], steady[np.ix_(model.active, passive)]
    size = min(np.abs(coupling).max() for coupling in couplings)
    blocks = steady[np.ix_(passive, passive)], varying[:, passive], varying[:, :, passive]
    return (
        all(np.abs(block).max(initial=0) <= ROUND_OFF * size for block in blocks)
        and np.abs(constant[:, passive]).max(initial=0) <= ROUND_OFF * np.abs(model.constant).max()
        and all(np.linalg.matrix_rank(c, 1e3 * ROUND_OFF * size) == len(passive) for c in couplings)
    )


class _Condensed(SliceSystem):
    """F(v) + D p = 0 and B v + g = 0, as Yᵀ F(v0 + Z z) = 0.

    Z and Y span the null spaces of B and Dᵀ, and B v0 = -g. Afterwards p = -D⁺ F. For a flow,
    that leaves a third of the unknowns, and the same roots.
    """

    def __init__(self, model: Operators, scale: float) -> None:
        self._active = active = model.active
        self._passive = passive = np.setdiff1d(np.arange(model.constant.shape[1]), active)
        inverse, self._null = _inverse_and_null_space(model.linear[0][np.ix_(passive, active)].T)
        self._origin = -model.constant[0, passive] @ inverse
        self._inverse, tests = _inverse_and_null_space(model.linear[0][np.ix_(active, passive)])

        # In the coordinates (1, z), one tensor holds what the quadratic term gives to all three.
        frame = np.vstack([self._origin, self._null])
        (count, m, *_), k = model.quadratic.shape, len(self._null)
        self._quadratic = frame @ (model.quadratic.reshape(-1, m) @ frame.T).reshape(-1, m, k + 1)
        self._linear = model.linear[:, active][:, :, active] @ frame.T
        self._linear[:, :, 0] += model.constant[:, active]

        affine = tests @ self._linear
        square = (tests @ self._quadratic.reshape(count, m, -1)).reshape(count, k, k + 1, k + 1)
        affine[:count] += square[:, :, 0] * np.r_[1.0, np.full(k, 2.0)]
        self._operators = replace(
            model,
            constant=affine[..., 0].copy(),
            linear=affine[..., 1:].copy(),
            active=np.arange(k),
            quadratic=square[..., 1:, 1:].copy(),
        )
        super().__init__(TensorSystem(self._operators, scale))

    def unknowns(self, coefficients: Matrix) -> Matrix:
        return np.asarray(coefficients[..., self._active] @ self._null.T)

    def coefficients(self, roots: Matrix, values: Sequence[float]) -> Matrix:
        count, m = len(roots), len(self._active)
        result = np.empty((count, m + len(self._passive)))
        if not count:
            return result
        z = np.column_stack([np.ones(count), roots])
        weights = np.array([self._operators.weights(mu) for mu in values])
        by_term = (z @ self._linear.reshape(-1, z.shape[1]).T).reshape(count, -1, m)
        half = (z @ self._quadratic.reshape(-1, z.shape[1]).T).reshape(count, -1, z.shape[1])
        square = (half @ z[..., None]).reshape(count, -1, m)
        by_term[:, : square.shape[1]] += square
        result[:, self._active] = self._origin + roots @ self._null
        result[:, self._passive] = -np.einsum("pt,ptm->pm", weights, by_term) @ self._inverse.T
        return result


def _inverse_and_null_space(tall: Matrix) -> tuple[Matrix, Matrix]:
    """The pseudo-inverse of a matrix, and orthonormal rows that its columns are orthogonal to."""
    (q, r), rank = qr(tall), tall.shape[1]
    return solve_triangular(r[:rank], q[:, :rank].T), q[:, rank:].T.copy()
