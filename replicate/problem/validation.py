"""Checks that catch the usual slips in a user's problem before anything is computed."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from inspect import isfunction, signature
from itertools import product
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Vector
from replicate.errors import InputError
from replicate.linalg.lu.factorisation import is_positive_definite
from replicate.problem.base import Problem, is_replaced
from replicate.problem.jacobian.given import NOT_THE_DERIVATIVE, contradicts
from replicate.problem.parameters import require_parameters, sliced
from replicate.problem.ranges import ranges, whole
from replicate.rounding import round_mu

COMPLEX = (
    "its values are complex, and only real ones are supported. Take the real and imaginary parts "
    "of u as separate unknowns, and those of G as separate equations"
)
TRIAL_SHARES = (0.5, 0.9, 0.1, 1.0, 0.0)
"""Where in the range G is tried. The ends come last, since a problem is often singular there."""
TRIAL_AMPLITUDES = 0.1 * 1e-3 ** np.arange(7)
"""How far from the guess it is tried. In a small unit of u, the first ones may overflow."""
FAR_FROM_GUESS = (0.0, 1e3, 1e6, 1e9)
"""Multiples of that amplitude. In a large unit of u, a wrong term shows only far away."""
RESTORED = 1e-9
"""`state` must undo `fields` to this share of the largest unknown."""


def is_built_in(problem: object) -> bool:
    return type(problem).__module__.startswith("replicate.catalogue.")


def gives_jacobian(problem: Problem) -> bool:
    """Whether it has a method `jacobian` that a user's class, or the user, has given it."""
    is_ours = type(problem).__module__.startswith("replicate.") and "jacobian" not in vars(problem)
    return is_replaced(problem, "jacobian") and not is_ours


def is_positive(number: object) -> bool:
    return isinstance(number, Real) and isfinite(number) and float(number) > 0


def checked_value(value: Any, problem: Problem | None = None, name: str | None = None) -> float:
    """A value of a parameter, by default the first, with the twelve digits that the store keeps."""
    name = name or (next(iter(ranges(problem))) if problem else "mu")
    if not isinstance(value, Real) or not isfinite(value):
        raise InputError(f"{name} must be a finite number such as 0.7, not {value!r}.")
    classes = (c for c in type(problem).__mro__ if c.__module__.startswith("replicate.catalogue."))
    if float(value) <= 0 and any(name in vars(c).get("positive", ()) for c in classes):
        raise InputError(f"{name} must be a positive, finite number for a flow, not {value!r}.")
    return round_mu(float(value))


def checked_interval(interval: Any, problem: Problem | None = None) -> tuple[float, float]:
    """Two different values of a parameter, the lower first."""
    is_pair = (
        not isinstance(interval, str | Mapping)
        and hasattr(interval, "__len__")
        and len(interval) == 2
    )
    ends = sorted({checked_value(end, problem) for end in interval}) if is_pair else []
    if len(ends) != 2:
        raise InputError(f"A range needs two different ends, not {interval!r}.")
    return ends[0], ends[1]


def validate(problem: Problem) -> None:
    """Raise an `InputError` that names what is wrong with the problem, if anything is."""
    if not isinstance(problem, Problem):
        hint = f" Write {problem.__name__}()." if isinstance(problem, type) else ""
        raise InputError(f"{problem!r} is no instance of replicate.Problem.{hint}")
    _check_declarations(problem)
    _check_signatures(problem)
    problem = sliced(problem)
    with np.errstate(all="ignore"):
        u, mu, amplitude = _ordinary_state(problem)
        _check_jacobian(problem, u, mu, amplitude)
        _check_descriptions(problem, u, mu)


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
    require = partial(_require, problem)
    size = getattr(problem, "size", None)
    require(isinstance(size, Integral) and int(size) > 0, "set `size` to the number of unknowns")
    is_declared = hasattr(problem, "parameter_range") or isinstance(
        getattr(problem, "parameters", None), Mapping
    )
    require(
        is_declared and ranges(problem) and all(isinstance(name, str) for name in ranges(problem)),
        'set `parameter_range` to (low, high), or `parameters` to {"name": (low, high), ...}',
    )
    for name, interval in ranges(problem).items():
        where = (
            "`parameter_range`" if hasattr(problem, "parameter_range") else f"the range of {name}"
        )
        try:
            checked_interval(interval)
        except InputError as error:
            raise InputError(f"{problem.name}, {where}: {error}") from error
    require_parameters(problem, [*problem.parameter_defaults])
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


