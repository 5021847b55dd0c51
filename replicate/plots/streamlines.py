"""Streamlines as the contours of a stream function, on a domain of any shape."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from replicate.arrays import Matrix, Vector
from replicate.plots.cells import Pieces

WALL = 1e8
"""The weight of a wall's edges in the fit, beside 1 inside: no streamline may enter a wall."""
OPENING = 1e4
"""That of the other boundary edges."""
MISFIT = 0.1
"""A field has a stream function if that gives the fluxes through the edges to this share."""
LEAK = 0.02
"""The share of the stream function's range that may flow out of a closed boundary."""
FAINT = 1e-4
"""An eddy with a smaller share of the stream function's range may be the mesh's error."""
WAKE = 1e-3
"""The same for an eddy behind an obstacle, as a share of the through flow around it."""
THROUGH = (np.arange(8) + 0.5) / 8
"""The shares of the through flow that pass on one side of each of its streamlines."""
EDDY = np.array([0.02, 0.15, 0.4, 0.65, 0.9])
"""The streamlines of the strongest eddy of each sense, as shares of its flux."""


def stream_functions(pieces: Pieces, velocities: Matrix) -> Matrix | None:
    """For each velocity, the ψ whose differences best match the fluxes through the edges.

    None if there is none: the field has a divergence, or a hole in the domain is a source.
    """
    edges, count = pieces.edges
    size = len(pieces.points)
    along = np.diff(pieces.points[edges], axis=1)[:, 0]
    mean = velocities[:, edges].mean(axis=2)
    fluxes = (mean[..., 0] * along[:, 1] - mean[..., 1] * along[:, 0]).T
    if not (np.isfinite(fluxes).all() and fluxes.any()):
        return None
    is_wall = np.abs(fluxes).max(axis=1) <= np.abs(fluxes).max() / WALL
    weights = sparse.diags(np.where(count > 1, 1.0, np.where(is_wall, WALL, OPENING)))
    entries = np.tile([-1.0, 1.0], len(edges)), edges.ravel(), np.arange(0, edges.size + 1, 2)
    difference = sparse.csr_matrix(entries, (len(edges), size))
    laplacian = difference.T @ weights @ difference
    # Each part of the domain has ψ = 0 at a point of its boundary.
    rim = np.unique(pieces.rim)
    _, first = np.unique(connected_components(laplacian)[1][rim], return_index=True)
    pins = sparse.diags(WALL * np.isin(np.arange(size), rim[first]))
    streams = splu((laplacian + pins).tocsc()).solve(difference.T @ (weights @ fluxes))
    misfit = difference @ streams - fluxes
    leak = np.abs(misfit[count == 1]).sum(axis=0).max()
    if np.linalg.norm(misfit) > MISFIT * np.linalg.norm(fluxes) or leak > LEAK * np.ptp(streams):
        return None
    return np.asarray(streams.T)


def stream_levels(pieces: Pieces, streams: Matrix, speeds: Matrix) -> Vector:
    """The same for all solutions: even steps through the flow, and finer ones in the eddies."""
    rim = streams[:, pieces.rim]
    faint = FAINT * np.ptp(streams)
    low = rim.min()
    high = rim.max()
    spans = (
        (low, high, THROUGH),
        (low, streams.min(), EDDY),
        (high, streams.max(), EDDY),
    )
    levels = [a + (b - a) * share for a, b, shares in spans for share in shares]
    wakes = [
        (strength, level)
        for stream, speed in zip(streams, speeds, strict=True)
        for strength, level in _eddies(pieces, stream, speed)
        if low < level < high and abs(strength) > WAKE * (high - low)
    ]
    if wakes:
        levels += [level for _, level in {min(wakes), max(wakes)}]
    return np.unique([x for x in levels if min(abs(x - low), abs(x - high)) > faint])


def _eddies(pieces: Pieces, stream: Vector, speed: Vector) -> Iterator[tuple[float, float]]:
    """For each inner extremum, its flux from the nearest boundary, and the level half way there."""
    edges, _ = pieces.edges
    rim = np.unique(pieces.rim)
    rising = np.where(np.diff(stream[edges]) > 0, edges, edges[:, ::-1])
    centres = np.setdiff1d(np.setxor1d(*rising.T), rim)
    distance, nearest = KDTree(pieces.points[rim]).query(pieces.points[centres])
    inner = stream[centres]
    outer = stream[rim[nearest]]
    # In the eye of an eddy the fluid rests. Where it does not, the extremum is the fit's own.
    calm = speed[centres] * distance < np.abs(inner - outer) / 2
    return zip((inner - outer)[calm], (inner + outer)[calm] / 2, strict=True)
