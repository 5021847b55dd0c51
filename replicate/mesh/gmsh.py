"""Gmsh's MSH 2.2 and 4.1, text and binary."""

import io
import re
import struct
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from replicate.errors import InputError
from replicate.mesh.raw import QUADRILATERALS, SOLIDS, RawMesh, unsupported
from replicate.mesh.source import MAX_CELLS, MAX_ENTRIES, checked_count, decode

_SHAPES = {
    15: ("point", 1),
    1: ("line", 2),
    8: ("line", 3),
    26: ("line", 4),
    2: ("triangle", 3),
    9: ("triangle", 6),
    21: ("triangle", 10),
}
_REFUSED = dict.fromkeys((3, 10, 16, 36), QUADRILATERALS) | dict.fromkeys(
    (4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29), SOLIDS
)
_LIMITS = {"nodes": MAX_ENTRIES, "elements": MAX_CELLS}
_HEADING = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\r|\n)")
_INT, _SIZE, _DOUBLE = "i", "Q", "d"


class _Text:
    """The numbers of a text section, taken in turn."""

    def __init__(self, body: bytes) -> None:
        self._words = chain.from_iterable(map(bytes.split, io.BytesIO(body)))

    def take(self, kind: str, count: int) -> Sequence[Any]:
        words = islice(self._words, count)
        values = list(map(float if kind == _DOUBLE else int, words))
        if len(values) < count:
            raise ValueError("a section holds less than it declares")
        return values

    def exhausted(self) -> bool:
        return next(self._words, None) is None


class _Binary:
    """The numbers of a little-endian binary section, taken in turn."""

    def __init__(self, body: bytes) -> None:
        self._stream = io.BytesIO(body)

    def take(self, kind: str, count: int) -> Sequence[Any]:
        layout = f"<{count}{kind}"
        return struct.unpack(layout, self._stream.read(struct.calcsize(layout)))

    def exhausted(self) -> bool:
        return not self._stream.read().strip()


_Numbers = _Text | _Binary


def read_gmsh(data: bytes) -> RawMesh:
    """Nodes, triangles and physical curves of an MSH file."""
    sections = dict(_sections(data))
    version, binary, size = decode(sections["$MeshFormat"]).split()[:3]
    if version not in ("2", "2.0", "2.1", "2.2", "4.1"):
        raise InputError(f"MSH version {float(version)} is not read. Save it as 4.1 or 2.2.")
    if (binary != "0" and size != "8") or "$ParametricNodes" in sections:
        raise InputError("32-bit binary and parametric MSH 2 are not read. Save it as 4.1 text.")
    if "$PartitionedEntities" in sections:
        raise InputError("the mesh is partitioned. Save it without partitions.")
    numbers = _Text if binary == "0" else _Binary
    raw = RawMesh(names=_curve_names(sections.get("$PhysicalNames", b"")))
    if version == "4.1":
        nodes, elements = numbers(sections["$Nodes"]), numbers(sections["$Elements"])
        groups = _curve_groups(numbers(sections["$Entities"])) if "$Entities" in sections else {}
        _elements_41(raw, elements, groups)
        _nodes_41(raw, nodes)
    else:
        node_count, node_body = _counted(sections["$Nodes"], "nodes")
        element_count, element_body = _counted(sections["$Elements"], "elements")
        nodes, elements = numbers(node_body), numbers(element_body)
        _nodes_22(raw, nodes, node_count)
        _elements_22(raw, elements, element_count)
    if not (nodes.exhausted() and elements.exhausted()):
        raise ValueError("a section holds more than it declares")
    if not raw.triangles:
        raise InputError(
            "the file has no triangles. Gmsh saves only physical groups: "
            "add a Physical Surface, and mesh in 2D."
        )
    return raw


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while heading := _HEADING.search(data, position):
        name = heading[1].decode()
        end = data.find(b"$End" + heading[1], heading.end())
        if end < 0:
            raise ValueError(f"${name} has no $End{name}")
        yield f"${name}", data[heading.end() : end]
        position = end + 1