def _check_signatures(problem: Problem) -> None:
    names = [*ranges(problem)]
    wanted = {"guess": names, "other_guesses": names, "lipschitz": ["u", *names, "radius"]}
    for method in ("residual", "jacobian", "outputs", *wanted, "admissible"):
        arguments = wanted.get(method, ["u", *names])
        try:
            bound = signature(getattr(problem, method)).bind(*arguments).arguments
        except TypeError:
            bound = None
        except ValueError:  # A compiled function may have no signature.
            continue
        swapped = len(names) > 1 and any(
            k in names and v in names and k != v for k, v in (bound or {}).items()
        )
        is_own = getattr(type(problem), method) is not getattr(Problem, method)
        _require(
            problem,
            bound is not None and not (swapped and is_own and set(names) <= set(bound)),
            f"`{method}` must take the arguments ({', '.join(arguments)}), in this order",
        )


def _ordinary_state(problem: Problem) -> tuple[Vector, float, float]:
    """A state near the guess at which G is finite, its mu, and how far from the guess it is."""
    require = partial(_require, problem)
    size = problem.size
    low, high = problem.parameter_range
    noise = np.random.default_rng(0).uniform(0.5, 1.0, size)
    for share, amplitude in product(TRIAL_SHARES, TRIAL_AMPLITUDES):
        mu = low + share * (high - low)
        guess = problem.guess(mu)
        require(np.shape(guess) == (size,), f"`guess` must return {size} numbers")
        require(not np.iscomplexobj(guess), COMPLEX)
        others = problem.other_guesses(mu)
        require(
            isinstance(others, list | tuple | np.ndarray)
            and all(np.shape(other) == (size,) and np.isrealobj(other) for other in others),
            f"`other_guesses` must return a list of arrays of {size} real numbers",
        )
        try:
            u = guess + amplitude * noise
            residual = problem.residual(u, mu)
        except OverflowError:
            continue
        is_vector = isinstance(residual, np.ndarray) and residual.shape == (size,)
        require(is_vector, f"`residual` must return a NumPy array of {size} numbers")
        require(not np.iscomplexobj(residual), COMPLEX)
        if np.isfinite(residual).all():
            return u, mu, amplitude
    raise InputError(f"{problem.name}: `residual` is NaN or infinite near `guess`, at every mu.")


def _check_jacobian(problem: Problem, u: Vector, mu: float, amplitude: float) -> None:
    """Compare with differences, also far from the guess, where a large unit of u would put them."""
    require = partial(_require, problem)
    size = problem.size
    if not gives_jacobian(whole(problem)):
        return
    jacobian = problem.jacobian(u, mu)
    require(np.shape(jacobian) == (size, size), f"`jacobian` must return a {size, size} matrix")
    require(not np.iscomplexobj(sparse.csr_matrix(jacobian).data), COMPLEX)
    noise, direction = np.random.default_rng(1).uniform(0.5, 1.0, (2, size))
    for far in FAR_FROM_GUESS:
        state = u + far * amplitude * noise
        try:
            is_wrong = contradicts(problem, state, mu, direction * np.abs(state).max())
        except (ArithmeticError, ValueError):
            if not far:
                raise
            return
        require(
            not is_wrong,
            f"{NOT_THE_DERIVATIVE}. A finite difference disagrees with it",
        )


def _check_descriptions(problem: Problem, u: Vector, mu: float) -> None:
    require = partial(_require, problem)
    outputs = problem.outputs(u, mu)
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
    is_inverse = np.shape(restored) == u.shape and np.allclose(
        restored, u, atol=RESTORED * np.abs(u).max()
    )
    require(is_inverse, "`state` must turn the result of `fields` back into u")


def _is_variable(item: Any) -> bool:
    match item:
        case [[*dimensions], values]:
            return len(dimensions) == np.ndim(values)
    return False
