"""Whether a solution is one that the user means.

Many solutions lie exactly on the border, as where a species has died out. Their last digits must
not decide on which side they fall.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from replicate.arrays import Vector
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.scaled import ScaledSystem
from replicate.errors import InputError
from replicate.problem.base import Problem, is_replaced
from replicate.problem.parameters import spelt

NOT_ADMISSIBLE = "not admissible"
"""The failure of a solve whose root the problem does not admit."""
ROOT_DIGITS = 1e-8
"""A root is accurate to this share of its size, even at a branch point."""


def excludes_some(problem: Problem) -> bool:
    """Whether the problem has an `admissible` of its own."""
    return is_replaced(problem, "admissible")


def admits(system: ScaledSystem, u: Vector, mu: float) -> bool:
    """Whether a full-order root is admissible."""
    problem = system.problem
    if not excludes_some(problem):
        return True
    ones = np.ones(len(u)) / system.units.weights
    rounded = _rounded(u, ROOT_DIGITS * system.magnitude(u) / system.norm(ones) * ones)
    if _verdict(problem, rounded, mu):
        return True
    if not _verdict(problem, u, mu):
        return False
    # Only its smallest entries let it pass. They are true if a further Newton step keeps them.
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        step = Linearisation(system, u, mu).solve(system.residual(u, mu))
        is_noise = np.abs(step) >= np.abs(u - rounded) / 2
        return _verdict(problem, np.where(is_noise, rounded, u), mu)
    return True


def admits_roughly(problem: Problem, u: Vector, mu: float, accuracy: float) -> bool:
    """The same for a state that has this relative error, such as a reduced model's."""
    size = max(accuracy, ROOT_DIGITS) * (np.abs(u).max() or 1.0)
    return _verdict(problem, u, mu) or _verdict(problem, _rounded(u, np.full(len(u), size)), mu)


def _rounded(u: Vector, errors: Vector) -> Vector:
    """Each entry to the next power of ten above its error, to meet a round border exactly."""
    digits = np.floor(-np.log10(errors))
    up = 10.0 ** np.maximum(digits, 0)
    down = 10.0 ** np.maximum(-digits, 0)
    return np.asarray(np.round(u * up / down) * down / up + 0.0)


def _verdict(problem: Problem, u: Vector, mu: float) -> bool:
    try:
        verdict: Any = problem.admissible(u.copy(), mu)
    except Exception as error:
        raise InputError(
            f"{problem.name}: `admissible` raised {type(error).__name__} ({error}) "
            f"at {spelt(problem, mu)}."
        ) from error
    if not isinstance(verdict, bool | np.bool_):
        what = f"an array of shape {np.shape(verdict)}" if np.ndim(verdict) else repr(verdict)
        hint = " Add `.all()` to a comparison of arrays." if np.ndim(verdict) else ""
        raise InputError(
            f"{problem.name}: `admissible` must return True or False, not {what}.{hint}"
        )
    return bool(verdict)
