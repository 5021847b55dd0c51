"""A hash of a problem's definition, so that a changed problem never meets its old results."""

from __future__ import annotations

import ast
import hashlib
import inspect
import json
import sys
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from replicate.problem.base import Problem


def digest(description: Any) -> str:
    """The hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


def fingerprint(problem: Problem) -> str:
    """Hash both the source of a user's classes and what the problem computes at fixed states.

    The source catches a change that shows only in rare states. The values catch a change in
    anything the source refers to: arguments, globals, data files, other modules.
    """
    sources: dict[object, str] = {}
    for definition in (*type(problem).__mro__, *vars(problem).values()):
        _collect(definition, sources)
    description = [problem.size, problem.degree, problem.mu_powers, _probes(problem)]
    return digest([sorted(sources.values()), description])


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
