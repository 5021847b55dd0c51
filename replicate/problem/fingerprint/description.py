"""The user's code that a problem's methods reach, and the data that it reads, as a tree of text."""

from __future__ import annotations

import hashlib
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import Enum
from functools import cached_property, partial, partialmethod
from numbers import Number
from types import BuiltinMethodType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from replicate.problem.datasets import as_written
from replicate.problem.fingerprint import objects
from replicate.problem.fingerprint.code import is_library, names, wording
from replicate.problem.fingerprint.digits import rounded, sketch, summary

Tree = str | dict[str, "Tree"]

SCRATCH = "scratch"
"""Stands for what a problem changes by itself, such as a counter, a cache or a buffer."""
DEEPEST = 60
"""A longer chain of references is a graph of objects, and following it would fill the stack."""
WRAPPERS = 5
"""A user's function is sought beneath this many of a library's containers and wrappers."""
REFLECTION = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter", "eval"}
"""Code with these names may read any attribute."""
UNDESCRIBED = {"__dict__", "__file__", "__name__", "name", "recipe"}
"""Attributes that say where a problem came from, and not what it is."""
BARE = ("builtins", "abc", "types", "typing")
"""The modules of base classes that keep no state."""
OPERATORS = "call getitem getattr iter array add radd sub rsub mul rmul matmul rmatmul truediv"


def settled(before: Tree, after: Tree) -> Tree:
    """What two trees have in common."""
    if isinstance(before, dict) and isinstance(after, dict) and before.keys() == after.keys():
        return {key: settled(before[key], after[key]) for key in before}
    return before if before == after else SCRATCH


