"""What a UFL form says of itself: the roles of its fields, and whether it is a polynomial."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.fem.polynomial import Polynomial
from replicate.fem.quadrature import Pair
from replicate.fem.roles import FieldRoles
from replicate.fem.ufl.space import Space
from replicate.fem.ufl.translation import Translation
from replicate.symbolic.expressions import PARAMETER, ZERO, derivative, gradient
from replicate.symbolic.structure import degree

ROUND_OFF = 1e-10
"""A polynomial's residual differs from its fit by less than this share of its size."""


def field_roles(space: Space, form: Translation) -> FieldRoles:
    """Which fields are multipliers, and which evolve."""
    layout = [{"value": field.shape} for field in space.fields]
    if len(layout) == 1:
        return FieldRoles(layout, {})
    couplings: dict[Pair, set[str]] = defaultdict(set)
    integrand = sum(form.integrands, ZERO)
    for test, test_symbol in form.test.items():
        flux = derivative(integrand, test_symbol)
        for trial, slope in gradient(flux, form.trial).items():
            couplings[test, trial] |= slope.kinds
    return FieldRoles(layout, couplings)


def is_affine(form: Translation) -> bool:
    """Whether a form is affine in u, and free of the parameters."""
    return all(degree(term) <= 1 and PARAMETER not in term.kinds for term in form.integrands)


def polynomial_of(
    form: Translation, box: Matrix, residual: Callable[..., Vector], size: int
) -> Polynomial | None:
    """The form as a polynomial in u, if it is one and its first parameter enters by powers."""
    polynomial = Polynomial(form.integrands, form.parameters, box)
    if polynomial.degree is None or not polynomial.powers:
        return None
    return polynomial if _fits(polynomial, box, residual, size) else None


def _fits(polynomial: Polynomial, box: Matrix, residual: Callable[..., Vector], size: int) -> bool:
    """Whether the assembled residual bears it out, on a random line of states.

    A `dolfin.Expression` may depend on u or on a parameter, and the form does not show that.
    """
    random = np.random.default_rng(0)
    start, direction, weights = random.uniform(-1.0, 1.0, (3, size))

    def terms(step: float, point: Vector) -> Vector:
        factors = polynomial.terms(point.tolist())
        if factors is None:
            factors = point[0] ** np.array(polynomial.powers, dtype=float)
        return np.kron(step ** np.arange((polynomial.degree or 1) + 1), factors)

    count = 2 * len(terms(1.0, box[:, 1]))
    steps = random.uniform(-1.0, 1.0, count)
    points = random.uniform(box[:, 0], box[:, 1], (count, len(box)))
    samples = list(zip(steps, points, strict=True))
    residuals = np.array([residual(start + step * direction, *point) for step, point in samples])
    columns = np.array([terms(step, point) for step, point in samples])
    if not np.isfinite(residuals).all():
        return False
    span = np.linalg.qr(columns).Q
    values = residuals @ weights
    misfit = values - span @ (span.T @ values)
    return bool(np.abs(misfit).max() <= ROUND_OFF * np.linalg.norm(residuals, axis=1).max())
