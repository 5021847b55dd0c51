"""From a path to a checked mesh, whatever the format."""

import re
from pathlib import Path

from replicate.errors import InputError
from replicate.mesh.clean import clean
from replicate.mesh.dolfin_xml import read_dolfin
from replicate.mesh.gmsh import read_gmsh
from replicate.mesh.raw import RawMesh
from replicate.mesh.source import blame, contents
from replicate.mesh.triangles import Mesh
from replicate.mesh.xdmf import read_xdmf


def read_mesh(path: str | Path) -> Mesh:
    """The mesh in a Gmsh, XDMF or dolfin XML file, in canonical form.

    Each group of boundary edges stands under its tag, and also under its name if it has one.
    """
    path = Path(path)
    with blame(path):
        return clean(_parse(path))


def _parse(path: Path) -> RawMesh:
    data = contents(path)
    if re.search(rb"\$MeshFormat|<Xdmf|<dolfin", data[:65536]) is None:
        raise InputError(
            "this is not a mesh in a known format. "
            "Save it as Gmsh 2.2 or 4.1 (.msh), XDMF (.xdmf) or dolfin XML (.xml)."
        )
    if not data.startswith(b"<"):
        return read_gmsh(data)
    return read_xdmf(data, path) if b"<Xdmf" in data else read_dolfin(data, path)
