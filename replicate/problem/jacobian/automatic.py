"""The Jacobian of a problem that gives only its residual.

Columns that share no row are found together (Curtis, Powell and Reid). A residual that takes
complex numbers is differentiated exactly, by a complex step, and any other by extrapolated
differences. Every matrix is checked against a real difference in a random direction, which exposes
both a complex step through `abs` and an entry that the pattern lacks. With one or two unknowns,
three or four residuals in each direction come first, and serve unless G is rough there.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from replicate.arrays import Sparse, Vector
from replicate.linalg.csr import magnitudes, on_pattern
from replicate.problem.jacobian.columns import or_nan
from replicate.problem.jacobian.differences import (
    CLOSE,
    FINE,
    NODES,
    SAFETY,
    STRETCHES,
    interpolated,
)
from replicate.problem.jacobian.learning import LearntResidual, learn, residual_at
from replicate.problem.jacobian.sparsity import Residual
from replicate.problem.jacobian.steps import EXPLAINED
from replicate.problem.ranges import AnyProblem
from replicate.problem.recall import remembering


def automatic_jacobian(problem: AnyProblem, u: Vector, point: Sequence[float]) -> Sparse:
    """The derivative of `problem.residual` at u, for the parameter values in `point`."""
    with np.errstate(all="ignore"), remembering():
        residual = residual_at(problem, point)
        return _jacobian(learn(problem), residual, np.asarray(u, dtype=float))


def curvature(problem: AnyProblem, u: Vector, point: Sequence[float], jacobian: Sparse) -> float:
    """|G''| for one unknown, from the very residuals that its automatic Jacobian has taken."""
    with np.errstate(all="ignore"), remembering():
        residual = or_nan(residual_at(problem, point))
        step = NODES[0] * _direction(learn(problem), u)
        miss = residual(u + step) - residual(u) - jacobian @ step
        return float(2 * abs(miss[0]) / step[0] ** 2)


def _jacobian(learnt: LearntResidual, residual: Residual, u: Vector) -> Sparse:
    """The first of the methods whose matrix passes the check. If none does, entries may lack."""
    steps = learnt.steps.at(u)
    quick = _quickly(learnt, residual, u, steps) if learnt.is_tiny else None
    if quick is not None:
        return quick
    agrees = learnt.steps.check(residual, u)
    while True:
        if learnt.is_analytic:
            matrix = learnt.columns.complex_step(residual, u, steps)
            if agrees(matrix):
                break
        options = learnt.columns.differences(or_nan(residual), u, steps)
        if learnt.is_tiny and len(options) == 1:
            return options[0]
        right = next(filter(agrees, options), None)
        matrix = options[-1] if right is None else right
        if right is not None or not np.isfinite(matrix.data).all():
            break
        # If the pattern is whole, u lies on a kink, where the mean of both slopes serves.
        if not learnt.widen(residual, u):
            break
    if learnt.columns.pattern.nnz > learnt.first_pattern.nnz:
        return _without_new_zeros(matrix, learnt.first_pattern)
    return matrix


def _direction(learnt: LearntResidual, u: Vector) -> Vector:
    """Along which a Jacobian of one unknown takes its real differences."""
    steps = learnt.steps.at(u)
    return steps * learnt.steps.weights if learnt.is_analytic else steps


def _quickly(learnt: LearntResidual, residual: Residual, u: Vector, steps: Vector) -> Sparse | None:
    """The Jacobian, if a few values close to u bear it out."""
    guarded = or_nan(residual)
    if not any(np.isfinite(guarded(u + t * steps)).any() for t in (0.0, FINE, -FINE)):
        return on_pattern(learnt.first_pattern, np.full(learnt.first_pattern.nnz, np.nan))
    if not learnt.is_analytic:
        found = (learnt.columns.short_differences(guarded, u, s * steps) for s in STRETCHES)
        return next((matrix for matrix in found if matrix is not None), None)
    matrix = learnt.columns.complex_step(residual, u, steps)
    direction = steps * learnt.steps.weights
    claimed = matrix @ direction
    terms = magnitudes(matrix) @ steps
    before = None
    for slope, size in interpolated(lambda t: np.array(guarded(u + t * direction))):
        noise = 0.0 if before is None else SAFETY * np.abs(slope - before)
        allowed = np.clip(noise, CLOSE * (terms + size), EXPLAINED * terms + CLOSE * size)
        if (np.abs(claimed - slope) <= allowed).all():
            return matrix
        before = slope
    return None


def _without_new_zeros(matrix: Sparse, first: Sparse) -> Sparse:
    """The same matrix whichever other states have widened the pattern, so that runs repeat."""
    kept = (first + (matrix != 0)).tocoo()
    data = np.asarray(matrix[kept.row, kept.col]).ravel()
    return sparse.csr_matrix((data, (kept.row, kept.col)), matrix.shape)
