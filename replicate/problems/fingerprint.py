"""A hash of a problem's definition, so that a changed problem never meets its old results."""

from __future__ import annotations

import hashlib
import inspect
import json
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from replicate.problems.base import Problem


def digest(description: Any) -> str:
    """The hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


def fingerprint(problem: Problem) -> str:
    """Hash both the source of a user's classes and what the problem computes at fixed states.

    The source catches a change that shows only in rare states. The values catch a change in
    anything the source refers to: arguments, globals, data files, other modules.
    """
    sources = []
    for cls in type(problem).__mro__:
        if not cls.__module__.startswith(("replicate.", "abc", "builtins")):
            with suppress(OSError, TypeError):
                sources.append(inspect.getsource(cls))
    return digest([sources, problem.size, problem.degree, problem.mu_powers, _probes(problem)])


def _probes(problem: Problem) -> list[Any]:
    random = np.random.default_rng(0)
    weights = random.uniform(0.5, 1.5, problem.size)
    probes: list[Any] = [list(problem.blocks)]
    numbers = [problem.scale, weights @ problem.lifting]
    numbers += [weights @ (matrix @ weights) for matrix in (problem.product, problem.mass)]
    numbers += [np.sum(values) for _, values in problem.geometry().values()]
    low, high = problem.parameter_range
    for mu, size in zip(np.linspace(low, high, 4).tolist(), (0.0, 0.01, 1.0, 10.0), strict=True):
        u = problem.guess(mu) + size * random.uniform(0.5, 1.5, problem.size)
        with np.errstate(all="ignore"):
            outputs = problem.outputs(u, mu)
            numbers += [mu, weights @ u, weights @ problem.residual(u, mu), *outputs.values()]
            numbers.append(problem.lipschitz(u, mu, 1.0) or 0.0)
        probes.append([list(outputs), problem.branch_names([outputs])])
    return [*probes, *(f"{number:.10e}" for number in numbers)]
