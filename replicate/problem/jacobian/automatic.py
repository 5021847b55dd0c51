"""The Jacobian of a problem that gives only its residual.

Columns that share no row are found together (Curtis, Powell and Reid). A residual that takes
complex numbers is differentiated exactly, by a complex step, and any other by extrapolated
differences. Every matrix is checked against a real difference in a random direction, which exposes
both a complex step through `abs` and an entry that the pattern lacks. With one or two unknowns,
three or four residuals in each direction come first, and serve unless G is rough there.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from replicate.arrays import Sparse, Vector
from replicate.errors import InputError
from replicate.linalg.csr import magnitudes, on_pattern
from replicate.problem.fingerprint.definition import per_problem
from replicate.problem.jacobian.differences import (
    CLOSE,
    FINE,
    NODES,
    RATIO,
    SAFETY,
    SETTLED,
    STRETCHES,
    extrapolated,
    fourth_order,
    interpolated,
    on_own_side,
    staircases,
    units,
)
from replicate.problem.jacobian.sparsity import Residual, Swap, colours, find_pattern
from replicate.problem.ranges import AnyProblem, random_point
from replicate.problem.recall import recalled, remembering

FIRST_STEP = RATIO**-2
"""Differences start with this step, relative to the size of an unknown."""
IMAGINARY_STEP = 2.0**-100
"""Relative to the same. Nothing is subtracted, so it can be far below round-off."""
BESIDE_KINK = 2.0**-20
"""Of the first step. A one-sided difference over this has about half of its digits."""
EXPLAINED = 1e-3
"""It bears out a slope that longer differences deny, if it leaves only this share of their miss."""
ROUGH = 0.005
"""If more than this share of the equations look like a staircase, that is no accident."""
TINY = 2
"""So few unknowns have no pattern to learn, nor sums of entries that need the last digits."""
PROBES = ((0.0, 0.01), (-1.0, 1.0), (0.0, 1.0), (-30.0, 30.0))
"""The pattern is sought at random states with entries in these ranges, in units, off the guess."""


def automatic_jacobian(problem: AnyProblem, u: Vector, point: Sequence[float]) -> Sparse:
    """The derivative of `problem.residual` at u, for the parameter values in `point`."""
    with np.errstate(all="ignore"), remembering():
        residual = _residual(problem, point)
        return _differentiator(problem).jacobian(residual, np.asarray(u, dtype=float))


def curvature(problem: AnyProblem, u: Vector, point: Sequence[float], jacobian: Sparse) -> float:
    """|G''| for one unknown, from the very residuals that its automatic Jacobian has taken."""
    with np.errstate(all="ignore"), remembering():
        residual = _or_nan(_residual(problem, point))
        step = NODES[0] * _differentiator(problem).direction(u)
        miss = residual(u + step) - residual(u) - jacobian @ step
        return float(2 * abs(miss[0]) / step[0] ** 2)


class _Columns:
    """A pattern with its colours."""

    def __init__(self, pattern: Sparse) -> None:
        self.pattern = pattern = sparse.csr_matrix(pattern).sorted_indices()
        self.colour = colours(pattern)
        self._colours = range(self.colour.max() + 1)
        self.rows = pattern.tocoo().row
        self.columns = pattern.indices
        self._places = self.colour[self.columns].astype(int) * pattern.shape[0] + self.rows

    def responses(self, function: Residual, u: Vector, steps: Any) -> Any:
        """For each entry, its row of the function after a step in its column."""
        moved = u + steps
        values = [np.array(function(np.where(self.colour == k, moved, u))) for k in self._colours]
        return np.concatenate(values)[self._places]

    def complex_step(self, residual: Residual, u: Vector, steps: Vector) -> Sparse:
        steps = IMAGINARY_STEP * steps
        try:
            slopes = self.responses(residual, u, 1j * steps).imag / steps[self.columns]
        except Exception:  # Whatever the user's code makes of complex numbers, real ones remain.
            slopes = np.full(len(self.rows), np.nan)
        return on_pattern(self.pattern, slopes)

    def differences(self, residual: Residual, u: Vector, steps: Vector) -> list[Sparse]:
        """By central differences; and before that by one-sided ones, if kinks seem to be near."""

        def ends(t: float) -> tuple[Vector, Vector]:
            return self.responses(residual, u, t * steps), self.responses(residual, u, -t * steps)

        central, _ = extrapolated(ends, self.rows, np.abs(u / steps)[self.columns])
        sided = on_own_side(ends, FINE, np.array(residual(u))[self.rows], self.rows, central)
        options = [central] if sided is central else [sided, central]
        return [on_pattern(self.pattern, slopes / steps[self.columns]) for slopes in options]

    def short_differences(self, residual: Residual, u: Vector, steps: Vector) -> Sparse | None:
        """From the first polynomial whose slopes are those of the one before, if there is one."""
        estimates = interpolated(lambda t: self.responses(residual, u, t * steps))
        for (before, _), (slopes, sizes) in pairwise(estimates):
            if (np.abs(slopes - before) < CLOSE * np.bincount(self.rows, sizes)[self.rows]).all():
                return on_pattern(self.pattern, slopes / steps[self.columns])
        return None


class _Differentiator:
    """What is learnt once about a residual: its pattern, its units, and whether it is analytic."""

    def __init__(self, problem: AnyProblem) -> None:
        self.name = problem.name
        self.given = problem.sparsity is not None
        random = np.random.default_rng(0)
        points = [[*map(float, random_point(problem, random))] for _ in PROBES]
        starts = [(_residual(problem, p), np.asarray(problem.guess(*p), float)) for p in points]
        residual, guess = max(starts, key=lambda start: _finite_rows(problem, *start))
        self._weights = random.uniform(0.5, 1.0, len(guess)) * random.choice([-1, 1], len(guess))
        unit = _common_unit(residual, guess, np.abs(self._weights) / np.abs(self._weights).max())
        probes = []
        for (function, start), span in zip(starts, PROBES, strict=True):
            state, other = start + unit * random.uniform(*span, (2, len(guess)))
            probes.append((function, state, other))
        self._is_tiny = len(guess) <= TINY and not self.given
        if self._is_tiny:
            self._first = sparse.csr_matrix(np.ones((len(guess), len(guess)), dtype=bool))
        else:
            self._first = _given(problem) if self.given else _pattern(probes)
        self._columns = _Columns(self._first)
        self._measure(residual, guess)
        state = guess + self._steps(guess + FIRST_STEP * unit) * np.abs(self._weights)
        self._analytic = self._takes_complex_step(residual, state)
        if self._analytic:
            return
        rough_rows = staircases(*self._line(residual, state))
        if len(rough_rows) > ROUGH * len(state):
            raise InputError(
                f"{self.name}: `residual` is a staircase in u, so its derivative would be lost. "
                "Does it round, or use single precision? Remove that, or write `jacobian`."
            )

    def jacobian(self, residual: Residual, u: Vector) -> Sparse:
        steps = self._steps(u)
        quick = self._quickly(residual, u, steps) if self._is_tiny else None
        if quick is not None:
            return quick
        agrees = self._check(residual, u)
        while True:
            if self._analytic:
                matrix = self._columns.complex_step(residual, u, steps)
                if agrees(matrix):
                    break
            options = self._columns.differences(_or_nan(residual), u, steps)
            if self._is_tiny and len(options) == 1:
                return options[0]
            right = next(filter(agrees, options), None)
            matrix = options[-1] if right is None else right
            if right is not None or not np.isfinite(matrix.data).all():
                break
            # If the pattern is whole, u lies on a kink, where the mean of both slopes serves.
            if not self._widen((residual, u, u + steps * self._weights)):
                break
        if self._columns.pattern.nnz > self._first.nnz:
            return _without_new_zeros(matrix, self._first)
        return matrix

    def direction(self, u: Vector) -> Vector:
        """Along which a Jacobian of one unknown takes its real differences."""
        steps = self._steps(u)
        return steps * self._weights if self._analytic else steps

    def _quickly(self, residual: Residual, u: Vector, steps: Vector) -> Sparse | None:
        """The Jacobian, if a few values close to u bear it out."""
        guarded = _or_nan(residual)
        if not any(np.isfinite(guarded(u + t * steps)).any() for t in (0.0, FINE, -FINE)):
            return on_pattern(self._first, np.full(self._first.nnz, np.nan))
        if not self._analytic:
            found = (self._columns.short_differences(guarded, u, s * steps) for s in STRETCHES)
            return next((matrix for matrix in found if matrix is not None), None)
        matrix = self._columns.complex_step(residual, u, steps)
        direction = steps * self._weights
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

    def _takes_complex_step(self, residual: Residual, u: Vector) -> bool:
        """A trial may also fail for an entry that a kink has hidden from the pattern so far."""
        steps = self._steps(u)
        agrees = self._check(residual, u)
        while True:
            with warnings.catch_warnings():
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
                trial = self._columns.complex_step(residual, u, steps)
            if agrees(trial):
                return True
            if not trial.count_nonzero() or not np.isfinite(trial.data).all():
                return False
            if not self._widen((residual, u, u + steps * self._weights)):
                return False

    def _measure(self, residual: Residual, guess: Vector) -> None:
        """For each unknown, the step over which G bends in it, or else the least that it feels."""
        columns = self._columns.columns
        base = np.array(residual(guess))[self._columns.rows]

        def slopes(step: float) -> Vector:
            change = self._columns.responses(_or_nan(residual), guess, step) - base
            return np.asarray(change / ((guess + step) - guess)[columns])

        self._bend = np.full(len(guess), np.inf)
        self._floor = np.zeros(len(guess))
        bends, floors = units(slopes, base)
        np.minimum.at(self._bend, columns, bends)
        np.maximum.at(self._floor, columns, floors)

    def _steps(self, u: Vector) -> Vector:
        """The first step in each unknown. As a power of two it is added without round-off."""
        straight = np.maximum(self._floor, np.abs(u).max())
        size = np.abs(u) + np.where(np.isfinite(self._bend), self._bend, straight)
        return np.asarray(FIRST_STEP * 2.0 ** np.frexp(size)[1])

    def _check(self, residual: Residual, u: Vector) -> Callable[[Sparse], bool]:
        """A test of whether a matrix is the Jacobian at u."""
        steps = self._steps(u)
        direction = steps * self._weights
        ends, rows, reach = self._line(residual, u)
        quick = cache(lambda: fourth_order(ends))
        careful = cache(lambda: extrapolated(ends, rows, reach))

        def agrees(matrix: Sparse) -> bool:
            claimed = matrix @ direction
            allowed = SETTLED * (magnitudes(matrix) @ steps)
            if (np.abs(claimed - quick()) <= allowed).all():
                return True
            slope, error = careful()
            miss = np.abs(claimed - slope)
            is_right = miss <= allowed + SAFETY * error
            if is_right.all():
                return True
            # A kink within the reach of those differences blurs them. It lies on one side only.
            ahead, behind = ends(BESIDE_KINK)
            here, _ = ends(0.0)
            one_sided = np.array([ahead - here, here - behind]) / BESIDE_KINK
            is_right |= np.abs(claimed - one_sided).min(axis=0) <= EXPLAINED * miss
            return bool(is_right.all())

        return agrees

    def _line(self, residual: Residual, u: Vector) -> tuple[Any, Any, Vector]:
        """The residual in a random direction from u, as `extrapolated` takes it."""
        steps = self._steps(u)
        residual = _or_nan(residual)
        direction = steps * self._weights

        def ends(t: float) -> tuple[Vector, Vector]:
            return np.array(residual(u + t * direction)), np.array(residual(u - t * direction))

        return ends, np.arange(len(u)), np.abs(u / steps)

    def _widen(self, probe: Swap) -> bool:
        """Add the entries that show in a probe. Returns whether there were any."""
        missing = _pattern([probe]) > self._columns.pattern
        if missing.nnz and self.given:
            row, column = (int(index[0]) for index in missing.nonzero())
            raise InputError(
                f"{self.name}: equation {row} depends on unknown {column}, but `sparsity` lacks "
                "that entry. Complete it, or leave it out to have it found."
            )
        if missing.nnz:
            self._columns = _Columns(self._columns.pattern + missing)
        return bool(missing.nnz)


_known: WeakKeyDictionary[AnyProblem, _Differentiator] = per_problem()


def _differentiator(problem: AnyProblem) -> _Differentiator:
    if problem not in _known:
        _known[problem] = _Differentiator(problem)
    return _known[problem]


def _residual(problem: AnyProblem, point: Sequence[float]) -> Residual:
    return lambda u: recalled(problem, u.copy(), *point)


def _or_nan(residual: Residual) -> Residual:
    """Far from a solution, plain Python raises an error where NumPy would give NaN."""

    def guarded(u: Vector) -> Vector:
        try:
            return residual(u)
        except (ArithmeticError, ValueError, IndexError, RuntimeError, AssertionError):
            return np.full(len(u), np.nan)

    return guarded


def _finite_rows(problem: AnyProblem, residual: Residual, u: Vector) -> int:
    values = np.asarray(residual(u))
    if values.shape != u.shape or values.dtype != float:
        raise InputError(
            f"{problem.name}: without a `jacobian`, `residual` must return {problem.size} real "
            f"numbers in double precision, not {values.dtype} of shape {values.shape}."
        )
    return int(np.isfinite(values).sum())


def _common_unit(residual: Residual, guess: Vector, direction: Vector) -> float:
    """The step over which a typical equation bends; if none does, one that all of them feel."""
    base = np.array(residual(guess))
    residual = _or_nan(residual)
    bend, floor = units(lambda step: (residual(guess + step * direction) - base) / step, base)
    bends = bend[np.isfinite(bend)]
    return float(np.median(bends) if bends.size else max(1.0, floor.max()))


def _pattern(probes: Sequence[Swap]) -> Sparse:
    size = len(probes[0][1])
    return find_pattern(size, [(_or_nan(residual), u, v) for residual, u, v in probes])


def _given(problem: AnyProblem) -> Sparse:
    if np.shape(problem.sparsity) != (problem.size, problem.size):
        raise InputError(
            f"{problem.name}: `sparsity` must be a {problem.size, problem.size} matrix."
        )
    entries = sparse.coo_matrix(problem.sparsity)
    return sparse.csr_matrix(
        (np.ones(entries.nnz, bool), (entries.row, entries.col)), entries.shape
    )


def _without_new_zeros(matrix: Sparse, first: Sparse) -> Sparse:
    """The same matrix whichever other states have widened the pattern, so that runs repeat."""
    kept = (first + (matrix != 0)).tocoo()
    data = np.asarray(matrix[kept.row, kept.col]).ravel()
    return sparse.csr_matrix((data, (kept.row, kept.col)), matrix.shape)
