"""What every reader returns: a mesh in the file's own numbering, not yet checked."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from replicate.errors import InputError

CORNERS = {"point": 1, "line": 2, "triangle": 3, "quadrilateral": 4}
SOLIDS = "3D cells"


@dataclass
class RawMesh:
    """Nodes with their numbers, cells and tagged lines in those numbers, and what tags them."""

    numbers: list[int] = field(default_factory=list)
    points: list[Sequence[float]] = field(default_factory=list)
    cells: list[Sequence[int]] = field(default_factory=list)
    """Four corners each, in turn. A triangle repeats its last one."""
    lines: defaultdict[int, list[Sequence[int]]] = field(default_factory=lambda: defaultdict(list))
    regions: defaultdict[int, list[int]] = field(default_factory=lambda: defaultdict(list))
    """The positions in `cells` that carry each tag."""
    point_tags: set[int] = field(default_factory=set)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    """By dimension and tag."""
    high_order: bool = False
    remarks: list[str] = field(default_factory=list)

    def add(self, shape: str, nodes: Sequence[int], tags: Sequence[int] = ()) -> None:
        """Keep an element's corners, which every format lists first, and its tags."""
        corners = CORNERS[shape]
        if shape == "point":
            self.point_tags.update(tags)
        elif shape == "line":
            for tag in tags:
                self.lines[tag].append(nodes[:2])
        else:
            for tag in tags:
                self.regions[tag].append(len(self.cells))
            self.cells.append((*nodes[:3], nodes[corners - 1]))
            self.high_order |= len(nodes) > corners

    def label(self, dimension: int, tag: int) -> str:
        """A group as messages show it: "4 = fluid"."""
        name = self.names.get((dimension, tag))
        return f"{tag} = {name}" if name else str(tag)


def unsupported(cells: str) -> InputError:
    """The error for cells that do not belong in a mesh of a plane domain."""
    return InputError(
        f"the mesh has {cells}. Mesh a 2D domain with triangles or quadrilaterals (in Gmsh: -2)."
    )
