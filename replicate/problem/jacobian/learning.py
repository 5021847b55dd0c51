"""What is learnt once about a residual, before its first Jacobian."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from replicate.arrays import Sparse, Vector
from replicate.errors import InputError
from replicate.problem.fingerprint.definition import per_problem
from replicate.problem.jacobian.columns import ColouredColumns, or_nan
from replicate.problem.jacobian.differences import staircases, units
from replicate.problem.jacobian.sparsity import Residual, Swap, find_pattern
from replicate.problem.jacobian.steps import FIRST_STEP, Steps
from replicate.problem.ranges import AnyProblem, random_point
from replicate.problem.recall import recalled

ROUGH = 0.005
"""If more than this share of the equations look like a staircase, that is no accident."""
TINY = 2
"""So few unknowns have no pattern to learn, nor sums of entries that need the last digits."""
PROBES = ((0.0, 0.01), (-1.0, 1.0), (0.0, 1.0), (-30.0, 30.0))
"""The pattern is sought at random states with entries in these ranges, in units, off the guess."""


class LearntResidual:
    """The pattern of a residual, the steps that suit its unknowns, and whether it is analytic."""

    def __init__(self, problem: AnyProblem) -> None:
        self.name = problem.name
        self.given = problem.sparsity is not None
        random = np.random.default_rng(0)
        points = [[*map(float, random_point(problem, random))] for _ in PROBES]
        starts = [(residual_at(problem, p), np.asarray(problem.guess(*p), float)) for p in points]
        residual, guess = max(starts, key=lambda start: _finite_rows(problem, *start))
        weights = random.uniform(0.5, 1.0, len(guess)) * random.choice([-1, 1], len(guess))
        unit = _common_unit(residual, guess, np.abs(weights) / np.abs(weights).max())
        probes = []
        for (function, start), span in zip(starts, PROBES, strict=True):
            state, other = start + unit * random.uniform(*span, (2, len(guess)))
            probes.append((function, state, other))
        self.is_tiny = len(guess) <= TINY and not self.given
        if self.is_tiny:
            self.first_pattern = sparse.csr_matrix(np.ones((len(guess), len(guess)), dtype=bool))
        else:
            self.first_pattern = _given(problem) if self.given else _pattern(probes)
        self.columns = ColouredColumns(self.first_pattern)
        """Their pattern grows as further entries show."""
        self.steps = Steps(residual, guess, self.columns, weights)
        state = guess + self.steps.at(guess + FIRST_STEP * unit) * np.abs(weights)
        self.is_analytic = self._takes_complex_step(residual, state)
        if self.is_analytic:
            return
        rough_rows = staircases(*self.steps.line(residual, state))
        if len(rough_rows) > ROUGH * len(state):
            raise InputError(
                f"{self.name}: `residual` is a staircase in u, so its derivative would be lost. "
                "Does it round, or use single precision? Remove that, or write `jacobian`."
            )

    def widen(self, residual: Residual, u: Vector) -> bool:
        """Add the entries that show beside u. Returns whether there were any."""
        other = u + self.steps.at(u) * self.steps.weights
        missing = _pattern([(residual, u, other)]) > self.columns.pattern
        if missing.nnz and self.given:
            row, column = (int(index[0]) for index in missing.nonzero())
            raise InputError(
                f"{self.name}: equation {row} depends on unknown {column}, but `sparsity` lacks "
                "that entry. Complete it, or leave it out to have it found."
            )
        if missing.nnz:
            self.columns = ColouredColumns(self.columns.pattern + missing)
        return bool(missing.nnz)

    def _takes_complex_step(self, residual: Residual, u: Vector) -> bool:
        """A trial may also fail for an entry that a kink has hidden from the pattern so far."""
        steps = self.steps.at(u)
        agrees = self.steps.check(residual, u)
        while True:
            with warnings.catch_warnings():
                warnings.simplefilter("error", np.exceptions.ComplexWarning)
                trial = self.columns.complex_step(residual, u, steps)
            if agrees(trial):
                return True
            if not trial.count_nonzero() or not np.isfinite(trial.data).all():
                return False
            if not self.widen(residual, u):
                return False


_known: WeakKeyDictionary[AnyProblem, LearntResidual] = per_problem()


def learn(problem: AnyProblem) -> LearntResidual:
    """Only the first call for a problem evaluates its residual."""
    if problem not in _known:
        _known[problem] = LearntResidual(problem)
    return _known[problem]


def residual_at(problem: AnyProblem, point: Sequence[float]) -> Residual:
    return lambda u: recalled(problem, u.copy(), *point)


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
    residual = or_nan(residual)
    bend, floor = units(lambda step: (residual(guess + step * direction) - base) / step, base)
    bends = bend[np.isfinite(bend)]
    return float(np.median(bends) if bends.size else max(1.0, floor.max()))


def _pattern(probes: Sequence[Swap]) -> Sparse:
    size = len(probes[0][1])
    return find_pattern(size, [(or_nan(residual), u, v) for residual, u, v in probes])


def _given(problem: AnyProblem) -> Sparse:
    if np.shape(problem.sparsity) != (problem.size, problem.size):
        raise InputError(
            f"{problem.name}: `sparsity` must be a {problem.size, problem.size} matrix."
        )
    entries = sparse.coo_matrix(problem.sparsity)
    return sparse.csr_matrix(
        (np.ones(entries.nnz, bool), (entries.row, entries.col)), entries.shape
    )
