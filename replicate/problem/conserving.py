"""A problem with conservation laws, made regular by keeping the totals of its guess."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.errors import InputError
from replicate.linalg.lu.factorisation import LU, factorise
from replicate.problem.base import Problem
from replicate.problem.bounds import DerivedBounds
from replicate.problem.conservation import conservation_laws, is_broken
from replicate.problem.fingerprint.definition import Follower, digest
from replicate.problem.fingerprint.equations import equations_hash
from replicate.problem.parameters import default_values
from replicate.problem.pointwise import Split
from replicate.problem.ranges import Restatement, ranges
from replicate.problem.recall import recalled
from replicate.problem.restated import Restated
from replicate.problem.totals import BoundsWithTotals, SplitWithTotals, totals_of

FASTER = 10.0
"""A wrong total decays this many times as fast as any unknown, so it never leads the spectrum."""


class Conserving(Restated, Restatement, Follower):
    """One equation of each law gains the term rate · (total - that of the guess).

    Since the law cancels G, this has just the roots of G that have the guess's totals. Its modes
    are those of G that keep the totals, and one that decays at the rate in place of each neutral
    one. So the search, stability, reduced models and certificates need know nothing of the laws.
    """

    def __init__(self, original: Problem) -> None:
        self.original = original
        self._restate()

    def _catch_up(self) -> None:
        """The laws and the totals may have changed with the original."""
        if self._restated != self.original.definition:
            original = self.original
            vars(self).clear()
            self.original = original
            self._restate()

    def _restate(self) -> None:
        original = self.original
        self._restated = original.definition
        self.laws, self._equations = conservation_laws(original)
        self._at = lru_cache(maxsize=4)(self._weights_and_totals)
        ends = np.transpose(list(ranges(original).values())).tolist()
        is_form = original.split_terms is not None
        is_steady = all(map(original._ignores_parameters, ("guess", "mass_at")))
        ends_differ = not all(map(np.array_equal, *(self._at(*end) for end in ends)))
        if ends_differ or (is_form and not is_steady):
            self.degree = None  # The totals depend on the parameters, in who knows what way.

    def _confirm(self, u: Vector, typical: Callable[[], float], *point: float) -> None:
        """Where a law fails, a root of these equations is none of the original's."""
        self.original._confirm(u, typical, *point)
        if is_broken(self.original, self.laws, u, point, typical()):
            values = zip(ranges(self), point, strict=True)
            place = ", ".join(f"{name} = {value:.12g}" for name, value in values)
            raise InputError(
                f"{self.name} has a conservation law at the states that were tried in its own "
                f"range, but not at one that was found at {place}. Declare a range in which the "
                "law holds either everywhere or nowhere."
            )

    def residual(self, u: Vector, *point: float) -> Vector:
        weights, totals = self._at(*point)
        residual = np.array(recalled(self.original, u, *point), dtype=float)
        residual[self._equations] += self._rate * (weights @ u - totals)
        return residual

    def jacobian(self, u: Vector, *point: float) -> Sparse:
        weights, _ = self._at(*point)
        own = sparse.csr_matrix(self.original.jacobian(u, *point))
        return own + self._into_equations @ sparse.csr_matrix(weights)

    def freedom(self, *point: float) -> tuple[Matrix, Indices]:
        """Rows that span the changes of u which keep the totals, and the equations that remain."""
        weights, _ = self._at(*point)
        directions = linalg.svd(weights)[2][len(weights) :]
        return directions, np.setdiff1d(np.arange(self.size), self._equations)

    @cached_property
    def split_terms(self) -> Split | None:
        """None if the weights of the totals depend on the parameters, in who knows what way."""
        split = self.original.split_terms
        if split is None or not self.original._ignores_parameters("mass_at"):
            return None
        return SplitWithTotals(split, self._into_equations, self._weights, self._totals)

    @property
    def derived_bounds(self) -> DerivedBounds | None:
        bounds = self.original.derived_bounds
        if bounds is None or not self.original._ignores_parameters("mass_at"):
            return None
        return BoundsWithTotals(bounds, self._totals)

    def factorise(self, jacobian: Sparse, order: Indices) -> LU:
        """The original's own method may rely on a pattern that the totals have changed."""
        return factorise(jacobian, order)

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
    def _weights(self) -> Matrix:
        """Of the totals, where they are the same for all parameters."""
        return self._at(*default_values(self.original).values())[0]

    def _totals(self, point: Sequence[Any]) -> Any:
        """With those weights. The parameters may be symbols."""
        if self.original._ignores_parameters("guess"):
            return self._at(*default_values(self.original).values())[1]
        return totals_of(self._weights, self.original.guess(*point))

    @cached_property
    def _into_equations(self) -> Sparse:
        """From the error of each total to the terms that the equations gain."""
        count = len(self._equations)
        places = self._equations, np.arange(count)
        return sparse.csr_matrix((np.full(count, self._rate), places), (self.size, count))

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
