"""A problem with conservation laws, made regular by keeping the totals of its guess."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy import sparse

from replicate.arrays import Matrix, Sparse, Vector
from replicate.errors import InputError
from replicate.problem.base import Problem
from replicate.problem.conservation import conservation_laws, is_broken
from replicate.problem.fingerprint.definition import Follower, digest
from replicate.problem.fingerprint.equations import equations_hash
from replicate.problem.ranges import Interval, Restatement, ranges

FASTER = 10.0
"""A wrong total decays this many times as fast as any unknown, so it never leads the spectrum."""
SHARED = (
    "name size engine degree mu_powers guess outputs branch_names product mass mass_at scale "
    "blocks lifting supremizer norms fields state geometry assembly_error parameter_terms"
)
"""What is the original problem's own."""
OPTIONAL = ("lipschitz", "admissible", "other_guesses")
"""The same, where the original has its own."""


class Conserving(Problem, Restatement, Follower):
    """One equation of each law gains the term rate · (total - that of the guess).

    Since the law cancels G, this has just the roots of G that have the guess's totals. Its modes
    are those of G that keep the totals, and one that decays at the rate in place of each neutral
    one. So the search, stability, reduced models and certificates need know nothing of the laws.
    """

    original: Problem

    def __init__(self, original: Problem) -> None:
        self.original = original
        self._restate()

    def _catch_up(self) -> None:
        """The laws, the totals and all that is shared may have changed with the original."""
        if self._restated != self.original.definition:
            original = self.original
            vars(self).clear()
            self.original = original
            self._restate()

    def _restate(self) -> None:
        original = self.original
        self._restated = original.definition
        self.laws, self._equations = conservation_laws(original)
        vars(self).update({name: getattr(original, name) for name in SHARED.split()})
        for name in OPTIONAL:
            inherited = getattr(Problem, name, None)
            if name in vars(original) or getattr(type(original), name, None) is not inherited:
                vars(self)[name] = getattr(original, name)
        self._at = lru_cache(maxsize=4)(self._weights_and_totals)
        ends = np.transpose(list(ranges(original).values())).tolist()
        if not all(map(np.array_equal, *(self._at(*end) for end in ends))):
            self.degree = None  # The totals depend on the parameters, in who knows what way.

    @property
    def parameter_range(self) -> Interval:  # type: ignore[override]
        return self.original.parameter_range

    @property
    def parameters(self) -> Mapping[str, Interval]:  # type: ignore[override]
        return self.original.parameters

    @property
    def parameter_defaults(self) -> Mapping[str, float]:  # type: ignore[override]
        return self.original.parameter_defaults

    def require_laws(self, u: Vector, point: Sequence[float], typical: float) -> None:
        """Where a law fails, a root of these equations is none of the original's."""
        if is_broken(self.original, self.laws, u, point, typical):
            values = zip(ranges(self), point, strict=True)
            place = ", ".join(f"{name} = {value:.12g}" for name, value in values)
            raise InputError(
                f"{self.name} has a conservation law at the states that were tried in its own "
                f"range, but not at one that was found at {place}. Declare a range in which the "
                "law holds either everywhere or nowhere."
            )

    def residual(self, u: Vector, *point: float) -> Vector:
        weights, totals = self._at(*point)
        residual = np.array(self.original.residual(u, *point), dtype=float)
        residual[self._equations] += self._rate * (weights @ u - totals)
        return residual

    def jacobian(self, u: Vector, *point: float) -> Sparse:
        weights, _ = self._at(*point)
        count = len(self._equations)
        places = self._equations, np.arange(count)
        into_equations = sparse.csr_matrix((np.full(count, self._rate), places), (self.size, count))
        own = sparse.csr_matrix(self.original.jacobian(u, *point))
        return own + into_equations @ sparse.csr_matrix(weights)

    @property
    def definition(self) -> str:
        return digest([self.original.definition, "with the totals of its guess"])

    def _hash_equations(self) -> str:
        return digest([equations_hash(self.original), "with the totals of its guess"])

    @cached_property
    def recipe(self) -> Callable[[], Problem]:
        return partial(_rebuilt, self.original.recipe)

    def _weights_and_totals(self, *point: float) -> tuple[Matrix, Vector]:
        weights = (self.original.mass_at(*point).T @ self.laws.T).T
        return weights, weights @ np.asarray(self.original.guess(*point), dtype=float)

    @cached_property
    def _rate(self) -> float:
        """From the fastest rate of any one unknown at the guess, at the ends of the ranges."""
        rates = []
        for point in np.transpose(list(ranges(self.original).values())).tolist():
            guess = np.asarray(self.original.guess(*point), dtype=float)
            with np.errstate(all="ignore"):
                stiffness = sparse.csr_matrix(self.original.jacobian(guess, *point)).diagonal()
                rates += np.abs(stiffness / self.original.mass_at(*point).diagonal()).tolist()
        return FASTER * max(filter(np.isfinite, rates), default=0.0) or 1.0


def with_its_totals(problem: Problem) -> Problem:
    """The problem itself, unless it has conservation laws."""
    laws, _ = conservation_laws(problem)
    return Conserving(problem) if len(laws) else problem


def _rebuilt(recipe: Callable[[], Problem]) -> Conserving:
    return Conserving(recipe())
