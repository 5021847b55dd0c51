"""Gmsh's MSH 2.2 and 4.1, text and binary."""

import io
import re
import struct
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import Any

from replicate.errors import InputError
from replicate.mesh.raw import SOLIDS, RawMesh, unsupported
from replicate.mesh.source import MAX_CELLS, MAX_ENTRIES, as_text, declared_count

_ORDERS: dict[tuple[str, Callable[[int], int]], tuple[int, ...]] = {
    ("line", lambda n: n + 1): (1, 8, 26, 27, 28, 62, 63, 64, 65, 66),
    ("triangle", lambda n: (n + 1) * (n + 2) // 2): (2, 9, 21, 23, 25, 42, 43, 44, 45, 46),
    ("triangle", lambda n: 3 * n): (2, 9, 20, 22, 24, 52, 53, 54, 55, 56),
    ("quadrilateral", lambda n: (n + 1) ** 2): (3, 10, 36, 37, 38, 47, 48, 49, 50, 51),
    ("quadrilateral", lambda n: 4 * n): (3, 16, 39, 40, 41, 57, 58, 59, 60, 61),
}
"""Each family of elements, by its shape and its nodes at order n: its types of orders 1 to 10."""
_SHAPES = {15: ("point", 1)} | {
    element_type: (shape, nodes(order))
    for (shape, nodes), types in _ORDERS.items()
    for order, element_type in enumerate(types, start=1)
}
_SOLID_TYPES = (4, 5, 6, 7, 11, 12, 13, 14, 17, 18, 19, 29, 30, 31, 92, 93)
_LIMITS = {"nodes": MAX_ENTRIES, "elements": MAX_CELLS}
_HEADING = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\r|\n)")
_INT = "i"
_SIZE = "Q"
_DOUBLE = "d"


class _Text:
    """The numbers of a text section, taken in turn."""

    def __init__(self, body: bytes) -> None:
        self._words = chain.from_iterable(map(bytes.split, io.BytesIO(body)))

    def take(self, kind: str, count: int) -> Sequence[Any]:
        words = list(islice(self._words, count))
        try:
            values = list(map(float if kind == _DOUBLE else int, words))
        except ValueError:
            raise _no_number(words, kind) from None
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
_Groups = dict[tuple[int, int], list[int]]


def read_gmsh(data: bytes) -> RawMesh:
    """Nodes, cells and physical groups of an MSH file."""
    sections = _sections(data)
    version, numbers = _format(sections)
    raw = RawMesh(names=_names(sections.get("$PhysicalNames", b"")))
    if version == 4.1:
        nodes = numbers(sections["$Nodes"])
        elements = numbers(sections["$Elements"])
        groups = _groups(numbers(sections["$Entities"])) if "$Entities" in sections else {}
        _elements_41(raw, elements, groups)
        _nodes_41(raw, nodes)
    else:
        node_count, node_body = _counted(sections["$Nodes"], "nodes")
        element_count, element_body = _counted(sections["$Elements"], "elements")
        nodes = numbers(node_body)
        elements = numbers(element_body)
        _nodes_22(raw, nodes, node_count)
        _elements_22(raw, elements, element_count)
    if not (nodes.exhausted() and elements.exhausted()):
        raise ValueError("a section holds more than it declares")
    if not raw.cells:
        raise InputError(
            "the file has no triangles or quadrilaterals. Gmsh saves only physical groups: "
            "add a Physical Surface, and mesh in 2D."
        )
    curves = [name for (dimension, _), name in raw.names.items() if dimension == 1]
    if raw.names and not (raw.lines or raw.regions):
        raw.remarks.append(
            f"The file names the groups {', '.join(raw.names.values())}, but no element is in "
            'them: Gmsh\'s "save all" drops them from a 2.2 file. Save it as 4.1, or without '
            "Mesh.SaveAll, to use them."
        )
    elif curves and not raw.lines:
        raw.remarks.append(f"The file names the curves {', '.join(curves)}, but has no lines.")
    if "$Periodic" in sections:
        raw.remarks.append("The mesh's periodic links are not used.")
    return raw


def _sections(data: bytes) -> dict[str, bytes]:
    sections = {}
    position = 0
    while heading := _HEADING.search(data, position):
        name = heading[1].decode()
        end = data.find(b"$End" + heading[1], heading.end())
        if end < 0:
            raise ValueError(f"${name} has no $End{name}")
        if name in ("Nodes", "Elements") and f"${name}" in sections:
            raise InputError(f"the file has ${name} twice. Save one mesh to a file.")
        sections[f"${name}"] = data[heading.end() : end]
        position = end + 1
    return sections


