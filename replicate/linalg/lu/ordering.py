"""Orders of elimination that keep the factors of a sparse matrix sparse."""

from __future__ import annotations

import ctypes
import os
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from replicate.arrays import Indices, Sparse
from replicate.linalg.lu.factors import DIAGONAL_PIVOTS

DISSECTED_FROM = 100_000
"""With so many entries, nested dissection needs less work than minimum degree: a third in 3D."""
STRONG = 0.2
"""An unknown depends strongly on those whose entries reach this share of its row's largest."""
DENSE = 10
"""An unknown is dense if it has more neighbours than this times the root of the number of unknowns.
That is the rule of Amestoy, Davis and Duff's approximate minimum degree."""
AFTER_DENSE = 32
"""So many unknowns are eliminated after the dense ones. They add nothing to the last front."""


def elimination_order(matrix: Sparse) -> Indices:
    """A fill-reducing order in which a saddle-point matrix needs no pivoting.

    An unknown with a zero diagonal waits until half of those that it strongly depends on are
    eliminated, by which time its pivot has filled in. This costs a few percent of fill, whereas
    pivoting would destroy the order.
    """
    # `abs` sorts entries in place, which would change the round-off of the caller's products.
    weights = abs(sparse.csr_matrix(matrix, copy=True))
    # A stored zero causes fill like any other entry, and a sum of the values would drop it.
    stored = weights.copy()
    stored.data[:] = 1.0
    rank = _ranks_with_dense_late((stored + stored.T).sign())
    turn = rank.astype(float)
    for row in np.flatnonzero(weights.diagonal() == 0):
        entries = slice(*weights.indptr[row : row + 2])
        strength = weights.data[entries]
        if strength.size:
            partners = np.sort(rank[weights.indices[entries][strength >= STRONG * strength.max()]])
            turn[row] = max(rank[row], partners[len(partners) // 2]) + 0.5
    return np.argsort(turn, kind="stable")


def _ranks_with_dense_late(graph: Sparse) -> Indices:
    """Eliminating an unknown that is coupled to all others would make the rest dense.

    So such unknowns come late, but not last. Without them the matrix may well be singular, as that
    of Neumann's problem is without the multiplier of its mean. Its first pivot to vanish is then
    among the last few, and by that time the dense unknowns have filled it in.
    """
    size = graph.shape[0]
    is_dense = np.diff(graph.indptr) > DENSE * np.sqrt(size)
    if is_dense.all() or not is_dense.any():
        return _ranks(graph)
    others = np.flatnonzero(~is_dense)
    order = others[np.argsort(_ranks(graph[others][:, others]))]
    early, late = np.split(order, [max(0, len(order) - AFTER_DENSE)])
    return np.argsort(np.concatenate([early, np.flatnonzero(is_dense), late]))


def _ranks(graph: Sparse) -> Indices:
    """Each unknown's place in the order. METIS has no wheel for some systems."""
    if graph.nnz >= DISSECTED_FROM:
        with suppress(ImportError):
            return _nested_dissection(graph)
    return _minimum_degree(graph)


def _nested_dissection(graph: Sparse) -> Indices:
    _bind_to_own_metis()
    import pymetis

    edges = (graph - sparse.diags(graph.diagonal())).tocsr()
    edges.eliminate_zeros()
    if not edges.nnz:
        return np.arange(graph.shape[0])
    _, ranks = pymetis.nested_dissection(pymetis.CSRAdjacency(edges.indptr, edges.indices))
    return np.asarray(ranks, dtype=np.intp)


def _bind_to_own_metis() -> None:
    """Load PyMetis's library so that it calls its own METIS, if the process has another.

    FEniCS makes its METIS visible to all libraries. That has shorter integers, and would crash.
    """
    spec = find_spec("pymetis")
    if not (spec and spec.origin and hasattr(os, "RTLD_DEEPBIND")):
        return
    if hasattr(ctypes.CDLL(None), "METIS_NodeND"):
        for library in Path(spec.origin).parent.glob("*.so"):
            ctypes.CDLL(str(library), os.RTLD_NOW | os.RTLD_DEEPBIND)


def _minimum_degree(graph: Sparse) -> Indices:
    size = graph.shape[0]
    dominant = (graph + 2.0 * size * sparse.identity(size)).tocsc()
    # SciPy gives this order only with factors, so ask for nearly empty ones.
    return np.asarray(spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", **DIAGONAL_PIVOTS).perm_c)
