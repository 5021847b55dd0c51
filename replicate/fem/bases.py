"""Checks of a scikit-fem basis, and repairs where it does not do what its user expects."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy, deepcopy
from typing import Any

import numpy as np
import skfem
from skfem.quadrature import get_quadrature
from skfem.refdom import RefLine, RefTri, RefWedge

from replicate.arrays import Indices, Matrix, Vector
from replicate.errors import InputError
from replicate.fem.quadrature import Quadrature

REFERENCE_VOLUMES = {"RefTri": 1 / 2, "RefTet": 1 / 6, "RefWedge": 1 / 2}
"""The other reference cells have a volume of one."""
WEIGHT_DIGITS = 1e-4
"""The weights of a rule that was typed from a table add up to the volume within this share."""
ROUND_OFF = 1e-10
"""An eigenvalue of a cell's matrix is negative if it is below zero by this share of the largest."""
WEDGE_ORDERS = range(1, 20)
"""The orders for which scikit-fem has a rule on triangles, and so on wedges."""

Weights = Mapping[tuple[int, str], float]
"""Factors in an inner product, by a field and one of its parts."""


def mended(basis: Any) -> Any:
    """The basis, or a copy with the right quadrature rule and the right shape functions."""
    if not isinstance(basis, skfem.CellBasis | skfem.FacetBasis):
        return basis
    if isinstance(basis, skfem.CellBasis) and not _measures_the_cell(basis):
        return _with_rule(basis, _intended_rule(basis))
    if not any(map(_keeps_tables, _simple_elements(basis.elem))):
        return basis
    points = basis.X
    if isinstance(basis, skfem.FacetBasis):
        points = basis.mapping.invF(basis.mapping.G(basis.X, find=basis.find), tind=basis.tind)
    renewed = copy(basis)
    renewed.elem = fresh_element(basis.elem)
    functions = range(basis.Nbfun)
    renewed.basis = [renewed.elem.gbasis(basis.mapping, points, k, basis.tind) for k in functions]
    return renewed


def fresh_element(element: Any) -> Any:
    """The element without the tables that it has kept from other points or from another mesh."""
    if not any(map(_keeps_tables, _simple_elements(element))):
        return element
    element = deepcopy(element)
    for simple in _simple_elements(element):
        if isinstance(simple, skfem.ElementLinePp):
            simple.P = np.zeros((0, 0))
        elif isinstance(simple, skfem.ElementGlobal):
            simple.V = None
    return element


def field_dofs(basis: Any) -> list[Indices]:
    """The dofs of each field, on the cells that the basis covers."""
    covered = np.unique(basis.element_dofs)
    if not isinstance(basis.elem, skfem.ElementComposite):
        return [covered]
    return [np.intersect1d(dofs, covered).astype(covered.dtype) for dofs in basis.split_indices()]


def facet_fields(basis: Any) -> list[int]:
    """The fields that live only on facets, and vanish inside every cell."""
    fields = []
    for field, element in enumerate(getattr(basis.elem, "elems", [basis.elem])):
        if any("Skeleton" in type(simple).__name__ for simple in _simple_elements(element)):
            fields.append(field)
    return fields


def on_all_facets(basis: Any) -> Any:
    """The basis on each facet of the mesh, inner ones too."""
    facets = np.arange(basis.mesh.nfacets)
    return skfem.FacetBasis(basis.mesh, fresh_element(basis.elem), basis.mapping, facets=facets)


def rule_for_norms(cells: Quadrature, norm: Weights) -> Quadrature:
    """The user's rule, unless it makes the square of a field negative or misses a shape function.

    Then the default norm and mass get an exact one. If it makes even the square of the `norm`
    negative, the equations themselves have false growing modes, and it is refused.
    """
    basis = cells.basis
    if (cells.weights < 0).any() and _is_indefinite(_cell_matrix(cells, norm)):
        raise InputError(
            "The quadrature rule has a negative weight, and is too coarse for this element: the "
            "squares of a field and its derivatives can have a negative integral. Raise `intorder`."
        )
    fields = range(len(cells.layout) - cells.scalars)
    values = _cell_matrix(cells, {(field, "value"): 1.0 for field in fields})
    dofs = field_dofs(basis)
    on_facets = [dof for field in facet_fields(basis) for dof in dofs[field]]
    is_missed = (values.diagonal()[: basis.Nbfun] == 0) & ~np.isin(
        basis.element_dofs[:, 0], on_facets
    )
    if not (is_missed.any() or _is_indefinite(values)):
        return cells
    return exact(cells)


