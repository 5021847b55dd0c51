"""Every eigenvalue in the right half-plane of a large pencil, by Ruhe's rational Krylov method.

Solves at several shifts, from a random unit vector b, give an orthonormal V and two matrices with
one row more than columns, such that -J V H = M V L. If λ is an eigenvalue with left vector w, then
y = wᴴ M V is the left null vector of L - λ H. So with y(s) that null vector at any point s,

    weight(s) = |y₁(s)| / ‖y(s)‖    has    weight(λ) ≥ |wᴴ M b| / ‖wᴴ M‖ ≈ 1 / √n,

however far from normal the pencil is. Where the weight is much smaller there is no eigenvalue.
Shifts go where it is largest, until it is small on the whole imaginary axis, and each Ritz value
to the right of the axis has either converged or no weight.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from replicate.arrays import Matrix, Vector
from replicate.linalg.pencil import FINITE, Pencil, Solver, Values, magnitudes

RISK = 1e-3
"""The chance that b is so nearly orthogonal to a given mode that the mode could be missed."""
MAX_VECTORS = 640
"""The largest basis. Beyond it, Ritz values cost more than the solves."""
MAX_COPIES = 12
"""The highest multiplicity that is counted. Each copy takes a run of its own."""
CONVERGED, LISTED = 1e-8, 1e-5
"""Residuals, relative to |λ|: for a value that counts, and for a decaying one to be listed."""
PEAK = 1e4
"""The weight is large within this multiple of its residual around any true eigenvalue."""
STEPS = 16
"""New vectors for each shift, which cost about as much as its factorisation."""
NEIGHBOURS, OFFSET = 3, 0.5
"""A shift keeps this fraction of the distance to this many Ritz values, so as to serve them all."""


def right_half_plane(pencil: Pencil) -> tuple[Values, float]:
    """The growing and the nearest decaying eigenvalues, and the frequency up to which none lacks.

    That is infinite if the whole half-plane was settled.
    """
    random = np.random.default_rng(0)
    space = _Space(pencil, np.empty((0, len(pencil.dynamic))), random)
    frequencies = np.geomspace(pencil.round_off, FINITE * space.centre / 10, 300)
    ritz, unsettled = space.settle(1j * np.append(0, frequencies), whole=True)
    reach = float(np.abs(unsettled.imag).min(initial=np.inf))
    values = ritz.values[ritz.converged | (ritz.listed & (ritz.values.real < 0))]
    new = ritz.converged & (ritz.values.real > -ritz.peaks)
    # One start vector sees one copy of a multiple eigenvalue. Deflate it, and look there again.
    for _ in range(MAX_COPIES):
        if not new.any() or reach < np.inf:
            return values, reach
        found = ritz.values[new]
        space = _Space(pencil, np.vstack([space.locked, ritz.invariant_subspace(new)]), random)
        ritz, unsettled = space.settle(found[found.imag >= 0], whole=False)
        reach = float(np.abs(unsettled.imag).min(initial=np.inf))
        new = ritz.converged & (_distances(ritz.values, found) <= ritz.peaks)
        values = np.append(values, ritz.values[new])
    return values, 0.0 if new.any() else reach


class _Space:
    """V, H and L, orthogonal to an invariant subspace `locked`. Vectors are stored as rows."""

    def __init__(self, pencil: Pencil, locked: Matrix, random: np.random.Generator) -> None:
        self.pencil, self.locked = pencil, locked
        self.centre = pencil.rate / np.e**7
        """A shift between the slow and the fast rates, at which Ritz values are taken."""
        size = len(pencil.dynamic)
        self.limit = min(MAX_VECTORS, size - len(locked) - STEPS - 2)
        self.basis = np.empty((MAX_VECTORS + STEPS + 2, size))
        self.h, self.l = np.zeros((2, len(self.basis), len(self.basis)))
        self.columns, self.negligible = 0, RISK / np.sqrt(size)
        self.largest = 0.0
        """The largest shift so far."""
        # In these units the Euclidean norm is close to that of M, whatever the mesh.
        self.units = np.sqrt(magnitudes(pencil.mass).T @ np.ones(pencil.size))[pencil.dynamic]
        start = random.standard_normal(size)
        start -= (locked @ start) @ locked
        self.basis[0] = start / np.linalg.norm(start)

    def settle(self, points: Values, whole: bool) -> tuple[_Ritz, Values]:
        """Grow until the points are settled, or the `whole` half-plane. Returns those left."""
        if whole:
            self.extend(self.centre, STEPS)
        else:
            offset = PEAK * (CONVERGED * abs(points[0]) + self.pencil.round_off)
            self.extend(points[0] + 100 * offset, STEPS // 2)
        while True:
            ritz = _Ritz(self)
            probes, weights = ritz.unsettled(points, whole)
            if not probes.size or self.columns >= self.limit:
                return ritz, probes
            before = self.columns
            self.extend(ritz.shift_for(probes[weights.argmax()]), STEPS + self.columns // 16 * 2)
            if self.columns == before:
                return ritz, probes

    def extend(self, shift: complex, count: int) -> None:
        """Add vectors from one shift. A complex solve gives two real ones."""
        shift = shift if shift.imag else shift.real
        self.largest = max(self.largest, abs(shift))
        resolvent, m = self.pencil.resolvent(shift), self.columns
        end = min(m + count, max(self.limit, 0) + STEPS)
        # Ruhe's choice of the vector to go on from: the one that no solve at this shift gave.
        source = _null_vector(self.l[: m + 1, :m] - shift * self.h[: m + 1, :m])
        while (m := self.columns) < end:
            if not self._step(resolvent, shift, source):
                if shift.imag:
                    self.extend(abs(shift), 1)
                return
            new = slice(m, self.columns)
            block = (self.l[:, new] - shift * self.h[:, new])[: self.columns + 1]
            mix = _null_vector(np.vstack([source.conj() @ block[: m + 1], block[m + 1 :]]))
            source = np.append(mix[0] * source, mix[1:])

    def _step(self, resolvent: Solver, shift: complex, source: NDArray[Any]) -> bool:
        """One solve. False if the space has become invariant."""
        m, parts = self.columns, 2 if shift.imag else 1
        basis, unit = self.basis[: m + 1], np.array([1, 1j] if shift.imag else [1])

        def split(z: NDArray[Any]) -> Matrix:
            return np.array([z.real, z.imag][:parts])

        block = split(self.units * resolvent(unit @ (split(source) @ basis) / self.units))
        above, below = np.zeros((parts, m + 1)), np.eye(parts)
        for _ in range(2):
            block -= (block @ self.locked.T) @ self.locked
            overlap = np.array([basis @ row for row in block])
            orthonormal, triangle = linalg.qr((block - overlap @ basis).T, mode="economic")
            block, above, below = orthonormal.T, above + below @ overlap, below @ triangle.T
        grew = bool(np.abs(np.diag(below)).min() > 1e-13 * np.linalg.norm(above))
        if grew or parts == 1:
            column = unit @ np.hstack([above, below])
            rows, new = slice(m + 1 + parts), slice(m, m + parts)
            self.h[rows, new] = split(column).T
            self.l[rows, new] = split(shift * column - np.append(source, np.zeros(parts))).T
            self.basis[m + 1 : m + 1 + parts], self.columns = block, m + parts
        return grew


class _Ritz:
    """The Ritz values of (J + centre M)⁻¹ M in a space, as values of λ."""

    def __init__(self, space: _Space) -> None:
        self.space, m, centre = space, space.columns, space.centre
        h = space.h[: m + 1, :m]
        self.rotation, triangle = linalg.qr(centre * h - space.l[: m + 1, :m])
        projected = linalg.solve_triangular(triangle[:m], h.T @ self.rotation, trans="T").T
        self.real_form, self.real_vectors = linalg.schur(projected[:m])
        self.form, vectors = linalg.rsf2csf(self.real_form, self.real_vectors)
        self.last = projected[m] @ vectors
        self.first = vectors.conj().T @ self.rotation[0, :m]
        inverse, modes = linalg.eig(self.real_form)
        finite = np.abs(inverse) * centre * FINITE > 1
        self.inverse, self.values = inverse[finite], centre - 1 / inverse[finite]
        residuals = np.abs((projected[m] @ self.real_vectors) @ modes[:, finite])
        residuals /= np.abs(self.inverse) ** 2
        size, floor = np.abs(self.values), space.pencil.round_off
        self.converged = residuals <= CONVERGED * size + floor
        self.listed = residuals <= LISTED * size + floor
        self.peaks = PEAK * (CONVERGED * size + floor)

    def weights(self, points: Values) -> Vector:
        inverse = 1 / (self.space.centre - points)
        null = np.zeros((len(self.last), len(points)), dtype=complex)
        for j, column in enumerate(self.form.T):
            gap = inverse - column[j]
            null[j] = (self.last[j] + column[:j] @ null[:j]) / np.where(gap, gap, 1e-16 * inverse)
        first = self.first @ null + self.rotation[0, -1]
        return np.asarray(np.abs(first) / np.hypot(1, np.linalg.norm(null, axis=0)))

    def unsettled(self, points: Values, whole: bool) -> tuple[Values, Vector]:
        """The points near which an eigenvalue may lie that has not converged, and their weights."""
        if whole:
            upper = self.values[self.values.imag >= 0]
            frequencies = np.unique(upper.imag)
            between = (frequencies[1:] + frequencies[:-1]) / 2
            points = np.concatenate([points, 1j * frequencies, 1j * between, upper[upper.real > 0]])
            if not (self.listed & (self.values.real < -self.peaks)).any():
                decaying = upper[upper.real < -self.peaks[self.values.imag >= 0]]
                real = decaying[self.weights(decaying) > self.space.negligible]
                points = np.append(points, np.sort(real)[-1:])
        known = self.converged
        points = points[(np.abs(points[:, None] - self.values[known]) > self.peaks[known]).all(1)]
        weights = np.nan_to_num(self.weights(points), nan=1.0)
        return points[weights > self.space.negligible], weights[weights > self.space.negligible]

    def shift_for(self, point: complex) -> complex:
        """A shift to the right of a point, about as far as the values that are still moving."""
        if abs(point) > (cap := max(self.space.pencil.rate / np.e, 100 * self.space.largest)):
            return cap
        distances = np.sort(np.abs(self.values[~self.converged] - point))[:NEIGHBOURS]
        offset = OFFSET * max(distances.max(initial=0), PEAK * self.space.pencil.round_off)
        return complex(point + offset if point.imag > offset else point.real + offset)

    def invariant_subspace(self, chosen: NDArray[np.bool_]) -> Matrix:
        """An orthonormal basis for the chosen values."""

        def wanted(real: float, imaginary: float) -> bool:
            return bool(chosen[np.abs(self.inverse - complex(real, imaginary)).argmin()])

        _, vectors, count = linalg.schur(self.real_form, sort=wanted)
        mix = self.rotation[:, :-1] @ self.real_vectors @ vectors[:, :count]
        return np.asarray(mix.T @ self.space.basis[: len(mix)])


def _null_vector(matrix: NDArray[Any]) -> NDArray[Any]:
    """The unit vector orthogonal to the columns, of which there is one fewer than rows."""
    return np.asarray(linalg.qr(matrix)[0][:, -1]) if matrix.size else np.ones(1, matrix.dtype)


def _distances(points: Values, others: Values) -> Vector:
    return np.asarray(np.abs(points[:, None] - others).min(axis=1))
