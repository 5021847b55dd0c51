"""Checks that catch the usual slips in a user's problem before anything is computed."""

from __future__ import annotations

from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from replicate.errors import InputError
from replicate.problems.base import Problem


def checked_mu(mu: Any) -> float:
    """A positive, finite mu, with the twelve digits that the store keeps."""
    if not isinstance(mu, Real) or not 0 < float(mu) < inf:
        raise InputError(f"mu must be a positive, finite number such as 0.7, not {mu!r}.")
    return float(f"{float(mu):.12g}")


def checked_interval(interval: Any) -> tuple[float, float]:
    """Two different values of mu, the lower first."""
    if np.shape(interval) != (2,) or interval[0] == interval[1]:
        raise InputError(f"A range of mu needs two different ends, not {interval!r}.")
    low, high = sorted(map(checked_mu, interval))
    return low, high


def validate(problem: Problem) -> None:
    """Raise an `InputError` that names what is wrong with the problem, if anything is."""

    def require(holds: object, complaint: str) -> None:
        if not holds:
            raise InputError(f"{problem.name}: {complaint}.")

    if not isinstance(problem, Problem):
        raise InputError(f"{problem!r} is no instance of replicate.Problem.")
    size = getattr(problem, "size", None)
    require(isinstance(size, Integral) and int(size) > 0, "set `size` to the number of unknowns")
    require(hasattr(problem, "parameter_range"), "set `parameter_range` to (low, high)")
    require(problem.degree in (None, 1, 2, 3), "`degree` must be 1, 2, 3 or None")
    mu, square = sum(checked_interval(problem.parameter_range)) / 2, (size, size)
    require(np.shape(problem.guess(mu)) == (size,), f"`guess` must return {size} numbers")
    for name in ("product", "mass"):
        matrix = getattr(problem, name)
        require(
            sparse.issparse(matrix) and matrix.shape == square,
            f"`{name}` must be a sparse {square} matrix",
        )
    noise, direction = np.random.default_rng(0).uniform(0.5, 1.0, (2, problem.size))
    u = problem.guess(mu) + 0.1 * noise
    residual = problem.residual(u, mu)
    is_vector = isinstance(residual, np.ndarray) and residual.shape == (size,)
    require(is_vector, f"`residual` must return a NumPy array of {size} numbers")
    jacobian = problem.jacobian(u, mu)
    require(np.shape(jacobian) == square, f"`jacobian` must return a {square} matrix")
    outputs = problem.outputs(u, mu)
    numbers = hasattr(outputs, "values") and [isinstance(v, Real) for v in outputs.values()]
    require(numbers and all(numbers), "`outputs` must return a dict of one or more numbers")

    jacobian, h = sparse.csr_matrix(jacobian), 1e-5 * np.abs(u).max()
    change = problem.residual(u + h * direction, mu) - problem.residual(u - h * direction, mu)
    require(np.isfinite(change).all(), "`residual` is not finite near `guess`")
    miss = np.linalg.norm(change / (2 * h) - jacobian @ direction)
    require(
        miss <= 1e-7 * np.linalg.norm(abs(jacobian) @ direction),
        "`jacobian` is not the derivative of `residual`. A finite difference disagrees with it",
    )