def exact(cells: Quadrature) -> Quadrature:
    """With a rule that integrates the products of the shape functions exactly."""
    basis = cells.basis
    elements = getattr(basis.elem, "elems", [basis.elem])
    order = 2 * max(element.maxdeg for element in elements)
    try:
        return cells.on(_with_rule(basis, _rule(basis.mesh.refdom, order)))
    except NotImplementedError as error:
        raise InputError(
            "The quadrature rule is too coarse to measure this element's fields, and scikit-fem "
            "has no exact one. Raise `intorder`."
        ) from error


def _cell_matrix(cells: Quadrature, parts: Weights) -> Matrix:
    """The weighted sum of the integrals, on the first cell, of products of shape functions."""
    matrix = np.zeros((len(cells.element_dofs),) * 2)
    weights = cells.weights.reshape(cells.shape)[0]
    for component in cells.trial:
        if (component.field, component.part) in parts:
            functions, values = cells.shapes(component)
            products = values[0].T * weights @ values[0]
            matrix[np.ix_(functions, functions)] += (
                parts[component.field, component.part] * products
            )
    return matrix


def _is_indefinite(matrix: Matrix) -> bool:
    """Fields in other units get a like size first."""
    sizes = np.sqrt(np.abs(matrix.diagonal()))
    sizes[sizes <= ROUND_OFF * sizes.max()] = sizes.max() or 1.0
    eigenvalues = np.linalg.eigvalsh(matrix / np.outer(sizes, sizes))
    return bool(eigenvalues[0] < -ROUND_OFF * eigenvalues[-1])


def _simple_elements(element: Any) -> Iterator[Any]:
    """Those that a composite, a vector or a discontinuous element is made of."""
    inner = getattr(element, "elems", None) or [getattr(element, "elem", None)]
    if inner[0] is None:
        yield element
        return
    for part in inner:
        yield from _simple_elements(part)


def _keeps_tables(element: Any) -> bool:
    """The first takes any points of the same number for its last ones, and the second any mesh."""
    return isinstance(element, skfem.ElementLinePp | skfem.ElementGlobal)


def _measures_the_cell(basis: Any) -> bool:
    volume = REFERENCE_VOLUMES.get(basis.mesh.refdom.__name__, 1.0)
    return bool(np.all(np.abs(np.sum(basis.W, axis=-1) - volume) <= WEIGHT_DIGITS * volume))


def _intended_rule(basis: Any) -> tuple[Matrix, Vector]:
    """The rule of scikit-fem 12.0.2 for wedges has wrong points and half the weight."""
    if basis.mesh.refdom is RefWedge:
        for order in WEDGE_ORDERS:
            if np.array_equal(get_quadrature(RefWedge, order)[1], basis.W):
                return _rule(RefWedge, order)
    volume = REFERENCE_VOLUMES.get(basis.mesh.refdom.__name__, 1.0)
    raise InputError(
        f"The weights of the quadrature rule add up to {np.sum(basis.W):.6g}, but the reference "
        f"cell has a volume of {volume:.6g}. Correct `quadrature`, or choose another `intorder`."
    )


def _rule(cell: Any, order: int) -> tuple[Matrix, Vector]:
    """The points and weights. A wedge is a triangle in x and y, times an interval in z."""
    if cell is not RefWedge:
        points, weights = get_quadrature(cell, order)
        return points, weights
    triangle, triangle_weights = get_quadrature(RefTri, order)
    line, line_weights = get_quadrature(RefLine, order)
    points = np.vstack([np.repeat(triangle, line.size, axis=1), np.tile(line, triangle.shape[1])])
    return points, np.outer(triangle_weights, line_weights).ravel()


def _with_rule(basis: Any, rule: tuple[Matrix, Vector]) -> Any:
    element = fresh_element(basis.elem)
    options = {"quadrature": rule, "elements": basis.tind, "dofs": basis.dofs}
    return skfem.CellBasis(basis.mesh, element, basis.mapping, **options)
