"""Meshes from users' files: Gmsh, XDMF and dolfin XML.

The formats are parsed here because meshio's readers keep one physical group of a curve, fail on
Gmsh's "save all" and on XDMF with several grids, and allocate whatever a header declares.
"""

from replicate.mesh.boundaries import tag_boundaries
from replicate.mesh.groups import boundary_group
from replicate.mesh.read import read_mesh

__all__ = ["boundary_group", "read_mesh", "tag_boundaries"]
