"""The functions of the parameters in which a polynomial problem is expanded."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import chain, combinations

import numpy as np
from scipy.linalg import qr

from replicate.arrays import Matrix, Vector
from replicate.branches.units import solution_scale
from replicate.errors import InputError
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Problem
from replicate.problem.parameters import default_values
from replicate.problem.ranges import GOLDEN_SECTION, random_point, ranges, whole
from replicate.problem.trial_points import trial_points
from replicate.symbolic.functions import Terms

INDEPENDENT = 1e-11
"""A term that differs by less from a combination of others, relative to its size, is one."""
FEW_PARAMETERS = 3
"""With no more, all products of their powers are few enough to keep."""
MOST_TERMS = 512
"""Each term costs a tensor, and a Jacobian for each basis function."""
EXACT = 1e-9
"""Some terms give the residual if they miss it by less than this share of their sizes."""
CANDIDATES = 20
"""The points that tell the terms apart are chosen among so many random ones for each term."""


def powers(problem: Problem) -> Vector:
    """The powers of a parameter that occur, with zero first."""
    return np.array(sorted({0, *problem.mu_powers}, key=abs), dtype=float)


def term_values(problem: Problem, point: Sequence[float], joint: int) -> Vector:
    """`parameter_terms` and a constant, or else all products of powers of `joint` parameters."""
    given = problem.parameter_terms(*point)
    if given is None:
        own = [x ** powers(problem) for x in point]
        if joint >= len(point):
            return reduce(np.kron, own)
        groups = (combinations(own, size) for size in range(1, joint + 1))
        products = (reduce(np.kron, [x[1:] for x in group]) for group in chain(*groups))
        return np.concatenate([[1.0], *products])
    if np.ndim(given) != 1:
        raise InputError(f"{problem.name}: `parameter_terms` must return a list of numbers.")
    return np.array([*given, 1.0])


def terms_of(problem: Problem, count: int) -> Terms:
    """The `count` factors of a model's tensors, if it was trained on this problem or slice."""
    own = whole(problem)
    samples = trial_points(own)
    if len(ranges(problem)) == 1:
        exponents = powers(problem)
        return Terms(lambda point: point[0] ** exponents, samples)
    choices = range(1, len(ranges(own)))
    fitting = (joint for joint in choices if len(term_values(own, samples[0], joint)) == count)
    return Terms(partial(term_values, own, joint=next(fitting, len(ranges(own)))), samples)


def expansion_of(problem: Problem) -> TermExpansion:
    """That whose terms join the fewest parameters, and still give the residual.

    All products of P parameters are 2^P terms. A polynomial that is not zero is hardly ever so at a
    random point, so one trial shows whether fewer do. The tensors are tried at another.
    """
    count = len(ranges(problem))
    middle = list(default_values(problem).values())
    if count <= FEW_PARAMETERS or problem.parameter_terms(*middle) is not None:
        return TermExpansion(problem, count)
    noise = np.random.default_rng(1).standard_normal(problem.size)
    u = problem.lifting + noise * solution_scale(problem) / norm_in(problem.product, noise)
    for joint in range(1, count + 1):
        if len(term_values(problem, middle, joint)) > MOST_TERMS:
            break
        expansion = TermExpansion(problem, joint)
        factors = expansion.factors(partial(problem.residual, u))
        point = random_point(problem, np.random.default_rng(2))
        weights = expansion.values(point)
        miss = np.abs(weights @ factors - problem.residual(u, *point))
        if (miss <= EXACT * (np.abs(weights) @ np.abs(factors))).all():
            return expansion
    raise InputError(
        f"{problem.name} is no sum of up to {MOST_TERMS} products of the powers "
        f"{problem.mu_powers} of its parameters. Give `parameter_terms`, or set `degree = None`."
    )


class TermExpansion:
    """Reads the factor of each term off a function, at as many points as there are terms."""

    def __init__(self, problem: Problem, joint: int) -> None:
        self.problem = problem
        self._joint = joint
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
        return np.asarray(term_values(self.problem, point, self._joint), dtype=float)

    def factors(self, function: Callable[..., Matrix]) -> Matrix:
        """The factors of `function(*point)`, along a new first axis."""
        samples = np.array([function(*point) for point in self.points.tolist()])
        return np.tensordot(self._inverse, samples, 1)
