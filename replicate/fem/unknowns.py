"""Which dofs of a basis are unknowns, in which order, and what the others are held at."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Vector
from replicate.errors import InputError
from replicate.symbolic.tensors import Tensor


class Unknowns:
    """The free dofs, a field at a time.

    Boundary values that depend on the parameters follow as further unknowns, each with the
    equation that sets it. A vector of unknowns thus always determines the fields.
    The last of all `count` dofs may be `scalars`, of which `fixed` and `values` know nothing.
    """

    def __init__(
        self, fields: Mapping[str, Indices], count: int, fixed: Any, values: Any, scalars: int = 0
    ) -> None:
        self.count = count
        self._of_basis = count - scalars
        self.fixed = _indices(fixed, self._of_basis)
        self._values = values
        self.moving = callable(values)
        groups = {name: np.setdiff1d(dofs, self.fixed) for name, dofs in fields.items()}
        self.free = np.concatenate(list(groups.values()))
        if len(self.free) == scalars:
            raise InputError("Every dof is fixed, which leaves no unknown. Refine the mesh.")
        if self.moving:
            for name, dofs in fields.items():
                groups[f"{name}_boundary"] = np.intersect1d(dofs, self.fixed)
        self.dofs = np.concatenate(list(groups.values()))
        self.size = size = len(self.dofs)
        self.blocks = {
            name: slice(end - len(dofs), end)
            for (name, dofs), end in zip(groups.items(), _ends(groups), strict=True)
            if len(dofs)
        }
        self.offset = np.zeros(count) if self.moving else self.boundary_values(())
        self.trial = sparse.csr_matrix((np.ones(size), (self.dofs, np.arange(size))), (count, size))
        """From the unknowns to all dofs, but for the `offset`."""
        self.test = self.trial @ sparse.diags(1.0 * (np.arange(size) < len(self.free)))

    def whole(self, u: Vector) -> Vector:
        """All dofs."""
        values = self.offset.copy()
        values[self.dofs] = u
        return values

    def boundary_values(self, point: Sequence[float]) -> Vector:
        """All dofs, of which the free ones are zero."""
        given = np.asarray(self._values(*point) if self.moving else self._values)
        count = self._of_basis
        shapes = (), (count,), self.fixed.shape
        is_traced = any(isinstance(x, Tensor) for x in point)
        if given.shape not in shapes or not (is_traced or given.dtype.kind in "biuf"):
            raise InputError(
                f"`values` must give one real number, or one for each of the {count} dofs, or "
                f"one for each of the {len(self.fixed)} fixed dofs."
            )
        values = np.zeros(self.count, dtype=object if is_traced else float)
        values[self.fixed] = given[self.fixed] if given.shape == (count,) else given
        return values


def _ends(groups: Mapping[str, Indices]) -> list[int]:
    return [int(end) for end in np.cumsum([len(dofs) for dofs in groups.values()])]


def _indices(fixed: Any, count: int) -> Indices:
    """From numbers, masks and the results of `get_dofs`, or lists or dicts of them."""
    if isinstance(fixed, Mapping | list | tuple):
        items = fixed.values() if isinstance(fixed, Mapping) else fixed
        return np.concatenate([np.zeros(0, int), *(_indices(item, count) for item in items)])
    dofs = np.ravel(fixed.flatten() if hasattr(fixed, "flatten") else fixed)
    if dofs.dtype == bool and len(dofs) == count:
        return np.flatnonzero(dofs)
    if dofs.size and not (dofs.dtype.kind in "iu" and dofs.min() >= 0 and dofs.max() < count):
        raise InputError(
            f"`fixed` must hold numbers of dofs from 0 to {count - 1}, as `basis.get_dofs()` does."
        )
    return dofs.astype(int)
