"""From a path to a checked mesh, whatever the format."""

import re
from pathlib import Path

from replicate.errors import InputError
from replicate.mesh.clean import clean
from replicate.mesh.dolfin_xml import read_dolfin
from replicate.mesh.gmsh import read_gmsh
from replicate.mesh.raw import RawMesh
from replicate.mesh.source import blame, unpacked
from replicate.mesh.triangles import Mesh
from replicate.mesh.xdmf import read_xdmf


def read_mesh(path: str | Path, facets: str | Path | None = None) -> Mesh:
    """The mesh in a Gmsh, XDMF or dolfin XML file, in canonical form.

    Each group of edges stands under its tag, and also under its name if it has one. `facets` is
    the file with the tags, if that is not found by its name.
    """
    path = Path(path)
    with blame(path):
        return clean(_parse(path, None if facets is None else Path(facets)))


def _parse(path: Path, facets: Path | None) -> RawMesh:
    data = unpacked(path)
    kind = _format(data)
    if facets:
        if kind == "Gmsh":
            raise InputError("a Gmsh file holds its own boundary tags. Leave out --facets.")
        with blame(facets):
            if _format(unpacked(facets)) != kind:
                raise InputError(f"the facet file must be {kind}, as the mesh is.")
    if kind == "Gmsh":
        return read_gmsh(data)
    return (read_xdmf if kind == "XDMF" else read_dolfin)(data, path, facets)


def _format(data: bytes) -> str:
    if data.startswith(b"$NOD"):
        raise InputError("MSH version 1 is not read. Save it as 4.1 or 2.2.")
    if data.startswith(b"\x89HDF"):
        raise InputError("HDF5 alone is not a known format of meshes. Give its .xdmf file.")
    if re.search(rb"\$MeshFormat|<Xdmf|<dolfin", data[:65536]) is None:
        raise InputError(
            "this is not a mesh in a known format. "
            "Save it as Gmsh 2.2 or 4.1 (.msh), XDMF (.xdmf) or dolfin XML (.xml)."
        )
    if not data.startswith(b"<"):
        return "Gmsh"
    return "XDMF" if b"<Xdmf" in data else "dolfin XML"
