"""G as a polynomial in u and in a parameter t, whatever its powers of mu."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from math import isclose, lcm
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebpow

from replicate.arrays import Matrix, Vector
from replicate.errors import InputError
from replicate.linalg.chebyshev import evaluate, interpolant, nodes
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Problem
from replicate.problem.ranges import GOLDEN_SECTION

MOST_DEGREE = 24
"""In t. The work on a fold grows in proportion, and the powers of t span ever more decades."""
MISMATCH = 1e-11
"""G is not the polynomial it claims to be if it misses that by this much of its largest term."""
TRACING_DEGREE = 12
"""Where G is no polynomial, one of this degree gives the slope in mu that leads round a fold."""

Function = Callable[[Vector, float], Any]
"""A residual or a Jacobian, of u and mu."""


@dataclass(frozen=True)
class Substitution:
    """mu = t^root. Then t^shift G has the solutions of G, and is a polynomial of `degree` in t."""

    root: int
    shift: int
    degree: int
    interval: tuple[float, float]
    """The range of mu in which it is used."""

    @classmethod
    def of(cls, problem: Problem, interval: Sequence[float]) -> Substitution:
        """The substitution that clears the problem's negative and fractional powers."""
        low, high = interval
        if not is_polynomial(problem):
            return cls(1, 0, TRACING_DEGREE, (low, high))
        stated = (0.0, *map(float, problem.mu_powers))
        powers = [Fraction(power).limit_denominator(MOST_DEGREE) for power in stated]
        root = lcm(*(power.denominator for power in powers))
        shift = int(-root * min(powers))
        degree = int(root * (max(powers) - min(powers)))
        exact = all(isclose(a, b, rel_tol=1e-15) for a, b in zip(powers, stated, strict=True))
        if not exact or degree > MOST_DEGREE:
            raise InputError(
                f"{problem.name} cannot be proved with `mu_powers` = {problem.mu_powers}. With 0, "
                f"they must lie on a grid of at most {MOST_DEGREE} steps of 1, 1/2, 1/3 or so on."
            )
        if (root > 1 and low < 0) or (shift and low <= 0 <= high):
            raise InputError(
                f"{problem.name} cannot be proved on [{low:g}, {high:g}]: its `mu_powers` "
                f"{problem.mu_powers} are not defined on all of that range."
            )
        return cls(root, shift, max(degree, 1), (low, high))

    def t(self, mu: float) -> float:
        return mu if self.root == 1 else float(mu ** (1 / self.root))

    def mu(self, t: float) -> float:
        return float(t**self.root)

    def mu_coefficients(self, t: Vector) -> Vector:
        """The Chebyshev coefficients of mu(s), from those of t(s)."""
        return np.asarray(chebpow(t, self.root, self.root))

    def line(self, low: float, high: float) -> Vector:
        """t(s) from one mu to another, as coefficients."""
        start = self.t(low)
        end = self.t(high)
        return np.array([(start + end) / 2, (end - start) / 2])

    def cleared(self, function: Function, u: Vector, t: float) -> Any:
        """t^shift times a residual or a Jacobian."""
        value = function(u, self.mu(t))
        return float(t**self.shift) * value if self.shift else value

    def samples(self, low: float, high: float) -> list[float]:
        """The values of t between two of mu that determine a polynomial in t."""
        values: list[float] = evaluate(self.line(low, high), nodes(self.degree)).tolist()
        return [self.t(low), *values[1:-1], self.t(high)]

    def expansion(self, residual: Function, u: Vector) -> Matrix:
        """The coefficients of the cleared residual in t, stretched over the whole interval."""
        samples = self.samples(*self.interval)
        return interpolant(np.array([self.cleared(residual, u, t) for t in samples]))

    def slope(self, residual: Function, u: Vector, t: float) -> Vector:
        """The derivative of the cleared residual with respect to t."""
        middle, half = self.line(*self.interval)
        return evaluate(chebder(self.expansion(residual, u)) / half, (t - middle) / half)


def is_polynomial(problem: Problem) -> bool:
    """Whether the problem states its degree in u. A weak form must also have found powers of mu."""
    is_form = problem.derived_bounds is not None
    return problem.degree is not None and bool(problem.mu_powers or not is_form)


def not_a_polynomial(problem: Problem, where: str) -> InputError:
    return InputError(
        f"{problem.name} cannot be proved: {where}, its residual is not a polynomial of degree "
        f"{problem.degree} in u with the powers {problem.mu_powers} of mu. "
        "Correct `degree` and `mu_powers`."
    )


def require_polynomial(problem: Problem, substitution: Substitution, scale: float) -> None:
    """Try the stated degrees on a random line in u, and on one in t."""
    direction = np.random.default_rng(0).uniform(0.5, 1.5, problem.size)
    direction *= scale / norm_in(problem.product, direction)
    line = substitution.line(*substitution.interval)

    def residual(along: float, s: float) -> Vector:
        u = problem.lifting + along * direction
        return np.asarray(substitution.cleared(problem.residual, u, float(evaluate(line, s))))

    in_u = [residual(s, GOLDEN_SECTION[0]) for s in nodes((problem.degree or 1) + 2)]
    in_t = [residual(GOLDEN_SECTION[1], s) for s in nodes(substitution.degree + 2)]
    for values in (in_u, in_t):
        terms = np.abs(interpolant(np.array(values)))
        if not terms[-2:].max() <= MISMATCH * terms.max():
            raise not_a_polynomial(problem, "at a random state")
