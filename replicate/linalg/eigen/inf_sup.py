"""The inf-sup constant beta: the Jacobian's smallest singular value in the problem's norm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse.linalg import LinearOperator, eigsh

from replicate.arrays import Matrix, Sparse, Vector
from replicate.linalg.inner_product import gram_schmidt
from replicate.linalg.lu.factorisation import LU, rough

RIVALS = 3
"""So many of the lowest modes are watched, in case another overtakes the lowest."""
ACCURACY = 1e-5
"""The relative error of a tracked beta."""
START = 1e-2
"""The tolerance of a tracker's first modes, for which rough factors are enough."""
ROOM = 40
"""The largest search space."""
DENSE = 40
"""With no more unknowns, all modes are computed at once."""
SAFETY = 4
"""A mode's guess may be off by so many times as much as any earlier one was."""
CLEARLY_HIGHER = 1.1
"""A mode is no rival if even then it is this many times the lowest."""
OVERLAP = 0.3
"""Modes are orthogonal, so one with a larger cosine to another is that one, found again."""
TURN_WEIGHT = 0.2
"""A mode that turns by a small angle changes beta by about this share of the angle's square."""
CORRECTIONS = 5
"""A mode that needs more corrections than this is cheaper to get from a fresh start."""


@dataclass(frozen=True, eq=False)
class Mode:
    """A singular triplet of the Jacobian in the norm X: J right = beta X left."""

    beta: float
    right: Vector
    left: Vector


def lowest_modes(lu: LU, product: Sparse, count: int, tolerance: float) -> list[Mode]:
    """The smallest singular triplets, by Lanczos on J⁻¹ X J⁻ᵀ X from a seeded random start.

    The relative error of beta is about the square of `tolerance`.
    """
    size = product.shape[0]
    solve = rough(lu).solve if tolerance >= START else lu.solve

    def inverse(v: Vector) -> Vector:
        return solve(product @ solve(v, transpose=True))

    if size <= DENSE:
        root = cholesky(product.toarray(), lower=True)
        vectors = np.linalg.eigh(root.T @ inverse(root))[1][:, -count:]
        vectors = solve_triangular(root.T, vectors)
    else:
        operator = LinearOperator(product.shape, inverse, dtype=float)
        start = np.random.default_rng(0).standard_normal(size)
        spare = 3 if tolerance >= START else 5  # More make it less likely to overlook a mode.
        options = {"v0": start, "ncv": count + spare, "tol": tolerance, "OPinv": operator}
        vectors = eigsh(operator, count, product, sigma=0.0, **options)[1]
    modes = []
    for right in vectors.T:
        left = solve(product @ right, transpose=True)
        beta = float(1 / np.sqrt(left @ (product @ left)))
        modes.append(Mode(beta, right, beta * left))
    return sorted(modes, key=lambda mode: mode.beta)


class InfSupTracker:
    """Follows the lowest mode from a Jacobian to nearby ones, with no new factorisation.

    This is a two-sided Davidson method. Its search spaces keep the earlier singular vectors, so
    they extrapolate, and one correction with an old factorisation usually gives four digits.
    """

    def __init__(self, lu: LU, product: Sparse, rivals: int = RIVALS) -> None:
        modes = lowest_modes(lu, product, rivals, START)
        self.mode = modes[0]
        self._lu = rough(lu)
        self._right = _Space(product, [mode.right for mode in modes])
        self._left = _Space(product, [mode.left for mode in modes])
        self._product = product
        self._rivals = len(modes)

    def follow(self, jacobian: Sparse) -> Mode | None:
        """The lowest mode of another Jacobian, or None if that needs a fresh start.

        First-order perturbation theory ranks the watched modes. They are computed in that order
        until the next is clearly higher, given how far the theory was off for those before.
        """
        rivals = self._rivals
        images = np.empty((ROOM, jacobian.shape[0]))
        for k, v in enumerate(self._right.vectors):
            images[k] = jacobian @ v
        block = self._left.vectors[:rivals] @ images[:rivals].T
        _, guesses, directions = np.linalg.svd(block)
        found: list[Mode] = []
        miss = 0.0
        for guess, direction in zip(guesses[::-1], directions[::-1], strict=True):
            lowest = min(found, key=lambda mode: mode.beta, default=None)
            if lowest and guess - SAFETY * miss > CLEARLY_HIGHER * lowest.beta:
                return lowest
            mode = self._refine(jacobian, images, direction)
            if not mode:
                break
            weighted = self._product @ mode.right
            if any(abs(other.right @ weighted) > OVERLAP for other in found):
                break
            found.append(mode)
            miss = max(miss, abs(guess - mode.beta))
        return None

    def _refine(self, jacobian: Sparse, images: Matrix, direction: Vector) -> Mode | None:
        """The mode most like a combination of the watched ones. `images` grows with the space."""
        right = self._right
        left = self._left
        for _ in range(min(CORRECTIONS, ROOM - right.count)):
            count = right.count
            lefts, values, rights = np.linalg.svd(left.vectors @ images[:count].T)
            k = np.abs(rights[:, : len(direction)] @ direction).argmax()
            x = rights[k]
            y = lefts[:, k]
            mode = Mode(float(values[k]), x @ right.vectors, y @ left.vectors)
            forward = x @ images[:count] - mode.beta * (y @ left.weighted)
            backward = jacobian.T @ mode.left - mode.beta * (x @ right.weighted)
            shift = self._lu.solve(forward)
            dual_shift = self._lu.solve(backward, transpose=True)
            turn = max(_turn(x, right.append(shift)), _turn(y, left.append(dual_shift)))
            images[count] = jacobian @ right.vectors[-1]
            # The first term is the second-order change of beta. It can vanish by accident, where
            # a spurious value of the projection pollutes the mode, but then the vectors turn.
            if abs(backward @ shift) + TURN_WEIGHT * turn * mode.beta < ACCURACY * mode.beta:
                return mode
        return None


def _turn(unit: Vector, shift: Vector) -> float:
    """The squared angle by which a small shift turns a unit vector, from their coordinates."""
    return float(shift @ shift - (unit @ shift[: len(unit)]) ** 2)


class _Space:
    """Vectors that are orthonormal in X, as rows."""

    def __init__(self, product: Sparse, vectors: list[Vector]) -> None:
        self._product = product
        self.count = 0
        self._rows = np.empty((2, ROOM, product.shape[0]))
        for vector in vectors:
            self.append(vector)

    @property
    def vectors(self) -> Matrix:
        return self._rows[0, : self.count]

    @property
    def weighted(self) -> Matrix:
        return self._rows[1, : self.count]

    def append(self, v: Vector) -> Vector:
        """Extend the space so that it holds v, and return the coordinates of v."""
        coordinates, v = gram_schmidt(v, self.vectors, self.weighted.dot)
        weighted = self._product @ v
        length = float(np.sqrt(v @ weighted))
        self._rows[0, self.count] = v / (length or 1.0)
        self._rows[1, self.count] = weighted / (length or 1.0)
        self.count += 1
        return np.append(coordinates, length)
