"""Finding linear conservation laws: vectors c with c · G(u; mu) = 0 in every state.

The evolution mass · du/dt = -G then keeps the total c · mass u, and each value of that total has
steady states of its own.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy import linalg, sparse

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.linalg.lu.factorisation import counting, elimination_order, factorise
from replicate.problem.base import Problem
from replicate.problem.ranges import random_point
from replicate.problem.recall import recalled

CANCELLED = 1e-13
"""A law holds if its terms cancel to this share of their size. A slower leak is taken for none."""
CANDIDATE = 1e-10
"""A singular value below this, of equations scaled to unit size, may belong to a law."""
FEW_SAMPLES = 200
"""Up to so many unknowns, laws are read off one residual for each unknown."""
ONE_FACTORISATION = 20_000
"""Up to so many, they are read off a factorised Jacobian. Beyond, only a field's sum is tried."""
MOST_LAWS = 16
"""So many are sought in a large problem."""
AMPLITUDES = (1.0, 1e-3, 1e3, 1e-6, 1e6, 1e-9, 1e-12)
"""Of the random states that are tried. In unknown units a term may show at only one of them."""
NEARBY = 1e-6
"""A relative change of a state that alters every rounding, even in single precision."""
NEIGHBOURS = 32
"""Among so many values of noise, some differ by half as much as any one is from zero."""


def conservation_laws(problem: Problem) -> tuple[Matrix, Indices]:
    """The laws as rows, and for each an equation that only this law holds, with the factor one."""
    nothing = np.zeros((0, problem.size)), np.zeros(0, dtype=int)
    if problem.size == 1:  # Its only law would be that G is zero.
        return nothing
    random = np.random.default_rng(0)
    with np.errstate(all="ignore"):
        trials = list(_trials(problem, random))
        if not trials:
            return nothing
        amplitude, u, point = trials[0]
        laws, sizes = _candidates(problem, random, amplitude, u, point)
        if not len(laws):
            return nothing
        laws, equations = _echelon(laws, sizes)
        # A law without mass says that an equation is redundant, and conserves nothing.
        holds = np.abs(problem.mass_at(*point).T @ laws.T).any(axis=0)
        for _, u, point in trials:
            residual = problem.residual(u, *point)
            terms = np.abs(residual) + abs(_jacobian(problem, u, point)) @ np.abs(u)
            holds &= ~(np.abs(laws @ residual) > CANCELLED * (np.abs(laws) @ terms))
    return laws[holds], equations[holds]


def is_broken(
    problem: Problem, laws: Matrix, u: Vector, point: Sequence[float], typical: float
) -> bool:
    """Whether a law fails at this state. `typical` is the size of an unknown of a solution.

    The residual may be noisier than its Jacobian shows. Noise changes from one state to the next,
    while a leak is about the same at all that are near.
    """
    residual = np.array(recalled(problem, u, *point))
    sizes = np.abs(u) + typical
    terms = np.abs(residual) + abs(_jacobian(problem, u, list(point))) @ sizes
    leaks = np.abs(laws @ residual) > CANCELLED * (np.abs(laws) @ terms)
    if not leaks.any():
        return False
    steps = NEARBY * sizes * np.random.default_rng(0).uniform(-1.0, 1.0, (NEIGHBOURS, len(u)))
    nearby = np.array([laws @ _residual(problem, u + step, list(point)) for step in steps])
    spread = np.ptp(nearby, axis=0)
    return bool((leaks & ~(spread >= np.abs(laws @ residual) / 2)).any())


def _trials(
    problem: Problem, random: np.random.Generator
) -> Iterator[tuple[float, Vector, list[float]]]:
    """A random state of each amplitude, with its parameters, unless G is not finite there."""
    for amplitude in AMPLITUDES:
        state = _state(problem, random, amplitude)
        if np.isfinite(_residual(problem, *state)).all():
            yield amplitude, *state


def _state(
    problem: Problem, random: np.random.Generator, amplitude: float
) -> tuple[Vector, list[float]]:
    """The amplitude is relative to the guess, where that is not zero."""
    point = random_point(problem, random)
    guess = np.asarray(problem.guess(*point), dtype=float)
    sizes = np.where(guess, guess, 1.0)
    return guess + amplitude * sizes * random.uniform(0.1, 1.0, problem.size), point


def _residual(problem: Problem, u: Vector, point: list[float]) -> Vector:
    with suppress(ArithmeticError, ValueError):
        return np.asarray(problem.residual(u, *point), dtype=float)
    return np.full(len(u), np.nan)


def _jacobian(problem: Problem, u: Vector, point: list[float]) -> Sparse:
    return sparse.csr_matrix(problem.jacobian(u, *point))


def _candidates(
    problem: Problem, random: np.random.Generator, amplitude: float, u: Vector, point: list[float]
) -> tuple[Matrix, Vector]:
    """Orthonormal rows that cancel some residuals, once each equation is divided by its size."""
    is_small = problem.size <= FEW_SAMPLES
    count = 10 + (problem.size if is_small else MOST_LAWS)
    if is_small:
        space: Matrix = np.eye(problem.size)
        sizes = None
    else:
        jacobian = _jacobian(problem, u, point)
        sizes = np.asarray(abs(jacobian).sum(axis=1)).ravel()
        sizes[~(sizes > 0)] = 1.0
        space = _softest(problem, sparse.diags(1 / sizes) @ jacobian, sizes, random)

    samples = [_residual(problem, *_state(problem, random, amplitude)) for _ in range(count)]
    residuals = np.array([r for r in samples if np.isfinite(r).all()]).reshape(-1, problem.size)
    if sizes is None:
        sizes = np.abs(residuals).max(axis=0, initial=0.0)
        sizes[sizes == 0] = 1.0
    if len(residuals) < len(space) or not len(space):
        return space[:0], sizes
    residuals /= sizes
    _, values, rows = np.linalg.svd(residuals @ space.T, full_matrices=False)
    return rows[values <= CANDIDATE * np.linalg.norm(residuals)] @ space, sizes


def _softest(
    problem: Problem, scaled: Sparse, sizes: Vector, random: np.random.Generator
) -> Matrix:
    """Orthonormal rows whose span holds the left kernel of the scaled Jacobian."""
    if problem.size > ONE_FACTORISATION:
        vectors = np.zeros((problem.size, len(problem.blocks) + 1))
        for k, block in enumerate([*problem.blocks.values(), slice(None)]):
            vectors[block, k] = sizes[block]
        return np.asarray(linalg.orth(vectors).T)
    try:
        with counting():
            shifted = scaled + CANCELLED * sparse.identity(problem.size)
            lu = factorise(shifted, elimination_order(scaled))
    except np.linalg.LinAlgError:
        return np.zeros((0, problem.size))
    vectors = random.standard_normal((problem.size, MOST_LAWS))
    for _ in range(3):
        vectors, _ = np.linalg.qr(lu.solve(vectors, transpose=True))
    return vectors.T if np.isfinite(vectors).all() else vectors.T[:0]


def _echelon(rows: Matrix, sizes: Vector) -> tuple[Matrix, Indices]:
    """The same laws in the equations' own units, each with an equation that no other holds."""
    equations = linalg.qr(rows, mode="r", pivoting=True)[1][: len(rows)]
    laws = np.linalg.solve(rows[:, equations], rows)
    laws[np.abs(laws) < CANDIDATE] = 0.0
    return laws / sizes * sizes[equations, None], equations
