"""Linear stability of the steady states of mass · du/dt = -G(u; mu), and its Hopf points."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from replicate.arrays import EPSILON, Sparse, Vector
from replicate.branches.stability.hopf import Hopf, HopfSearch, RootAlongArc
from replicate.branches.systems.workspace import workspace
from replicate.branches.units import solution_scale
from replicate.linalg.csr import magnitudes
from replicate.linalg.eigen.pencil import FAILURES, FINITE, Pencil, Values
from replicate.linalg.eigen.rational_krylov import PEAK
from replicate.linalg.eigen.rightmost import DENSE, is_small, rightmost
from replicate.linalg.eigen.spectrum import Spectrum
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Problem
from replicate.problem.restated import free_curvature

__all__ = ["Hopf", "Spectrum", "hopf_points", "pencil_at", "spectrum_at"]

OTHERS = 8
"""So many neutral and so many decaying modes are kept, to be recognised at the next point."""
ROOT_ERROR = 1e-6
"""A generous bound on a root's relative error: a hundred times what Newton's method allows."""
NUDGE = 1e-10
"""The least relative error that a root is taken to have."""
MARGIN = 10
"""An eigenvalue's error is this multiple of its move under one sample of the root's error."""
HUGE = 1e3
"""Beyond this multiple of the pencil's rate, a value without three digits is infinity, rounded."""
EVEN_SPLIT = 0.1
"""Two values mirror each other in the imaginary axis if they do to this share of the distance."""


def spectrum_at(problem: Problem, u: Vector, mu: float, near: Spectrum | None = None) -> Spectrum:
    """The leading eigenvalues at a root. `near` is those of a neighbour, and only saves work."""
    with np.errstate(all="ignore"), suppress(*FAILURES):
        pencil = pencil_at(problem, u, mu)
        hint = float(near.values[0].real) if near and near.values.size else None
        values, reach = rightmost(pencil, hint)
        errors = np.full(len(values), pencil.round_off)
        if reach == np.inf:
            values, errors = _with_errors(problem, u, mu, pencil, values)
        sides = Spectrum(None, values, reach, errors).sides
        kept = (sides > 0) | _leading(sides == 0) | _leading(sides < 0)
        index = np.repeat(np.flatnonzero(kept), 1 + (values[kept].imag > 0))
        values = np.where(np.diff(index, prepend=-1), values[index], values[index].conj())
        unstable = int((sides[index] > 0).sum()) if reach == np.inf else None
        if unstable is None and pencil.symmetric:
            # Too many values to compute may still be counted, if none is in doubt.
            count = pencil.count_above(pencil.round_off)
            if count == pencil.count_above(_bound(problem, u, mu, pencil)):
                unstable = count
                reach = np.inf
        complete = is_small(pencil) and bool(kept.all())
        return Spectrum(unstable, values, reach, errors[index], pencil.symmetric, complete)
    return Spectrum.without_values()


def hopf_points(
    problem: Problem, arc: RootAlongArc, before: Spectrum, after: Spectrum
) -> list[Hopf]:
    """Where complex pairs cross the imaginary axis on a short piece of curve, in order of t.

    `arc` gives the root at t in [0, 1], or None. `before` and `after` are the spectra at its ends.
    A crossing exactly at an end belongs to the piece on which the pair grows.
    """
    if before.symmetric and after.symmetric:
        return []

    def nearest(u: Vector, mu: float, target: complex) -> complex | None:
        with np.errstate(all="ignore"), suppress(*FAILURES):
            return pencil_at(problem, u, mu).nearest(target)
        return None

    return HopfSearch(arc, partial(spectrum_at, problem), nearest).run(before, after)


def pencil_at(problem: Problem, u: Vector, mu: float) -> Pencil:
    jacobian = _finite(problem.jacobian(u, mu))
    mass = _finite(problem.mass_at(mu))
    order = workspace(problem).order if problem.size > DENSE else None
    return Pencil(jacobian, mass, order)


