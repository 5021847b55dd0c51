"""The inner product and the mass of a weak form, as matrices on all dofs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Sparse
from replicate.errors import InputError
from replicate.fem.equations import Equations
from replicate.fem.quadrature import Quadrature
from replicate.fem.roles import Integrands
from replicate.fem.tracing import Form, takes_fields, trace
from replicate.fem.unknowns import Unknowns
from replicate.symbolic.expressions import PARAMETER, TRIAL, Node


@dataclass(frozen=True, eq=False)
class Bilinear:
    at: Callable[[Sequence[float]], Sparse]
    """From the parameters to the matrix."""
    varies: bool = False
    """Whether a parameter occurs in it."""


def bilinear(
    given: Any,
    default: Integrands,
    cells: Quadrature,
    everywhere: Unknowns,
    parameters: Mapping[Node, tuple[str, float]],
) -> Bilinear:
    """That of a given matrix or bilinear form, or else of the default.

    What is given may cover the basis alone. The scalars then keep their part of the default.
    """

    def assembled(terms: Integrands) -> Bilinear:
        return _assembled(terms, everywhere, list(parameters))

    if given is None:
        return assembled(default)
    count = cells.count
    if sparse.issparse(given):
        if given.shape not in ((count, count), (cells.basis.N,) * 2):
            raise InputError(f"A `product` or `mass` matrix must cover all {cells.basis.N} dofs.")
        covers_scalars = given.shape[0] == count
        matrix = sparse.csr_matrix(given, copy=not covers_scalars)
        matrix.resize(count, count)
        own = Bilinear(lambda point: matrix)
    else:
        form = getattr(given, "form", given)
        fields = len(cells.layout) - cells.scalars
        covers_scalars = takes_fields(form, len(cells.layout)) or not takes_fields(form, fields)
        if not covers_scalars:
            form = _ignoring_scalars(form, fields, cells.scalars)
        own = assembled([(cells, trace(form, cells, parameters))])
    if covers_scalars:
        return own
    chosen = sparse.diags(1.0 * (np.arange(count) >= cells.basis.N))
    of_scalars = chosen @ assembled(default).at([value for _, value in parameters.values()])
    return Bilinear(lambda point: own.at(point) + of_scalars, own.varies)


def _assembled(terms: Integrands, everywhere: Unknowns, parameters: Sequence[Node]) -> Bilinear:
    equations = Equations(terms, everywhere, parameters)
    kinds = set().union(*equations.couplings.values())
    if TRIAL in kinds:
        raise InputError("`product` and `mass` must be linear in the trial fields.")
    order = everywhere.trial

    def matrix(point: Sequence[float]) -> Sparse:
        return order @ equations.jacobian(np.zeros(everywhere.count), point) @ order.T

    return Bilinear(matrix, PARAMETER in kinds)


def _ignoring_scalars(form: Form, fields: int, scalars: int) -> Form:
    def wider(*arguments: Any) -> Any:
        *tests, w = arguments[fields + scalars :]
        return form(*arguments[:fields], *tests[:fields], w)

    return wider
