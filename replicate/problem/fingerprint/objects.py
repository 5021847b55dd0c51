"""Looking into Python's objects without running any of their code."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import is_dataclass
from types import FunctionType
from typing import Any

CONSTRUCTORS = ("__init__", "__post_init__")
IMMUTABLE = 1 << 8
"""The flag of a class that is written in C."""


def home(kind: type) -> str:
    """The name of a class's module."""
    return str(getattr(kind, "__module__", "builtins"))


def is_made_by_exec(kind: type) -> bool:
    """A class that `exec` or `type` made is said to be of a module that does not know it."""
    is_python = not kind.__flags__ & IMMUTABLE
    return is_python and getattr(sys.modules[home(kind)], kind.__name__, None) is not kind


def constructors(kind: type) -> Iterator[tuple[str, FunctionType]]:
    """Those that the user wrote. Each Python generates another for a dataclass."""
    for name in CONSTRUCTORS:
        function = vars(kind).get(name)
        if isinstance(function, FunctionType) and not (
            name == "__init__" and is_dataclass(kind) and function.__code__.co_filename[0] == "<"
        ):
            yield name, function


def is_wrapper(value: Any) -> bool:
    """Whether an object may hold a function in order to call it."""
    is_ours = home(type(value)).startswith("replicate.")
    return is_ours or (callable(value) and not isinstance(value, type))


def attributes(value: Any) -> dict[str, Any]:
    """What an object keeps in its dict and in its slots."""
    found = dict(getattr(value, "__dict__", {}))
    for base in type(value).__mro__:
        for name in vars(base).get("__slots__", ()):
            with suppress(AttributeError, KeyError):
                found[name] = vars(base)[name].__get__(value)
    return found


def contents(value: Any) -> Iterator[Any]:
    """The items of a container, or the attributes and the closure of anything else."""
    if isinstance(value, dict | list | tuple):
        yield from value.values() if isinstance(value, dict) else value
        return
    yield from attributes(value).values()
    if isinstance(value, FunctionType):
        for cell in value.__closure__ or ():
            with suppress(ValueError):
                yield cell.cell_contents
