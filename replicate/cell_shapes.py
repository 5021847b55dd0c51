"""The reference cells, with their nodes in VTK's order. Fields, exports and pictures share them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from replicate.arrays import Indices, Matrix


def digit_lists(words: str) -> list[list[int]]:
    """The tables below write each list of small numbers as a word: "01 12" is [[0, 1], [1, 2]]."""
    return [[int(digit) for digit in word] for word in words.split()]


@dataclass(frozen=True)
class Shape:
    """A type of cell, under meshio's name."""

    name: str
    outline: str
    """The coordinates of each corner."""
    middles: str = ""
    """For each further node, the corners in whose middle it lies."""
    faces: str = ""
    """Of a solid: the corners of each face, in their order around it."""

    @property
    def corners(self) -> Indices:
        """Their coordinates, a corner to a row."""
        return np.array(digit_lists(self.outline))

    @property
    def dimension(self) -> int:
        return len(self.corners[0])

    @property
    def spans(self) -> list[list[int]]:
        """For each node, the corners in whose middle it lies. The corners themselves come first."""
        return [[k] for k in range(len(self.corners))] + digit_lists(self.middles)

    @property
    def nodes(self) -> Matrix:
        """Their coordinates, a node to a row."""
        corners = self.corners
        return np.array([corners[span].mean(axis=0) for span in self.spans])

    def with_nodes(self, middles: str) -> Shape:
        """The same cell with these nodes beside its corners."""
        name = self.name.rstrip("0123456789")
        count = len(self.corners) + len(middles.split())
        return Shape(f"{name}{count}" if middles else name, self.outline, middles, self.faces)


LINE = Shape("line", "0 1")
TRIANGLE = Shape("triangle", "00 10 01")
QUAD = Shape("quad", "00 10 11 01")
TETRA = Shape("tetra", "000 100 010 001", faces="012 013 023 123")
WEDGE = Shape("wedge", "000 100 010 001 101 011", faces="012 345 0143 1254 0253")
HEXAHEDRON = Shape(
    "hexahedron", "000 100 110 010 001 101 111 011", faces="0123 4567 0154 1265 2376 0374"
)

_EDGES = "01 12 23 30 45 56 67 74 04 15 26 37"
QUADRATIC = {
    LINE: LINE.with_nodes("01"),
    TRIANGLE: TRIANGLE.with_nodes("01 12 20"),
    QUAD: QUAD.with_nodes("01 12 23 30 0123"),
    TETRA: TETRA.with_nodes("01 12 20 03 13 23"),
    WEDGE: WEDGE,
    HEXAHEDRON: HEXAHEDRON.with_nodes(f"{_EDGES} 0374 1265 0154 3267 0123 4567 01234567"),
}
"""For each linear cell, the one that holds a quadratic field. A wedge stays linear."""

_SERENDIPITY = QUAD.with_nodes("01 12 23 30"), HEXAHEDRON.with_nodes(_EDGES)
_FILLING = *QUADRATIC, *QUADRATIC.values(), *_SERENDIPITY
SHAPES: dict[tuple[int, ...], Shape] = {
    **{(shape.dimension, len(shape.spans)): shape for shape in _FILLING},
    (2, 2): LINE,
    (3, 2): LINE,
    (3, 3): TRIANGLE,
}
"""By the dimension of space and the number of nodes in a cell."""
