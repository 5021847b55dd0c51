"""Meshes for tests, made without a mesh generator, a writer of Gmsh files, and one solve."""

from functools import cache, partial
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay

from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.units import full_system
from replicate.mesh.triangles import Mesh

FLOWS = Path(__file__).parent / "mesh" / "flows"
LENGTH, HEIGHT = 2.2, 0.41
CENTRE, RADIUS = np.array([0.2, 0.2]), 0.05
SEGMENTS, GRADING, COARSEST = 96, 0.2, 0.034


@cache
def cylinder_mesh(coarsening=1):
    """Schäfer and Turek's domain, with groups inlet, outlet, wall and cylinder."""
    fixed = np.vstack([_ring(RADIUS, round(SEGMENTS / coarsening)), _channel_outline(coarsening)])
    points = np.vstack([fixed, _interior(coarsening)])
    for _ in range(30):
        points[len(fixed) :] = _relaxed(_triangulated(points))[len(fixed) :]
    mesh = _triangulated(points.round(12))
    edges = mesh.boundary_edges
    x, y = mesh.points[edges].mean(axis=1).T
    groups = {"inlet": x == 0, "outlet": x == LENGTH, "wall": (y == 0) | (y == HEIGHT)}
    groups["cylinder"] = ~np.any(list(groups.values()), axis=0)
    return mesh.with_boundaries({name: edges[on] for name, on in groups.items()}).canonical()


def solved(problem, mu):
    solve = newton(full_system(problem), mu, problem.guess(mu), NewtonSettings())
    assert solve.converged
    return solve


def quadrilaterals(xs, ys):
    """A grid without groups, as a `Mesh` with four corners to a cell, for `write_gmsh`."""
    points = np.stack(np.meshgrid(xs, ys, indexing="ij"), axis=-1).reshape(-1, 2).astype(float)
    first = np.arange(len(points)).reshape(len(xs), -1)[:-1, :-1].reshape(-1, 1)
    return Mesh(points, first + np.array([0, len(ys), len(ys) + 1, 1]))


def with_lines(mesh, **segments):
    """The mesh with a group for each list of segments: the sides of cells that lie on them."""
    cells = mesh.triangles
    sides = np.unique(np.sort(np.stack([cells, np.roll(cells, 1, 1)], 2).reshape(-1, 2)), axis=0)
    ends = mesh.points[sides]

    def on(a, b):
        detour = np.linalg.norm(ends - a, axis=2) + np.linalg.norm(ends - b, axis=2)
        return np.isclose(detour, np.linalg.norm(np.subtract(a, b)), rtol=1e-12).all(axis=1)

    groups = {n: sides[np.any([on(*s) for s in parts], axis=0)] for n, parts in segments.items()}
    return mesh.with_boundaries({**mesh.boundaries, **groups})


def turned(mesh, degrees):
    """The mesh turned about the origin, and the matrix that turns rows of vectors with it."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cos, sin], [-sin, cos]])
    return Mesh(mesh.points @ turn, mesh.triangles, mesh.boundaries), turn


def write_gmsh(mesh, path):
    """Write MSH 2.2 text. The boundary groups get their names, and tags 1, 2, ... in order."""
    groups = list(enumerate(mesh.boundaries.items(), start=1))
    elements = [f"1 2 {tag} {tag} {a} {b}" for tag, (_, pairs) in groups for a, b in pairs + 1]
    elements += [f"{len(c) - 1} 2 1 1 {' '.join(map(str, c))}" for c in mesh.triangles + 1]
    sections = {
        "PhysicalNames": [f'1 {tag} "{name}"' for tag, (name, _) in groups] + ['2 1 "fluid"'],
        "Nodes": [f"{n} {x!r} {y!r} 0" for n, (x, y) in enumerate(mesh.points.tolist(), start=1)],
        "Elements": [f"{n} {element}" for n, element in enumerate(elements, start=1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path


def _radius(points):
    return np.linalg.norm(points - CENTRE, axis=-1)


def _size(radius, coarsening=1):
    return coarsening * np.minimum(
        2 * np.pi * RADIUS / SEGMENTS + GRADING * (radius - RADIUS), COARSEST
    )


def _ring(radius, count, turn=0.0):
    angles = 2 * np.pi * (np.arange(count) + turn) / count
    return CENTRE + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def _channel_outline(coarsening):
    corners = np.array([[0, 0], [LENGTH, 0], [LENGTH, HEIGHT], [0, HEIGHT], [0, 0]])
    counts = np.rint(np.abs(np.diff(corners, axis=0)).sum(axis=1) / (coarsening * COARSEST)).astype(
        int
    )
    sides = zip(corners, corners[1:], counts, strict=False)
    return np.vstack([np.linspace(a, b, count, endpoint=False) for a, b, count in sides])


def _interior(coarsening):
    """Rings that coarsen away from the cylinder, then a triangular lattice."""
    size, coarsest = partial(_size, coarsening=coarsening), coarsening * COARSEST
    rings, radius, pitch = [], RADIUS, np.sqrt(3) / 2
    while (larger := radius + pitch * size(radius + size(radius) / 2)) < CENTRE[1] - coarsest / 2:
        radius = larger
        rings.append(_ring(radius, round(2 * np.pi * radius / size(radius)), len(rings) / 2 + 0.4))
    columns, rows = round(LENGTH / coarsest), round(HEIGHT / coarsest / pitch)
    lattice = np.array(
        [
            (LENGTH * i / columns, HEIGHT * j / rows)
            for j in range(1, rows)
            for i in np.arange(1 - j % 2 / 2, columns - 0.25)
        ]
    )
    return np.vstack([*rings, lattice[_radius(lattice) > radius + 0.6 * size(radius)]])


def _triangulated(points):
    triangles = Delaunay(points).simplices.astype(np.int64)
    return Mesh(points, triangles[_radius(points[triangles].mean(axis=1)) > RADIUS])


def _relaxed(mesh):
    """Each point moved to the centre of its triangles, weighted by area over wanted area."""
    centres = mesh.points[mesh.triangles].mean(axis=1)
    weights = np.abs(mesh.areas) / _size(_radius(centres)) ** 2

    def gathered(values):
        return np.bincount(mesh.triangles.ravel(), np.repeat(values, 3))

    return np.column_stack([gathered(weights * x) / gathered(weights) for x in centres.T])
