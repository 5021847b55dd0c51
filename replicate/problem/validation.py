"""Checks that catch the usual slips in a user's problem before anything is computed."""

from __future__ import annotations

from functools import partial
from inspect import isfunction
from math import inf
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Vector
from replicate.errors import InputError
from replicate.linalg.lu import is_positive_definite
from replicate.problem.base import Problem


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


def checked_count(name: str, count: Any, least: int) -> int:
    """A whole number of at least `least`."""
    if not isinstance(count, Integral) or int(count) < least:
        raise InputError(f"`{name}` must be a whole number of at least {least}, not {count!r}.")
    return int(count)


def validate(problem: Problem) -> None:
    """Raise an `InputError` that names what is wrong with the problem, if anything is."""
    if not isinstance(problem, Problem):
        hint = f" Write {problem.__name__}()." if isinstance(problem, type) else ""
        raise InputError(f"{problem!r} is no instance of replicate.Problem.{hint}")
    _check_declarations(problem)
    mu = sum(problem.parameter_range) / 2
    size, guess = problem.size, problem.guess(mu)
    _require(problem, np.shape(guess) == (size,), f"`guess` must return {size} numbers")
    noise, direction = np.random.default_rng(0).uniform(0.5, 1.0, (2, size))
    _check_equations(problem, guess + 0.1 * noise, mu, direction)
    _check_descriptions(problem, guess + 0.1 * noise, mu)


def require_inner_product(problem: Problem) -> None:
    """A seminorm would take different roots for one. This check costs a factorisation."""
    _require(
        problem,
        is_positive_definite(problem.product),
        "`product` must be symmetric and positive definite. "
        "If it is a stiffness matrix, add a mass matrix to it",
    )


def _require(problem: Problem, holds: object, complaint: str) -> None:
    if not holds:
        raise InputError(f"{problem.name}: {complaint}.")


def _check_declarations(problem: Problem) -> None:
    require, size = partial(_require, problem), getattr(problem, "size", None)
    require(isinstance(size, Integral) and int(size) > 0, "set `size` to the number of unknowns")
    require(hasattr(problem, "parameter_range"), "set `parameter_range` to (low, high)")
    try:
        checked_interval(problem.parameter_range)
    except InputError as error:
        raise InputError(f"{problem.name}, `parameter_range`: {error}") from error
    require(problem.degree in (None, 1, 2, 3), "`degree` must be 1, 2, 3 or None")
    for name, default in vars(Problem).items():
        if isfunction(default):
            require(callable(getattr(problem, name)), f"`{name}` must be a method")
    for name in ("product", "mass"):
        matrix = getattr(problem, name)
        require(
            sparse.issparse(matrix) and matrix.shape == (size, size),
            f"`{name}` must be a sparse {size, size} matrix",
        )


def _check_equations(problem: Problem, u: Vector, mu: float, direction: Vector) -> None:
    require, size = partial(_require, problem), problem.size
    residual = problem.residual(u, mu)
    is_vector = isinstance(residual, np.ndarray) and residual.shape == (size,)
    require(is_vector, f"`residual` must return a NumPy array of {size} numbers")
    jacobian = problem.jacobian(u, mu)
    require(np.shape(jacobian) == (size, size), f"`jacobian` must return a {size, size} matrix")
    jacobian, h = sparse.csr_matrix(jacobian), 1e-5 * np.abs(u).max()
    change = problem.residual(u + h * direction, mu) - problem.residual(u - h * direction, mu)
    require(np.isfinite(change).all(), "`residual` is not finite near `guess`")
    miss = np.linalg.norm(change / (2 * h) - jacobian @ direction)
    require(
        miss <= 1e-7 * np.linalg.norm(abs(jacobian) @ direction),
        "`jacobian` is not the derivative of `residual`. A finite difference disagrees with it",
    )


def _check_descriptions(problem: Problem, u: Vector, mu: float) -> None:
    require, outputs = partial(_require, problem), problem.outputs(u, mu)
    numbers = hasattr(outputs, "values") and [isinstance(v, Real) for v in outputs.values()]
    require(numbers and all(numbers), "`outputs` must return a dict of one or more numbers")
    for name, variables in (("fields", problem.fields(u)), ("geometry", problem.geometry())):
        require(
            isinstance(variables, dict) and all(map(_is_variable, variables.values())),
            f'`{name}` must return a dict of (dimensions, array), such as {{"x": (("node",), x)}}',
        )
    try:
        restored = problem.state(problem.fields(u))
    except KeyError:
        restored = np.zeros(0)
    is_inverse = np.shape(restored) == u.shape and np.allclose(restored, u)
    require(is_inverse, "`state` must turn the result of `fields` back into u")


def _is_variable(item: Any) -> bool:
    match item:
        case [[*dimensions], values]:
            return len(dimensions) == np.ndim(values)
    return False