def _curve_names(body: bytes) -> dict[int, str]:
    rows = re.findall(r'(\d+)\s+(\d+)\s+"([^"]*)"', decode(body))
    return {int(tag): name.strip() for dimension, tag, name in rows if dimension == "1"}


def _shape(element_type: int) -> tuple[str, int]:
    if element_type not in _SHAPES:
        raise unsupported(_REFUSED.get(element_type, f"elements of type {element_type}"))
    return _SHAPES[element_type]


def _counted(body: bytes, what: str) -> tuple[int, bytes]:
    """Split off the count that opens a 2.2 section, which is text in binary files too."""
    count, rest = re.split(rb"\r\n|\r|\n", body.lstrip(), maxsplit=1)
    return checked_count(int(count), what, _LIMITS[what]), rest


def _nodes_22(raw: RawMesh, numbers: _Numbers, count: int) -> None:
    for _ in range(count):
        raw.numbers += numbers.take(_INT, 1)
        raw.points.append(numbers.take(_DOUBLE, 3))


def _elements_22(raw: RawMesh, numbers: _Numbers, count: int) -> None:
    while count > 0:
        if isinstance(numbers, _Binary):
            element_type, run, tags = numbers.take(_INT, 3)
            first_tag = 1
        else:
            _, element_type, tags = numbers.take(_INT, 3)
            run, first_tag = 1, 0
        shape, size = _shape(element_type)
        for _ in range(run):
            row = numbers.take(_INT, first_tag + checked_count(tags, "tags") + size)
            physical = abs(row[first_tag]) if tags else 0
            raw.add(shape, row[-size:], [physical] if physical else [])
        count -= run


def _curve_groups(numbers: _Numbers) -> dict[int, list[int]]:
    """The physical tags of each curve. Their signs only give an orientation."""

    def listed() -> Sequence[int]:
        return numbers.take(_INT, checked_count(numbers.take(_SIZE, 1)[0], "tags"))

    points, curves, _, _ = numbers.take(_SIZE, 4)
    for _ in range(points):
        numbers.take(_INT, 1)
        numbers.take(_DOUBLE, 3)
        listed()
    groups = {}
    for _ in range(curves):
        (curve,) = numbers.take(_INT, 1)
        numbers.take(_DOUBLE, 6)
        groups[curve] = [abs(tag) for tag in listed()]
        listed()
    return groups


def _blocks_41(numbers: _Numbers, what: str) -> Iterator[tuple[int, int, int, int]]:
    """Dimension, entity, kind and length of each block. The caller takes its contents."""
    blocks, remaining, _, _ = numbers.take(_SIZE, 4)
    checked_count(remaining, what, _LIMITS[what])
    for _ in range(blocks):
        dimension, entity, kind = numbers.take(_INT, 3)
        (count,) = numbers.take(_SIZE, 1)
        remaining -= checked_count(count, what, _LIMITS[what])
        if remaining < 0:
            raise ValueError(f"it holds more {what} than it declares")
        yield dimension, entity, kind, count


def _nodes_41(raw: RawMesh, numbers: _Numbers) -> None:
    for dimension, _, parametric, count in _blocks_41(numbers, "nodes"):
        raw.numbers += numbers.take(_SIZE, count)
        width = 3 + dimension if parametric else 3
        raw.points += (numbers.take(_DOUBLE, width)[:3] for _ in range(count))


def _elements_41(raw: RawMesh, numbers: _Numbers, groups: dict[int, list[int]]) -> None:
    for _, entity, element_type, count in _blocks_41(numbers, "elements"):
        shape, size = _shape(element_type)
        for _ in range(count):
            raw.add(shape, numbers.take(_SIZE, 1 + size)[1:], groups.get(entity, ()))
