"""The state of a long step, saved so that an interruption loses only seconds of it.

It is a graph of dataclasses, containers and arrays, kept as JSON beside one array of numbers.
Nothing is pickled, and only the classes that the reader names are built.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass
from math import prod
from typing import Any
from zipfile import BadZipFile

import numpy as np

from replicate.arrays import Vector
from replicate.store.files.folder import Folder, writing_to

UNUSABLE = (OSError, EOFError, BadZipFile, ValueError, LookupError, TypeError, RuntimeError)
"""What reading raises if the file is missing, damaged, or from a release with other classes."""


@dataclass(frozen=True)
class Checkpoint:
    """One run's. It is no result: if it is lost, the step starts afresh and ends the same."""

    folder: Folder
    key: str

    def save(self, state: object) -> None:
        graph = _Graph()
        text = json.dumps([graph.encode(state), graph.nodes]).encode()
        with writing_to(self.folder.root):
            unfinished = self.folder.scratch(f"{self.key}.tmp")
            with unfinished.open("wb") as file:
                np.savez(file, text=np.frombuffer(text, np.uint8), data=np.concatenate(graph.data))
            unfinished.replace(self.folder.scratch(f"{self.key}.npz"))

    def load(self, classes: Iterable[type]) -> Any:
        """The saved state, or None. The archive's checksums reveal a damaged one."""
        with suppress(*UNUSABLE), self.folder.scratch(f"{self.key}.npz").open("rb") as file:
            arrays = np.load(file, allow_pickle=False)
            root, nodes = json.loads(arrays["text"].tobytes())
            return _decode(root, nodes, arrays["data"], classes)
        return None

    def discard(self) -> None:
        with writing_to(self.folder.root):
            for suffix in ("npz", "tmp"):
                self.folder.scratch(f"{self.key}.{suffix}").unlink(missing_ok=True)


class _Graph:
    """Each object is one node, after those that it holds. `[k]` refers to node k."""

    def __init__(self) -> None:
        self.nodes: list[tuple[str, Any]] = []
        self.data: list[Vector] = [np.zeros(0)]
        self._size = 0
        self._seen: dict[int, tuple[int, object]] = {}

    def encode(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if id(value) not in self._seen:
            self.nodes.append(self._node(value))
            self._seen[id(value)] = len(self.nodes) - 1, value
        return [self._seen[id(value)][0]]

    def _node(self, value: Any) -> tuple[str, Any]:
        match value:
            case np.generic():
                return "scalar", (value.dtype.name, value.item())
            case np.ndarray() if value.dtype == float:
                self.data.append(value.ravel())
                self._size += value.size
                return "array", (self._size - value.size, value.shape)
            case np.random.Generator():
                return "dice", value.bit_generator.state
            case list() | tuple():
                return type(value).__name__, [*map(self.encode, value)]
            case dict():
                return "dict", [*map(self.encode, value.items())]
            case _ if is_dataclass(value):
                parts = {part.name: getattr(value, part.name) for part in fields(value)}
                return type(value).__name__, {name: self.encode(x) for name, x in parts.items()}
        raise TypeError(f"A checkpoint cannot hold a {type(value).__name__}.")


def _decode(root: Any, nodes: list[tuple[str, Any]], data: Vector, classes: Iterable[type]) -> Any:
    known = {kind.__name__: kind for kind in classes}
    built: list[Any] = []

    def find(item: Any) -> Any:
        return built[item[0]] if isinstance(item, list) else item

    def build(kind: str, content: Any) -> Any:
        match kind:
            case "scalar":
                return np.dtype(content[0]).type(content[1])
            case "array":
                start, shape = content
                return data[start : start + prod(shape)].reshape(shape).copy()
            case "dice":
                random = np.random.default_rng(0)
                random.bit_generator.state = content
                return random
            case "list" | "tuple" | "dict":
                return {"list": list, "tuple": tuple, "dict": dict}[kind](map(find, content))
        if content.keys() != {part.name for part in fields(known[kind])}:
            raise TypeError(f"{kind} has other fields now.")
        return known[kind](**{name: find(item) for name, item in content.items()})

    for node in nodes:
        built.append(build(*node))
    return find(root)
