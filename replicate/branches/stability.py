"""Linear stability of the steady states of mass · du/dt = -G(u; mu), and its Hopf points."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from replicate.arrays import Sparse, Vector
from replicate.branches.full import workspace
from replicate.branches.hopf import Arc, Hopf, Search
from replicate.linalg.pencil import FAILURES, FINITE, Pencil, Values, magnitudes
from replicate.linalg.rightmost import DENSE, is_small, rightmost
from replicate.linalg.spectrum import Spectrum
from replicate.problem.base import Problem

__all__ = ["Hopf", "Spectrum", "hopf_points", "spectrum_at"]

OTHERS = 12
"""The values that are kept besides the growing ones, to be recognised at the next point."""
ROOT_ERROR = 1e-6
"""A generous bound on a root's relative error: a hundred times what Newton's method allows."""
NUDGE = 1e-10
"""The least relative error that a root is taken to have."""
MARGIN = 10
"""An eigenvalue's error is this multiple of its move under one sample of the root's error."""
SPURIOUS = 1e4
"""Beyond this multiple of the pencil's rate, an eigenvalue may be an infinite one, rounded."""


def spectrum_at(problem: Problem, u: Vector, mu: float, near: Spectrum | None = None) -> Spectrum:
    """The leading eigenvalues at a root. `near` is those of a neighbour, and only saves work."""
    with np.errstate(all="ignore"), suppress(*FAILURES):
        pencil = _pencil(problem, u, mu)
        hint = float(near.values[0].real) if near and near.values.size else None
        values, reach = rightmost(pencil, hint)
        errors = _errors(problem, u, mu, pencil, values)
        whole = Spectrum(None, values, reach, errors, pencil.symmetric)
        growing = whole.sides > 0
        kept = growing | (np.cumsum(~growing) <= OTHERS)
        kept |= np.isin(values.conj(), values[kept])
        unstable = int(growing.sum()) if reach == np.inf else None
        return replace(whole, unstable=unstable, values=values[kept], errors=errors[kept])
    return Spectrum(None, np.empty(0, dtype=complex), 0.0, np.empty(0))


def hopf_points(problem: Problem, arc: Arc, before: Spectrum, after: Spectrum) -> list[Hopf]:
    """Where complex pairs cross the imaginary axis on a short piece of curve, in order of t.

    `arc` gives the root at t in [0, 1], or None. `before` and `after` are the spectra at its ends.
    A crossing exactly at an end belongs to the piece on which the pair grows.
    """
    if before.symmetric and after.symmetric:
        return []

    def nearest(u: Vector, mu: float, target: complex) -> complex | None:
        with np.errstate(all="ignore"), suppress(*FAILURES):
            return _pencil(problem, u, mu).nearest(target)
        return None

    return Search(arc, partial(spectrum_at, problem), nearest).run(before, after)


def _pencil(problem: Problem, u: Vector, mu: float) -> Pencil:
    jacobian, mass = _finite(problem.jacobian(u, mu)), _finite(problem.mass_at(mu))
    order = workspace(problem).order if problem.size > DENSE else None
    return Pencil(jacobian, mass, order)


def _finite(matrix: Sparse) -> Sparse:
    matrix = sparse.csr_matrix(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise np.linalg.LinAlgError("The matrix is not finite.")
    return matrix


def _errors(problem: Problem, u: Vector, mu: float, pencil: Pencil, values: Values) -> Vector:
    """How far the eigenvalues may be off, given round-off and the error of the root.

    A bound from norms clears most of them. It would make every slow mode of a stiff problem
    neutral, so those that it does not clear are computed again, at a better root.
    """
    errors = np.full(len(values), pencil.round_off)
    bound = _bound(problem, u, mu, pencil)
    suspect = (np.abs(values.real) <= bound) | _split(values, np.sqrt(bound * pencil.rate))
    suspect |= np.abs(values) > SPURIOUS * pencil.rate
    # No error can make a mode grow that is not near the front, and a neutral one is neutral anyway.
    suspect &= np.cumsum(values.real < -bound) <= OTHERS
    suspect &= (np.abs(values.real) > errors) | (values.imag != 0)
    if suspect.any():
        other = _resampled(problem, u, mu, pencil)
        if is_small(pencil) or suspect.sum() > OTHERS:
            again = rightmost(other)[0]
        else:
            again = np.array([other.nearest(value) for value in values[suspect] if value.imag >= 0])
            again = np.append(again, again.conj())
        moves = np.abs(values[suspect, None] - again).min(axis=1, initial=np.inf)
        if not again.size:
            raise np.linalg.LinAlgError("The eigenvalues could not be computed again.")
        errors[suspect] += MARGIN * moves
    return errors


def _bound(problem: Problem, u: Vector, mu: float, pencil: Pencil) -> float:
    """The most that a root's error can do to an eigenvalue that is not ill-conditioned."""
    ones = np.ones(problem.size)
    typical = workspace(problem).scale / np.sqrt(ones @ (problem.product @ ones))
    error = ROOT_ERROR * (np.abs(u) + typical) * np.random.default_rng(0).uniform(1, 2, len(u))
    change = sparse.csr_matrix(problem.jacobian(u + error, mu)) - pencil.jacobian
    rates = np.nan_to_num(pencil.per_mass * (magnitudes(change) @ ones), posinf=0.0)
    return float(rates.max() + 100 * pencil.round_off)


def _split(values: Values, within: float) -> NDArray[np.bool_]:
    """Which values may be halves of a defective neutral one, which errors split evenly."""
    near = np.flatnonzero(np.abs(values.real) <= within)
    mirrored = np.abs(values[near, None] + values[near].conj()).min(axis=1, initial=np.inf)
    split = np.zeros(len(values), dtype=bool)
    split[near] = mirrored <= 0.1 * np.abs(values[near].real)
    return split


def _resampled(problem: Problem, u: Vector, mu: float, pencil: Pencil) -> Pencil:
    """The pencil after one more Newton step, with other round-off."""
    random, residual = np.random.default_rng(0), problem.residual(u, mu)
    moved = u * (1 + NUDGE * random.uniform(1, 2, len(u)))
    with suppress(*FAILURES):
        # The shift keeps the step short along a kernel.
        moved -= pencil.solver(pencil.rate / FINITE / np.e)(np.asarray(residual, dtype=float))
    jacobian = pencil.jacobian.copy()
    with suppress(np.linalg.LinAlgError):
        jacobian = _finite(problem.jacobian(moved, mu)).copy()
    jacobian.data *= 1 + 4 * np.finfo(float).eps * random.standard_normal(len(jacobian.data))
    return replace(pencil, jacobian=jacobian)
