"""Deflated and adaptive greedy reduced models for bifurcating PDEs.

    import replicate

    study = replicate.Study("bratu", "my-store")
    study.solve(1.0)

The names below are the public API. Each is imported on first use, so that the command line starts
quickly and reading a store loads no solver.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from replicate.errors import DamagedStoreError, InputError, NotStoredError, ReplicateError
from replicate.version import __version__

if TYPE_CHECKING:
    from replicate.catalogue.loading import load_problem
    from replicate.fem.form_problem import FormProblem
    from replicate.fem.ufl.problem import UFLProblem
    from replicate.problem.base import Problem
    from replicate.standalone.model import Model, load_model
    from replicate.store import open_store
    from replicate.study import Study

_MODULES = {
    "FormProblem": "fem.form_problem",
    "Model": "standalone.model",
    "Problem": "problem.base",
    "Study": "study",
    "UFLProblem": "fem.ufl.problem",
    "load_model": "standalone.model",
    "load_problem": "catalogue.loading",
    "open_store": "store",
}

__all__ = [
    "DamagedStoreError",
    "FormProblem",
    "InputError",
    "Model",
    "NotStoredError",
    "Problem",
    "ReplicateError",
    "Study",
    "UFLProblem",
    "__version__",
    "load_model",
    "load_problem",
    "open_store",
]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'replicate' has no attribute {name!r}")
    return getattr(import_module(f"replicate.{_MODULES[name]}"), name)
