"""Ruhe's rational Krylov method, and a test that rules out eigenvalues which it has not found.

Solves at several shifts, from a random unit vector b, give an orthonormal V and two matrices with
one row more than columns, such that -J V H = M V L. If λ is an eigenvalue with left vector w, then
y = wᴴ M V is the left null vector of L - λ H. So with y(s) that null vector at any point s,

    weight(s) = √n |y₁(s)| / ‖y(s)‖    has    weight(λ) ≥ √n |wᴴ M b| / ‖wᴴ M‖ ≈ 1,

however far from normal the pencil is. Where the weight is much smaller there is no eigenvalue.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from replicate.arrays import EPSILON, Matrix, Vector
from replicate.linalg.csr import magnitudes
from replicate.linalg.eigen.pencil import FINITE, Pencil, Resolvent, Values

CONVERGED = 1e-8
"""The error, relative to |λ|, of a value that counts."""
LISTED = 1e-5
"""That of a decaying one that is worth listing."""
ROUND_OFF = 1e-13
"""A new direction below this share of its vector means that the space has not grown."""
PEAK = 1e4
"""The weight stays large within this multiple of its error around any true eigenvalue."""
CENTRE = np.exp(-7)
"""Of the pencil's rate: between its slow and fast modes, and no round number, as they may be."""
GROUP = 8
"""BLAS multiplies with so few vectors of the basis in one pass, and without a copy of them."""
SAMPLES = 3
"""Random vectors that measure each row and column of the resolvent, to within a factor of two."""


class KrylovSpace:
    """V, H and L, orthogonal to an invariant subspace `locked`. Vectors are stored as rows."""

    def __init__(self, pencil: Pencil) -> None:
        self.pencil = pencil
        self.random = np.random.default_rng(0)
        self.size = len(pencil.dynamic)
        self.centre = float(CENTRE * pencil.rate)
        """The shift at which Ritz values are taken."""
        self.central = pencil.resolvent(self.centre)
        self.units = self._balanced_units()
        self.locked = np.empty((0, self.size))
        self.restart(self.locked)

    def restart(self, subspace: Matrix) -> None:
        """Lock a further invariant subspace, and begin with a new random vector."""
        self.locked = np.vstack([self.locked, subspace])
        self.columns = 0
        start = self.random.standard_normal(self.size)
        start -= (self.locked @ start) @ self.locked
        self.basis = start[None] / np.linalg.norm(start)
        self.h = self.l = np.zeros((1, 0))

    def extend(self, shift: complex, count: int) -> None:
        """Add vectors from one shift. A complex solve gives two real ones."""
        shift = shift if shift.imag else shift.real
        resolvent = self.central if shift == self.centre else self.pencil.resolvent(shift)
        m = self.columns
        end = self.columns + count
        self._make_room(end + 2)
        # Ruhe's choice of the vector to go on from: the one that no solve at this shift gave.
        source = _null_vector(self.l[: m + 1, :m] - shift * self.h[: m + 1, :m])
        while self.columns < end:
            m = self.columns
            if not self._step(resolvent, shift, source):
                if shift.imag:
                    self.extend(abs(shift), 1)
                return
            new = slice(m, self.columns)
            block = (self.l[:, new] - shift * self.h[:, new])[: self.columns + 1]
            mix = _null_vector(np.vstack([source.conj() @ block[: m + 1], block[m + 1 :]]))
            source = np.append(mix[0] * source, mix[1:])

    def _make_room(self, rows: int) -> None:
        lacking = rows - len(self.basis)
        if lacking > 0:
            more = max(lacking, len(self.basis))
            used = self.basis[: self.columns + 1]
            self.basis = np.empty((len(self.basis) + more, self.size))
            self.basis[: len(used)] = used
            self.h = np.pad(self.h, (0, more))
            self.l = np.pad(self.l, (0, more))

    def _step(self, resolvent: Resolvent, shift: complex, source: NDArray[Any]) -> bool:
        """One solve. False if the space has become invariant."""
        m = self.columns
        parts = 2 if shift.imag else 1
        basis = self.basis[: m + 1]
        unit = np.array([1, 1j] if shift.imag else [1])

        def split(z: NDArray[Any]) -> Matrix:
            return np.array([z.real, z.imag][:parts])

        block = split(self.units * resolvent(unit @ (split(source) @ basis) / self.units))
        above = np.zeros((parts, m + 1))
        below = np.eye(parts)
        for _ in range(2):
            block -= (block @ self.locked.T) @ self.locked
            overlap = np.hstack([block @ basis[k : k + GROUP].T for k in range(0, m + 1, GROUP)])
            orthonormal, triangle = linalg.qr((block - overlap @ basis).T, mode="economic")
            block = orthonormal.T
            above = above + below @ overlap
            below = below @ triangle.T
        grew = bool(np.abs(np.diag(below)).min() > ROUND_OFF * np.linalg.norm(above))
        if grew or parts == 1:
            column = unit @ np.hstack([above, below])
            rows = slice(m + 1 + parts)
            new = slice(m, m + parts)
            self.h[rows, new] = split(column).T
            self.l[rows, new] = split(shift * column - np.append(source, np.zeros(parts))).T
            self.basis[m + 1 : m + 1 + parts] = block
            self.columns = m + parts
        return grew

    def _balanced_units(self) -> Vector:
        """A weight for each unknown, so that neither its own unit nor the mesh skews the norm.

        It evens out the rows and columns of the resolvent, as in Chen and Demmel's balancing.
        """
        pencil = self.pencil
        units = np.sqrt(magnitudes(pencil.mass).T @ np.ones(pencil.size))[pencil.dynamic]
        signs = self.random.standard_normal((SAMPLES, self.size))
        rows = np.linalg.norm([units * self.central(z / units) for z in signs], axis=0)
        columns = np.linalg.norm([self.central(z * units, True) / units for z in signs], axis=0)
        least = np.sqrt(EPSILON) / self.centre  # Both vanish where a constraint fixes an unknown.
        return np.asarray(units * np.sqrt((columns + least) / (rows + least)))