def _format(sections: dict[str, bytes]) -> tuple[float, type[_Numbers]]:
    """The version, which some writers give as 2.200000, and how the numbers are stored."""
    written, binary, size = as_text(sections["$MeshFormat"]).split()[:3]
    version = round(float(written), 5)
    if version not in (2.0, 2.1, 2.2, 4.1):
        raise InputError(f"MSH version {version} is not read. Save it as 4.1 or 2.2.")
    if (binary != "0" and size != "8") or "$ParametricNodes" in sections:
        raise InputError("32-bit binary and parametric MSH 2 are not read. Save it as 4.1 text.")
    if "$PartitionedEntities" in sections:
        raise InputError("the mesh is partitioned. Save it without partitions.")
    return version, _Text if binary == "0" else _Binary


def _no_number(words: list[bytes], kind: str) -> Exception:
    text = as_text(b" ".join(words))[:60]
    if re.search(r"\d,\d", text):
        return InputError(f"{text!r} has a decimal comma. Save the mesh with decimal points.")
    return ValueError(f"{text!r} stands in place of {'numbers' if kind == _DOUBLE else 'integers'}")


def _names(body: bytes) -> dict[tuple[int, int], str]:
    rows = re.findall(r'\b(\d)\s+(\d+)\s+"([^"]*)"', as_text(body))
    return {(int(dimension), int(tag)): name.strip() for dimension, tag, name in rows}


def _shape(element_type: int) -> tuple[str, int]:
    if element_type not in _SHAPES:
        other = f"elements of type {element_type}"
        raise unsupported(SOLIDS if element_type in _SOLID_TYPES else other)
    return _SHAPES[element_type]


def _counted(body: bytes, what: str) -> tuple[int, bytes]:
    """Split off the count that opens a 2.2 section, which is text in binary files too."""
    count, rest = re.split(rb"\r\n|\r|\n", body.lstrip(), maxsplit=1)
    return declared_count(int(count), what, _LIMITS[what]), rest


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
            run = 1
            first_tag = 0
        shape, size = _shape(element_type)
        if not 0 <= run <= count:
            raise ValueError("it holds more elements than it declares")
        for _ in range(run):
            row = numbers.take(_INT, first_tag + declared_count(tags, "tags") + size)
            physical = abs(row[first_tag]) if tags else 0
            raw.add(shape, row[-size:], [physical] if physical else [])
        count -= run


def _groups(numbers: _Numbers) -> _Groups:
    """The physical tags of each point, curve and surface. Their signs only give an orientation."""

    def listed() -> Sequence[int]:
        return numbers.take(_INT, declared_count(numbers.take(_SIZE, 1)[0], "tags"))

    groups = {}
    for dimension, count in enumerate(numbers.take(_SIZE, 4)[:3]):
        for _ in range(count):
            (entity,) = numbers.take(_INT, 1)
            numbers.take(_DOUBLE, 6 if dimension else 3)
            groups[dimension, entity] = sorted({abs(tag) for tag in listed()})
            if dimension:
                listed()
    return groups


def _blocks_41(numbers: _Numbers, what: str) -> Iterator[tuple[int, int, int, int]]:
    """Dimension, entity, kind and length of each block. The caller takes its contents."""
    blocks, remaining, _, _ = numbers.take(_SIZE, 4)
    declared_count(remaining, what, _LIMITS[what])
    for _ in range(blocks):
        dimension, entity, kind = numbers.take(_INT, 3)
        (count,) = numbers.take(_SIZE, 1)
        remaining -= declared_count(count, what, _LIMITS[what])
        if remaining < 0:
            raise ValueError(f"it holds more {what} than it declares")
        yield dimension, entity, kind, count


def _nodes_41(raw: RawMesh, numbers: _Numbers) -> None:
    for dimension, _, parametric, count in _blocks_41(numbers, "nodes"):
        raw.numbers += numbers.take(_SIZE, count)
        if dimension not in range(4):
            raise ValueError(f"it has nodes of dimension {dimension}")
        width = 3 + dimension if parametric else 3
        raw.points += (numbers.take(_DOUBLE, width)[:3] for _ in range(count))


def _elements_41(raw: RawMesh, numbers: _Numbers, groups: _Groups) -> None:
    members = 0
    for dimension, entity, element_type, count in _blocks_41(numbers, "elements"):
        shape, size = _shape(element_type)
        tags = groups.get((dimension, entity), ())
        members = declared_count(members + count * len(tags), "members of groups")
        for _ in range(count):
            raw.add(shape, numbers.take(_SIZE, 1 + size)[1:], tags)
