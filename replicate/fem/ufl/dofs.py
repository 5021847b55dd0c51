"""The unknowns among the dofs of a space, and the matrices of its inner products."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse, Vector
from replicate.errors import InputError
from replicate.fem.ufl.layout import DofList, layout_of
from replicate.fem.ufl.space import Space, sobolev_forms


class Dofs:
    """The unknowns are the `free` dofs, a field at a time. `fixed` has the values of the others."""

    def __init__(self, space: Space, fixed: Mapping[int, float]) -> None:
        self._space = space
        count = len(space.fields)
        names = ["u"] if count == 1 else [f"u{k}" for k in range(count)]
        self.fields = dict(zip(names, space.fields, strict=True))
        self.field_of = np.zeros(len(space.values()), dtype=int)
        """For each dof, the number of its field."""
        for number, field in enumerate(space.fields):
            self.field_of[field.dofs] = number
        self.layout = layout_of(space, self.fields)
        if isinstance(self.layout, DofList):
            order = self.layout.order[np.argsort(self.field_of[self.layout.order], kind="stable")]
        else:
            order = np.concatenate([field.dofs for field in space.fields])

        self._values = space.values()
        self.fix(fixed)
        self.free: Indices = order[~np.isin(order, list(fixed))]
        if not len(self.free):
            raise InputError("Every dof is fixed, which leaves no unknown. Refine the mesh.")
        starts = np.searchsorted(self.field_of[self.free], range(count + 1)).tolist()
        self.blocks = {
            name: slice(start, end)
            for name, start, end in zip(names, starts[:-1], starts[1:], strict=True)
            if start < end
        }

    def fix(self, fixed: Mapping[int, float]) -> None:
        """Give the fixed dofs new values."""
        self._values[list(fixed)] = list(fixed.values())

    def holds(self, fixed: Mapping[int, float]) -> bool:
        """Whether the fixed dofs have these values."""
        return np.array_equal(self._values[list(fixed)], list(fixed.values()))

    def guess(self) -> Vector:
        """The unknowns of the user's function, as it was given."""
        return np.asarray(self._values[self.free])

    def whole(self, u: Vector) -> Vector:
        """All dofs, with the boundary values."""
        values = self._values.copy()
        values[self.free] = u
        return values

    def product(self, given: Any, multipliers: Sequence[int]) -> Sparse:
        """On all dofs, the matrix of the user's form, or else of H1 with L2 for the multipliers."""
        if given is not None:
            return self._matrix(given)
        l2, h1 = sobolev_forms(self._space)
        if not multipliers:
            return self._matrix(h1)
        others = [k for k in range(len(self.fields)) if k not in multipliers]
        return self._only(others, self._matrix(h1)) + self._only(multipliers, self._matrix(l2))

    def mass(self, given: Any, evolving: Sequence[int]) -> Sparse:
        """On all dofs, the matrix of the user's form, or else of L2 for the fields that evolve."""
        if given is not None:
            return self._matrix(given)
        l2, _ = sobolev_forms(self._space)
        return self._only(evolving, self._matrix(l2))

    def restricted(self, matrix: Sparse) -> Sparse:
        """The rows and columns of the unknowns."""
        return matrix[self.free][:, self.free].sorted_indices()

    def mixes(self, matrix: Sparse) -> bool:
        """Whether a matrix on all dofs has an entry between two fields."""
        rows, columns = matrix.nonzero()
        return bool((self.field_of[rows] != self.field_of[columns]).any())

    def _matrix(self, form: Any) -> Sparse:
        if not (hasattr(form, "arguments") and len(form.arguments()) == 2):
            raise InputError("`product` and `mass` must be bilinear UFL forms.")
        with self._space.lock:
            return self._space.assembler(form, np.arange(len(self._values))).assemble()

    def _only(self, fields: Sequence[int], matrix: Sparse) -> Sparse:
        """With zeros in the rows and columns of the other fields."""
        if len(fields) == len(self.fields):
            return matrix
        chosen = sparse.diags(np.isin(self.field_of, fields).astype(float))
        return (chosen @ matrix @ chosen).tocsr()