class Ritz:
    """The Ritz values of (J + centre M)⁻¹ M in a space, as values of λ."""

    def __init__(self, space: KrylovSpace) -> None:
        self.space = space
        m = space.columns
        centre = space.centre
        h = space.h[: m + 1, :m]
        self.rotation, triangle = linalg.qr(centre * h - space.l[: m + 1, :m])
        self.projected = linalg.solve_triangular(triangle[:m], h.T @ self.rotation, trans="T").T
        self.real_form, self.real_vectors = linalg.schur(self.projected[:m])
        self.form, vectors = linalg.rsf2csf(self.real_form, self.real_vectors)
        self.last = self.projected[m] @ vectors
        self.first = vectors.conj().T @ self.rotation[0, :m]
        self.inverse, left, right = linalg.eig(self.real_form, left=True)
        self.finite = np.abs(self.inverse) * centre * FINITE > 1
        self.values = centre - 1 / self.inverse[self.finite]

        residuals = np.abs((self.projected[m] @ self.real_vectors) @ right)
        cosines = np.maximum(np.abs((left.conj() * right).sum(axis=0)), EPSILON)
        errors = (residuals / cosines)[self.finite] * np.abs(centre - self.values) ** 2
        size = np.abs(self.values)
        floor = space.pencil.round_off
        self.converged = errors <= CONVERGED * size + floor
        self.listed = errors <= LISTED * size + floor
        self.peaks = PEAK * (CONVERGED * size + floor)
        self.decaying = self.values.real < -self.peaks

    def drift(self) -> float:
        """The relative error of the projection, from one solve that it has not seen."""
        space = self.space
        rows = len(self.projected)
        mix = np.cos(np.arange(rows - 1) ** 2.0) / np.sqrt(rows)
        pair = np.array([np.append(mix, 0), self.projected @ mix]) @ self.rotation.T
        vector, image = pair @ space.basis[:rows]
        true = space.units * space.central(vector / space.units)
        true -= (space.locked @ true) @ space.locked
        return float(np.linalg.norm(true - image) / max(np.sqrt(true @ true), 1 / space.centre))

    def weights(self, points: Values) -> Vector:
        """The weight at each point, by substitution in the Schur form."""
        inverse = 1 / (self.space.centre - points)
        null = np.zeros((len(self.last), len(points)), dtype=complex)
        for j, column in enumerate(self.form.T):
            gap = np.where(inverse == column[j], EPSILON * inverse, inverse - column[j])
            null[j] = (self.last[j] + column[:j] @ null[:j]) / gap
        first = np.abs(self.first @ null + self.rotation[0, -1])
        share = np.nan_to_num(first / np.hypot(1, np.linalg.norm(null, axis=0)), nan=1.0)
        return np.asarray(np.sqrt(self.space.size) * share)

    def invariant_subspace(self, chosen: NDArray[np.bool_]) -> Matrix:
        """An orthonormal basis for the chosen values."""
        among_all = self.finite.copy()
        among_all[self.finite] = chosen

        def wanted(real: float, imaginary: float) -> bool:
            return bool(among_all[np.abs(self.inverse - complex(real, imaginary)).argmin()])

        _, vectors, count = linalg.schur(self.real_form, sort=wanted)
        mix = self.rotation[:, :-1] @ self.real_vectors @ vectors[:, :count]
        return np.asarray(mix.T @ self.space.basis[: len(mix)])


def _null_vector(matrix: NDArray[Any]) -> NDArray[Any]:
    """The unit vector orthogonal to the columns, of which there is one fewer than rows."""
    return np.asarray(linalg.qr(matrix)[0][:, -1]) if matrix.size else np.ones(1, matrix.dtype)
