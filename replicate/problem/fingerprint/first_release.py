"""The hash under which the first release stored a user's problem. It must never change."""

from __future__ import annotations

import ast
import inspect
import sys
import textwrap
from typing import Any

import numpy as np

from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import digest


def first_fingerprint(problem: Problem) -> str:
    """Hash the source that `inspect` finds, and what the problem computes at four states."""
    if hasattr(problem, "_as_released"):  # Today more is read off a UFL form than was then.
        problem = problem._as_released()
    description = [problem.size, problem.degree, problem.mu_powers, _probes(problem)]
    return digest([sorted(_sources(problem).values()), description])


def has_source(problem: Problem) -> bool:
    """Whether the hash covers the text of the problem's class. A notebook's it does not."""
    return type(problem) in _sources(problem)


def _sources(problem: Problem) -> dict[object, str]:
    sources: dict[object, str] = {}
    for definition in (*type(problem).__mro__, *vars(problem).values()):
        _collect(definition, sources)
    return sources


def _collect(item: Any, sources: dict[object, str]) -> None:
    """The syntax of a user's class or function, and of the globals of its file that it names."""
    if not (inspect.isclass(item) or inspect.isfunction(item)) or item in sources:
        return
    if item.__module__.partition(".")[0] in {"replicate", *sys.stdlib_module_names} - {"__main__"}:
        return
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(item)))
    except (OSError, TypeError, SyntaxError):
        return
    sources[item] = ast.unparse(tree)
    namespace = getattr(sys.modules.get(item.__module__), "__dict__", {})
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    local |= {node.id for node in names if isinstance(node.ctx, ast.Store)} | {"__file__"}
    for name in sorted({node.id for node in names}):
        value = namespace.get(name)
        if isinstance(value, int | float | str) and name not in local:
            sources[item.__module__, name] = f"{name} = {value!r}"
        elif getattr(value, "__module__", None) == item.__module__:
            _collect(value, sources)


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
