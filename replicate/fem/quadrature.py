"""The shape functions of a scikit-fem basis at its quadrature points, a component at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Matrix, Sparse, Vector
from replicate.symbolic.expressions import TEST, TRIAL, Node

ORDERS = {"value": 0, "grad": 1, "div": 1, "curl": 1, "hess": 2} | {
    f"grad{order}": order for order in range(3, 7)
}
"""What an element may give of a field, and how many derivatives that takes."""


class Component(NamedTuple):
    """One number at a point, such as the entry (0, 1) of the `grad` of field 0."""

    field: int
    part: str
    entry: tuple[int, ...]


Pair = tuple[Component, Component]
"""A test component and a trial component."""


def parts(field: Any) -> dict[str, Any]:
    """The value of a `skfem.DiscreteField`, and the derivatives that it has."""
    found = {name: field if name == "value" else getattr(field, name, None) for name in ORDERS}
    return {name: np.asarray(array) for name, array in found.items() if array is not None}


class Quadrature:
    """A basis on cells or on facets, with a trial and a test symbol for each component."""

    def __init__(self, basis: Any) -> None:
        self.basis = basis
        self.shape = basis.dx.shape
        self.weights = basis.dx.ravel()
        self.layout = [
            {name: array.shape[:-2] for name, array in parts(field).items()}
            for field in basis.basis[0]
        ]
        """For each field, the shape of each of its parts at one point."""
        components = [
            Component(field, name, entry)
            for field, shapes in enumerate(self.layout)
            for name, shape in shapes.items()
            for entry in np.ndindex(shape)
        ]
        self.trial = {component: Node(kind=TRIAL) for component in components}
        self.test = {component: Node(kind=TEST) for component in components}
        self._shapes: dict[Component, tuple[tuple[int, ...], Matrix]] = {}

    def shapes(self, component: Component) -> tuple[tuple[int, ...], Matrix]:
        """Which shape functions have the component, and its value by cell, point and function."""
        if component not in self._shapes:
            field, name, entry = component
            each = [parts(function[field])[name][entry] for function in self.basis.basis]
            local = tuple(k for k, values in enumerate(each) if values.any()) or (0,)
            values = [np.broadcast_to(each[k], self.shape) for k in local]
            self._shapes[component] = local, np.stack(values, axis=-1)
        return self._shapes[component]

    def interpolate(self, component: Component, dofs: Vector) -> Matrix:
        """The component of the function with these dofs, by cell and point."""
        field, name, entry = component
        values = np.zeros(self.shape)
        for function, own in zip(self.basis.basis, self.basis.element_dofs, strict=True):
            part = function[field] if name == "value" else getattr(function[field], name)
            values += dofs[own, None] * np.asarray(part)[entry]
        return values

    def sampler(self, component: Component) -> Sparse:
        """The matrix from all dofs to the component at each point."""
        local, values = self.shapes(component)
        dofs = np.broadcast_to(self.basis.element_dofs[list(local)].T[:, None], values.shape)
        starts = np.arange(0, values.size + 1, len(local))
        shape = len(self.weights), self.basis.N
        return sparse.csr_matrix((values.flatten(), dofs.flatten(), starts), shape)

    def places(self, pairs: Sequence[Pair]) -> Iterator[tuple[Indices, Indices]]:
        """The rows and columns, among all dofs, of each array of `entries`."""
        dofs = self.basis.element_dofs.T
        for test, trial in self._blocks(pairs):
            rows, columns = np.broadcast_arrays(dofs[:, test, None], dofs[:, None, trial])
            yield rows.ravel(), columns.ravel()

    def entries(self, pairs: Sequence[Pair], coefficients: Sequence[Any]) -> Iterator[Vector]:
        """The cell matrices of the sum over the pairs of coefficient * test * trial."""
        for members in self._blocks(pairs).values():
            weighted: dict[Component, Any] = defaultdict(float)
            for k in members:
                weights = (coefficients[k] * self.weights).reshape(*self.shape, 1)
                weighted[pairs[k][0]] += weights * self.shapes(pairs[k][1])[1]
            cells = [self.shapes(test)[1].swapaxes(1, 2) @ w for test, w in weighted.items()]
            yield sum(cells[1:], cells[0]).ravel()

    def _blocks(self, pairs: Sequence[Pair]) -> dict[tuple[tuple[int, ...], ...], list[int]]:
        """The pairs that couple the same shape functions."""
        blocks = defaultdict(list)
        for k, pair in enumerate(pairs):
            blocks[tuple(self.shapes(component)[0] for component in pair)].append(k)
        return blocks
