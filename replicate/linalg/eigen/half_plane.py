"""Every eigenvalue of a large pencil in the right half-plane.

Shifts go where the weight of a rational Krylov space is largest, until it is negligible on the
whole imaginary axis, and each Ritz value to the right has either converged or no weight.
"""

from __future__ import annotations

import math

import numpy as np

from replicate.arrays import Vector
from replicate.linalg.eigen.pencil import FINITE, Pencil, Values
from replicate.linalg.eigen.rational_krylov import KrylovSpace, Ritz

RISK = 1e-3
"""The chance that the start vector is so nearly orthogonal to a given mode that it may be lost."""
MAX_VECTORS = 640
"""The largest basis. Beyond it, Ritz values cost more than the solves."""
MAX_COPIES = 12
"""The highest multiplicity that is counted. Each copy takes a space of its own."""
RESTARTS = 4
"""So many spaces may be spoilt by round-off. Each hands its converged modes to the next."""
DRIFT = 3e-8
"""A projection with no greater relative error leaves each eigenvalue within its peak."""
CLEARANCE = 500
"""A shift keeps so many peaks away from a locked mode, whose errors it would amplify."""
STEPS = 16
"""New vectors for each shift, which cost about as much as its factorisation."""
PROBES = 300
"""Frequencies at which the weight is checked, besides those of the Ritz values and between."""
NEIGHBOURS = 3
"""A shift keeps about half the distance to this many Ritz values, so as to serve them all."""
LEAST_OFFSET = 100
"""However near they are, that distance is at least the point's modulus divided by this."""
TRIAL_OFFSETS = np.linspace(1, 1.3, 7)
"""Multiples of the offset. The one that lies furthest from every Ritz value is taken."""


def right_half_plane(pencil: Pencil) -> tuple[Values, float]:
    """The growing and the nearest decaying eigenvalues, and the frequency up to which none lacks.

    That is infinite if the whole half-plane was settled.
    """
    space = KrylovSpace(pencil)
    values = np.empty(0, dtype=complex)
    axis = 1j * np.append(0, np.geomspace(pencil.round_off, FINITE * space.centre / 10, PROBES))
    for _ in range(RESTARTS):
        ritz, unsettled = _settle(space, space.centre, axis, whole=True)
        if unsettled is not None:
            break
        values = np.append(values, ritz.values[ritz.converged])
        space.restart(ritz.invariant_subspace(ritz.converged))
    else:
        return values, 0.0
    values = np.append(values, ritz.values[ritz.converged | (ritz.listed & ritz.decaying)])
    # One start vector sees one copy of a multiple eigenvalue. Deflate it, and look there again.
    new = ritz.converged & ~ritz.decaying
    for _ in range(MAX_COPIES):
        if unsettled is None:
            break
        if unsettled.size or not new.any():
            return values, float(np.abs(unsettled.imag).min(initial=np.inf))
        found = ritz.values[new]
        peaks = ritz.peaks[new]
        space.restart(ritz.invariant_subspace(new))
        first = found[0].real + CLEARANCE * peaks[0] + 1j * abs(found[0].imag)
        ritz, unsettled = _settle(space, first, found[found.imag >= 0], whole=False)
        new = ritz.converged & (np.abs(ritz.values[:, None] - found).min(axis=1) <= ritz.peaks)
        values = np.append(values, ritz.values[new])
    return values, 0.0


def _settle(
    space: KrylovSpace, shift: complex, points: Values, whole: bool
) -> tuple[Ritz, Values | None]:
    """Grow a space until the points are settled, or the `whole` half-plane. Returns those left.

    If round-off spoils the space before that, returns its last sound Ritz values and None.
    """
    # A basis of more than a third of the unknowns costs more than all eigenvalues.
    limit = min(MAX_VECTORS, (space.size - len(space.locked)) // 3)
    sound: tuple[Ritz, Values | None] | None = None
    largest = 0.0
    spare = 2 if whole else 0
    steps = STEPS if whole else STEPS // 2
    while True:
        before = space.columns
        largest = max(largest, abs(shift))
        space.extend(shift, steps)
        ritz = Ritz(space)
        if not ritz.drift() < DRIFT:
            if sound is None:
                raise np.linalg.LinAlgError("The solves are not accurate enough.")
            return sound
        probes, weights = _unsettled(ritz, points, whole)
        sound = ritz, None if probes.size else probes
        if not before < space.columns < limit:
            return ritz, probes
        if probes.size:
            shift = _shift_for(ritz, probes[weights.argmax()])
        else:
            value = _first_unlisted(ritz) if spare else None
            if not value:
                return ritz, probes
            shift = _shift_for(ritz, value)
            spare -= 1
        steps = STEPS + space.columns // 16 * 2
        # A shift far beyond all eigenvalues tells little, and loses digits.
        cap = max(space.pencil.rate / math.e, 100 * largest)
        if abs(shift) > cap:
            shift = cap


def _unsettled(ritz: Ritz, points: Values, whole: bool) -> tuple[Values, Vector]:
    """The points near which an eigenvalue may lie that has not converged, and their weights."""
    if whole:
        upper = ritz.values[ritz.values.imag >= 0]
        frequencies = np.unique(upper.imag)
        between = (frequencies[1:] + frequencies[:-1]) / 2
        points = np.concatenate([points, 1j * frequencies, 1j * between, upper[upper.real > 0]])
    known = ritz.converged
    points = points[(np.abs(points[:, None] - ritz.values[known]) > ritz.peaks[known]).all(axis=1)]
    weights = ritz.weights(points)
    return points[weights > RISK], weights[weights > RISK]


def _first_unlisted(ritz: Ritz) -> complex | None:
    """The rightmost decaying value that has weight, if none is listed yet."""
    if (ritz.listed & ritz.decaying).any():
        return None
    values = ritz.values[ritz.decaying & (ritz.values.imag >= 0)]
    values = values[ritz.weights(values) > RISK]
    return np.sort(values)[-1] if values.size else None


def _shift_for(ritz: Ritz, point: complex) -> complex:
    """To the right of a point, nearly as far as the values that still move, and on no value."""
    distances = np.sort(np.abs(ritz.values[~ritz.converged] - point))[:NEIGHBOURS]
    narrowest_peak = ritz.peaks.min(initial=np.inf)
    offset = max(distances.max(initial=0), abs(point) / LEAST_OFFSET, narrowest_peak) / 2
    start = point if point.imag > offset else point.real  # A real shift is cheaper.
    shifts = start + offset * TRIAL_OFFSETS
    clearances = np.abs(shifts[:, None] - ritz.values).min(axis=1)
    return complex(shifts[clearances.argmax()])