def _finite(matrix: Sparse) -> Sparse:
    matrix = sparse.csr_matrix(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("The matrix is not finite.")
    return matrix


def _leading(chosen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    return chosen & (np.cumsum(chosen) <= OTHERS)


def _with_errors(
    problem: Problem, u: Vector, mu: float, pencil: Pencil, values: Values
) -> tuple[Values, Vector]:
    """The true eigenvalues, and how far they may be off, given round-off and the root's error.

    A bound from norms clears most of them. It would make every slow mode of a stiff problem
    neutral, so those that it does not clear are computed again, at a better root.
    """
    errors = np.full(len(values), pencil.round_off)
    bound = _bound(problem, u, mu, pencil)
    huge = np.abs(values) > HUGE * pencil.rate
    suspect = (np.abs(values.real) <= bound) | _split(values, np.sqrt(bound * pencil.rate)) | huge
    suspect &= (values.real > -errors) | _leading(values.real <= -errors)
    suspect &= (np.abs(values.real) > errors) | (values.imag != 0)
    if suspect.any():
        other = _resampled(problem, u, mu, pencil)
        if is_small(pencil) or suspect.sum() > OTHERS:
            again, reach = rightmost(other)
            if reach < np.inf:
                raise np.linalg.LinAlgError("The eigenvalues could not be computed again.")
        else:
            again = np.array([other.nearest(value) for value in values[suspect]])
        errors[suspect] += MARGIN * np.abs(values[suspect, None] - again).min(1, initial=np.inf)
    true = ~huge | (errors * HUGE < np.abs(values))
    return values[true], errors[true]


def _bound(problem: Problem, u: Vector, mu: float, pencil: Pencil) -> float:
    """The most that a root's error can do to an eigenvalue that is not ill-conditioned."""
    ones = np.ones(problem.size)
    typical = solution_scale(problem) / norm_in(problem.product, ones)
    error = ROOT_ERROR * (np.abs(u) + typical) * np.random.default_rng(0).uniform(1, 2, len(u))
    changes = _changes(problem, u, mu, pencil.jacobian, error)
    rates = np.nan_to_num(pencil.per_mass * changes, posinf=0.0)
    return float(rates.max() + PEAK * pencil.round_off)


def _changes(problem: Problem, u: Vector, mu: float, jacobian: Sparse, step: Vector) -> Vector:
    """How much each row of J changes over a step."""
    curvature = free_curvature(problem, u, mu, jacobian)
    if curvature is not None:
        return curvature * step
    change = sparse.csr_matrix(problem.jacobian(u + step, mu)) - jacobian
    return np.asarray(magnitudes(change) @ np.ones(problem.size))


def _split(values: Values, within: float) -> NDArray[np.bool_]:
    """Which values may be halves of a defective neutral one, which errors split evenly."""
    near = np.flatnonzero(np.abs(values.real) <= within)
    mirrored = np.abs(values[near, None] + values[near].conj()).min(axis=1, initial=np.inf)
    split = np.zeros(len(values), dtype=bool)
    split[near] = mirrored <= EVEN_SPLIT * np.abs(values[near].real)
    return split


def _resampled(problem: Problem, u: Vector, mu: float, pencil: Pencil) -> Pencil:
    """The pencil after one more Newton step, with other round-off."""
    random = np.random.default_rng(0)
    residual = problem.residual(u, mu)
    moved = u * (1 + NUDGE * random.uniform(1, 2, len(u)))
    with suppress(*FAILURES):
        # The shift keeps the step short along a kernel.
        moved -= pencil.factorise(pencil.rate / FINITE / math.e).solve(
            np.asarray(residual, dtype=float)
        )
    jacobian = pencil.jacobian.copy()
    with suppress(np.linalg.LinAlgError):
        jacobian = _finite(problem.jacobian(moved, mu)).copy()
    jacobian.data *= 1 + 4 * EPSILON * random.standard_normal(len(jacobian.data))
    return replace(pencil, jacobian=jacobian)
