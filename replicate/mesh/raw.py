"""What every reader returns: a mesh in the file's own numbering, not yet checked."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from replicate.errors import InputError


@dataclass
class RawMesh:
    """Nodes with their numbers, triangles and tagged lines in those numbers, and tags' names."""

    numbers: list[int] = field(default_factory=list)
    points: list[Sequence[float]] = field(default_factory=list)
    triangles: list[Sequence[int]] = field(default_factory=list)
    lines: defaultdict[int, list[Sequence[int]]] = field(default_factory=lambda: defaultdict(list))
    names: dict[int, str] = field(default_factory=dict)

    def add(self, shape: str, nodes: Sequence[int], tags: Sequence[int] = ()) -> None:
        """Keep the corners of a triangle or of a tagged line. Points are of no use."""
        if shape == "triangle":
            self.triangles.append(nodes[:3])
        elif shape == "line":
            for tag in tags:
                self.lines[tag].append(nodes[:2])


def unsupported(cells: str) -> InputError:
    """The error for cells that are neither triangles, lines nor points."""
    return InputError(
        f"the mesh has {cells}. Mesh a 2D domain with triangles only (in Gmsh: -2, no Recombine)."
    )


QUADRILATERALS = "quadrilaterals"
SOLIDS = "3D cells"