class Describer:
    """Follows functions to their defaults, closures and globals, and objects to their attributes.

    Only attributes that the code names count, so a problem may keep notes and results on itself.
    A library's code is not followed. `opaque` says that some state may be hidden in it.
    """

    def __init__(self, packages: Iterable[str], methods: Iterable[str]) -> None:
        self.packages = set(packages)
        self.opaque = False
        self._read = {f"__{operator}__" for operator in OPERATORS.split()}
        self._read |= {name for name in methods if not name.startswith("__")}
        self._assigned: set[str] = set()
        self._arrays: dict[bytes, str] = {}
        self._seen: dict[int, tuple[str, Any]] = {}

    def describe(self, value: Any) -> Tree:
        """Code that is met late may name attributes of an object met early, hence the loop."""
        while True:
            known = len(self._read), len(self._assigned)
            tree = self._tree(value, ())
            self._seen = {}
            if known == (len(self._read), len(self._assigned)):
                return tree

    def is_users(self, item: Any) -> bool:
        """Whether a function, class or module is the user's, or else the class of an object."""
        if isinstance(item, FunctionType):
            module = item.__globals__.get("__name__")
        elif isinstance(item, ModuleType):
            module = item.__name__
        else:
            kind = item if isinstance(item, type) else type(item)
            module = objects.home(kind)
            if module in BARE and objects.is_made_by_exec(kind):
                return True
        package = str(module).partition(".")[0]
        return package != "replicate" and (package in self.packages or not is_library(str(module)))

    def _held(self, value: Any, depth: int = WRAPPERS) -> Iterator[Any]:
        """The user's callables inside a library's containers and wrappers."""
        if depth < 0 or isinstance(value, Describer):
            return
        if (callable(value) and self.is_users(value)) or isinstance(value, partial | MethodType):
            yield value
        elif isinstance(value, dict | list | tuple | FunctionType) or objects.is_wrapper(value):
            for item in objects.contents(value):
                yield from self._held(item, depth - 1)

    def _tree(self, value: Any, path: tuple[str, ...]) -> Tree:
        match value:
            case Enum():
                return self._branches({value.name: value.value}, path)
            case float() | np.floating():
                return rounded([float(value)])
            case np.generic():
                return repr(value.item())
            case None | str() | bytes() | Number() | slice() | range():
                return repr(value)
            case np.ndarray() if not value.dtype.hasobject:
                return self._array(value)
            case _ if sparse.issparse(value):
                return f"{value.shape} {self._array(sketch(value))}"
            case tuple() | frozenset():  # Whether equal ones are one object is up to the compiler.
                return self._branches(self._parts(value), path)
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        if len(path) > DEEPEST:
            self.opaque = True
            return "deep"
        self._seen[id(value)] = "/".join(path), value
        return self._branches(self._parts(value), path)

    def _branches(self, parts: dict[str, Any], path: tuple[str, ...]) -> Tree:
        return {key: self._tree(parts[key], (*path, key)) for key in sorted(parts)}

    def _parts(self, value: Any) -> dict[str, Any]:
        match value:
            case np.ndarray():
                return {"items": value.tolist()}
            case list() | tuple() | deque():
                items = {str(i): item for i, item in enumerate(value)}
                return items if type(value) in (list, tuple) else items | self._members(value)
            case set() | frozenset():
                return dict.fromkeys(map(self._key, value))
            case dict() | MappingProxyType():
                return {self._key(key): item for key, item in value.items()}
            case FunctionType() if self.is_users(value):
                return self._function(value)
            case partial() | partialmethod():
                return {"function": value.func, "arguments": value.args, "named": value.keywords}
            case MethodType():
                return {"function": value.__func__, "self": value.__self__}
            case BuiltinMethodType() if not isinstance(value.__self__, ModuleType | None):
                return {"name": value.__name__, "self": value.__self__}
            case property():
                return {"function": value.fget}
            case cached_property():
                return {"function": value.func}
            case staticmethod() | classmethod():
                return {"function": value.__func__}
            case _ if self.is_users(value):
                return self._members(value)
            case ModuleType() | type() | np.ufunc():
                return {"name": value.__name__}
        return self._foreign(value)

    def _function(self, function: FunctionType) -> dict[str, Any]:
        code = function.__code__
        used = names(function.__code__)
        self._read |= used.attributes | (used.globals & REFLECTION)
        self._assigned |= set() if code.co_name in objects.CONSTRUCTORS else used.assigned
        parts: dict[str, Any] = {"code": wording(code), "defaults": function.__defaults__}
        parts |= {"named": function.__kwdefaults__} | self._named(vars(function))
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # The variable has no value yet.
                parts[f"closure {name}"] = cell.cell_contents
        wanted = used.globals - self._assigned - {"__file__", "__name__"}
        parts |= {
            f"global {n}": function.__globals__[n] for n in function.__globals__.keys() & wanted
        }
        return parts | {f"import {name}": sys.modules.get(name) for name in used.imports}

    def _members(self, value: Any) -> dict[str, Any]:
        """The named attributes of an object, class or module, and of its classes of the user's."""
        kind = value if isinstance(value, type) else type(value)
        own = {} if value is kind else objects.attributes(value)
        cached = {name for name in own if isinstance(getattr(kind, name, None), cached_property)}
        own = {name: item for name, item in own.items() if name not in cached}
        ours = [base for base in kind.__mro__ if objects.home(base).startswith("replicate.")]
        self.opaque |= any(not hasattr(ours[-1], n) if ours else True for n in cached & self._read)
        foreign = [base for base in kind.__mro__ if not (base in ours or self.is_users(base))]
        self.opaque |= any(objects.home(base) not in BARE for base in foreign)
        parts = self._named(own)
        is_called = value is kind and not ours
        for index, members in enumerate(self._classes(kind, is_called)):
            parts |= {f"{index}{name}": item for name, item in members.items()}
        if len(ours) > 1:  # More than the bare interface, so our own code may call the user's.
            parts["held"] = self._unordered(self._held(self._holders(own)))
        return parts

    def _classes(self, kind: type, is_called: bool) -> Iterator[dict[str, Any]]:
        """The named members and the constructors of each class of the user's among the bases."""
        for base in filter(self.is_users, kind.__mro__):
            members = self._named(vars(base))
            for name, function in objects.constructors(base):
                # An object that exists shows what its constructor read, in its attributes.
                members[name] = function if is_called else wording(function.__code__)
            yield members

    def _holders(self, attributes: dict[str, Any]) -> list[Any]:
        """Those attributes of one of our own problems in which it may keep a user's functions."""
        return [*attributes.values()]

    def _named(self, attributes: Any) -> dict[str, Any]:
        wanted = attributes.keys() & self._read
        if self._read & REFLECTION:
            wanted |= {name for name in attributes if not name.startswith("_")}
        self.opaque |= bool(wanted & self._assigned)
        wanted -= self._assigned | UNDESCRIBED
        return {f".{name}": as_written(attributes[name]) for name in wanted}

    def _foreign(self, value: Any) -> dict[str, Any]:
        """A library's function or object, without the private names that its versions change."""
        if hasattr(type(value), "__array__"):
            with suppress(Exception):
                return {"values": np.asarray(value)}
        wrapped = objects.attributes(value).get("__wrapped__")
        if wrapped is not None:
            return {"function": wrapped}
        name = getattr(value, "__name__", type(value).__name__)
        self.opaque |= not isinstance(value, FunctionType | BuiltinMethodType)
        if not callable(value):
            return {"name": name} | self._members(value)
        # From SciPy 1.18 on, a spline keeps its tables in another object.
        keeper = objects.attributes(value).get("_delegate_to", value)
        tables = [item for item in objects.contents(keeper) if isinstance(item, np.ndarray)]
        return {"name": name, "held": self._unordered([*self._held(value), *tables])}

    def _unordered(self, items: Iterable[Any]) -> list[Any]:
        return sorted({id(item): item for item in items}.values(), key=self._key)

    def _key(self, value: Any) -> str:
        """A label that depends on no address and on no order."""
        if isinstance(value, FunctionType):
            return wording(value.__code__)
        plain = isinstance(value, np.ndarray | np.generic | Number | str | bytes | tuple | Enum)
        return repr(self._tree(value, ())) if plain else type(value).__name__

    def _array(self, values: Any) -> str:
        checksum = hashlib.sha1(values.tobytes() + values.dtype.str.encode()).digest()
        if checksum not in self._arrays:
            is_numeric = values.dtype.kind in "biufc"
            self._arrays[checksum] = summary(values) if is_numeric else checksum.hex()
        return f"{values.shape} {self._arrays[checksum]}"
