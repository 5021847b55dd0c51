"""The shape functions of a scikit-fem basis at its quadrature points, a component at a time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy import sparse

from replicate.arrays import EPSILON, Indices, Matrix, Sparse, Vector
from replicate.errors import InputError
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
Weight = Callable[[Any], Any]


def parts(field: Any) -> dict[str, Any]:
    """The value of a `skfem.DiscreteField`, and the derivatives that it has."""
    found = {name: field if name == "value" else getattr(field, name, None) for name in ORDERS}
    return {name: np.asarray(array) for name, array in found.items() if array is not None}


class Quadrature:
    """A basis on cells or on facets, with a trial and a test symbol for each component.

    After the basis's fields come some `scalars`, which are unknown numbers. Each is a field with
    one dof, which every cell has, and whose shape function is one. Those dofs follow the basis's.
    `weight` is a function of the position that multiplies every integral.
    """

    def __init__(self, basis: Any, scalars: int = 0, weight: Weight | None = None) -> None:
        self.basis = basis
        self.scalars = scalars
        self._weight = weight
        self.shape = basis.dx.shape
        self.weights = (basis.dx * _weight_at_points(weight, basis)).ravel()
        self.count = basis.N + scalars
        """The number of all dofs."""
        self.element_dofs = basis.element_dofs
        if scalars:
            numbers = np.tile(np.arange(basis.N, self.count)[:, None], self.shape[0])
            self.element_dofs = np.vstack([basis.element_dofs, numbers])
        self.layout = [
            {name: array.shape[:-2] for name, array in parts(field).items()}
            for field in basis.basis[0]
        ]
        """For each field, the shape of each of its parts at one point."""
        self._first_scalar = len(self.layout)
        self.layout += [{"value": ()}] * scalars
        components = [
            Component(field, name, entry)
            for field, shapes in enumerate(self.layout)
            for name, shape in shapes.items()
            for entry in np.ndindex(shape)
        ]
        self.trial = {component: Node(kind=TRIAL) for component in components}
        self.test = {component: Node(kind=TEST) for component in components}
        self._shapes: dict[Component, tuple[tuple[int, ...], Matrix]] = {}

    def on(self, basis: Any) -> Quadrature:
        """Another basis for the same dofs, with the same scalars and the same weight."""
        return Quadrature(basis, self.scalars, self._weight)

    def shapes(self, component: Component) -> tuple[tuple[int, ...], Matrix]:
        """Which shape functions have the component, and its value by cell, point and function."""
        if component.field >= self._first_scalar:
            function = self.basis.Nbfun + component.field - self._first_scalar
            return (function,), np.ones((*self.shape, 1))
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
        if field >= self._first_scalar:
            return np.full(self.shape, dofs[self.basis.N + field - self._first_scalar])
        values = np.zeros(self.shape)
        for function, own in zip(self.basis.basis, self.basis.element_dofs, strict=True):
            part = function[field] if name == "value" else getattr(function[field], name)
            values += dofs[own, None] * np.asarray(part)[entry]
        return values

    def fields(self, dofs: Vector) -> list[Any]:
        """Each field of the function with these dofs, as scikit-fem hands it to a form."""
        fields = []
        basis = self.basis
        for field, shapes in enumerate(self.layout[: self._first_scalar]):
            arrays = {name: np.zeros(shape + self.shape) for name, shape in shapes.items()}
            for k in self._functions_of_fields[field]:
                own = dofs[basis.element_dofs[k], None]
                for name, values in parts(basis.basis[k][field]).items():
                    arrays[name] += own * values
            fields.append(skfem.DiscreteField(**arrays))
        return fields + [skfem.DiscreteField(np.full(self.shape, x)) for x in dofs[basis.N :]]

    def sampler(self, component: Component) -> Sparse:
        """The matrix from all dofs to the component at each point."""
        local, values = self.shapes(component)
        dofs = np.broadcast_to(self.element_dofs[list(local)].T[:, None], values.shape)
        starts = np.arange(0, values.size + 1, len(local))
        shape = len(self.weights), self.count
        return sparse.csr_matrix((values.flatten(), dofs.flatten(), starts), shape)

    def places(self, pairs: Sequence[Pair]) -> Iterator[tuple[Indices, Indices]]:
        """The rows and columns, among all dofs, of each array of `entries`."""
        dofs = self.element_dofs.T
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

    @cached_property
    def _functions_of_fields(self) -> list[list[int]]:
        """For each field of the basis, the shape functions that do not vanish in it."""
        functions: list[list[int]] = [[] for _ in range(self._first_scalar)]
        for k, fields in enumerate(self.basis.basis):
            for own, field in zip(functions, fields, strict=True):
                if any(values.any() for values in parts(field).values()):
                    own.append(k)
        return functions

    def _blocks(self, pairs: Sequence[Pair]) -> dict[tuple[tuple[int, ...], ...], list[int]]:
        """The pairs that couple the same shape functions."""
        blocks = defaultdict(list)
        for k, pair in enumerate(pairs):
            blocks[tuple(self.shapes(component)[0] for component in pair)].append(k)
        return blocks


def _weight_at_points(weight: Weight | None, basis: Any) -> Any:
    if weight is None:
        return 1.0
    try:
        given = weight(np.array(basis.global_coordinates()))
        values = np.broadcast_to(given, basis.dx.shape).astype(float, casting="same_kind")
    except Exception as error:
        raise InputError(
            "`weight` must be a function of the position that gives a real number for each point, "
            f"such as `lambda x: x[0]`. It raised {error!r}."
        ) from error
    is_empty = isinstance(basis, skfem.CellBasis) and not values.any(axis=1).all()
    # A mapping may put a point of the axis on its wrong side, by round-off.
    least = -EPSILON * np.abs(values).max(initial=1.0)
    if is_empty or not (np.isfinite(values).all() and (values >= least).all()):
        raise InputError("`weight` must be finite, and positive inside the domain.")
    return np.maximum(values, 0.0)
