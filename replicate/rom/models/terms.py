"""The functions of the parameters in which a polynomial problem is expanded."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
from scipy.linalg import qr

from replicate.arrays import Matrix, Vector
from replicate.errors import InputError
from replicate.problem.base import Problem
from replicate.problem.ranges import GOLDEN_SECTION, ranges, whole
from replicate.problem.trial_points import trial_points
from replicate.symbolic.functions import Terms

INDEPENDENT = 1e-11
"""A term that differs by less from a combination of others, relative to its size, is one."""
CANDIDATES = 20
"""The points that tell the terms apart are chosen among so many random ones for each term."""


def powers(problem: Problem) -> Vector:
    """The powers of a parameter that occur, with zero first."""
    return np.array(sorted({0, *problem.mu_powers}, key=abs), dtype=float)


def term_values(problem: Problem, point: Sequence[float]) -> Vector:
    """`parameter_terms` and a constant, or else all products of a power of each parameter."""
    given = problem.parameter_terms(*point)
    if given is None:
        return reduce(np.kron, [x ** powers(problem) for x in point])
    if np.ndim(given) != 1:
        raise InputError(f"{problem.name}: `parameter_terms` must return a list of numbers.")
    return np.array([*given, 1.0])


def terms_of(problem: Problem) -> Terms:
    """What the tensors of a model are multiplied by, if it was trained on this problem or slice."""
    own = whole(problem)
    if len(ranges(problem)) > 1:
        return Terms(partial(term_values, own), trial_points(own))
    exponents = powers(problem)
    return Terms(lambda point: point[0] ** exponents, trial_points(own))


class TermExpansion:
    """Reads the factor of each term off a function, at as many points as there are terms."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        low, high = np.transpose(list(ranges(problem).values()))
        if len(low) == 1:
            self.points: Matrix = np.linspace(low[0], high[0], len(powers(problem)))[:, None]
            self._inverse: Matrix = np.linalg.inv(self.points ** powers(problem))
            self.trial: list[float] = [float(low[0] + GOLDEN_SECTION[0] * (high[0] - low[0]))]
            return
        random = np.random.default_rng(0)
        self.trial = random.uniform(low, high, len(low)).tolist()
        points = random.uniform(low, high, (CANDIDATES * len(self.values(self.trial)), len(low)))
        values = np.array([self.values(point) for point in points.tolist()])
        if not np.isfinite(values).all():
            raise InputError(f"{problem.name}: a term in the parameters is not finite in the box.")
        sizes = np.where(values.any(axis=0), np.abs(values).max(axis=0), 1.0)
        # Pivoting picks points that tell the terms well apart, and shows if some are redundant.
        triangle, order = qr((values / sizes).T, mode="r", pivoting=True)
        pivots = np.abs(np.diag(triangle))
        chosen = order[: np.count_nonzero(pivots > INDEPENDENT * pivots[0])]
        self.points = points[chosen]
        self._inverse = np.linalg.pinv(values[chosen] / sizes) / sizes[:, None]

    def values(self, point: Sequence[float]) -> Vector:
        return np.asarray(term_values(self.problem, point), dtype=float)

    def factors(self, function: Callable[..., Matrix]) -> Matrix:
        """The factors of `function(*point)`, along a new first axis."""
        samples = np.array([function(*point) for point in self.points.tolist()])
        return np.tensordot(self._inverse, samples, 1)
