"""Whether some equations are a polynomial in u, and in which functions of the parameters."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import qr

from replicate.arrays import Matrix, Vector
from replicate.fem.equations import Equations
from replicate.symbolic.expressions import ONE, Node
from replicate.symbolic.programs import Program, as_inputs
from replicate.symbolic.structure import MOST_FACTORS, degree, is_smooth, separated

DEPENDENT = 1e-13
"""If less than this share of a function of the parameters is new, that is round-off."""
INDEPENDENT = 1e-8
"""Otherwise more than this must be new, or the reduced tensors would keep half their digits."""
POWERS = np.arange(-8, 9) / 2


class Polynomial:
    """`degree`, `mu_powers` and `parameter_terms` for `Problem`. The degree may be None."""

    def __init__(
        self,
        fluxes: Sequence[Node],
        parameters: Sequence[Node],
        box: Matrix,
        equations: Equations | None = None,
    ) -> None:
        """`equations` brings the linear terms and boundary values that are not in `fluxes`."""
        self.degree: int | None = None
        self.powers: tuple[float, ...] = ()
        """Those of the first parameter, unless it enters in some other way."""
        highest = max([1, *map(degree, fluxes)])
        sums = [separated(flux) for flux in fluxes]
        if highest > 3 or None in sums:
            return
        factors = [ONE, *(factor for parts in sums for factor in parts or ())]
        self._equations = equations
        self._factors = Program.of(parameters, factors)
        points = np.random.default_rng(0).uniform(
            box[:, 0], box[:, 1], (2 * MOST_FACTORS, len(box))
        )
        samples = np.array([self._candidates(point) for point in points.tolist()])
        if not np.isfinite(samples).all():
            return
        sizes = np.linalg.norm(samples, axis=0)
        held = len(factors) + (len(equations.matrices) if equations else 0)
        sizes[held:] = sizes[held:].max(initial=0.0)  # Boundary values share their round-off.
        samples /= np.where(sizes, sizes, 1.0)
        triangle, order = qr(samples - samples.mean(axis=0), mode="r", pivoting=True)
        pivots = np.abs(triangle.diagonal())
        rank = np.count_nonzero(pivots > DEPENDENT)
        distinct = {*factors, *(equations.factors if equations else ())} - {ONE}
        kinked = [factor for factor in distinct if not is_smooth(factor)]
        # Smooth functions that are dependent on the box are so beyond it. Those with a kink need
        # not be, as max(mu, 2) and mu show.
        if kinked and rank < len(distinct):
            return
        if rank < MOST_FACTORS and (pivots[:rank] > INDEPENDENT).all():
            self._chosen = [0, *sorted(order[:rank])]
            line = [[mu, *points[0, 1:]] for mu in points[:, 0]]
            terms = np.array([self._candidates(point)[self._chosen] for point in line])
            if all(is_smooth(factor, parameters[0]) for factor in kinked):
                self.powers = _powers(points[:, 0], terms)
            if len(box) > 1 or self.powers:
                self.degree = int(highest)

    def terms(self, point: Sequence[float]) -> Vector | None:
        """Independent functions, of which the first is one; None for one parameter."""
        if self.degree is None or len(point) == 1:
            return None
        return self._candidates(point)[self._chosen]

    def _candidates(self, point: Sequence[float]) -> Vector:
        factors = self._factors(*as_inputs(point))
        if self._equations is None:
            return np.array(factors)
        return np.concatenate([factors, self._equations.coefficients(point)[1]])


def _powers(mu: Vector, terms: Matrix) -> tuple[float, ...]:
    """Powers of mu that span the terms, if a few plain ones do."""

    def span(powers: Sequence[float], columns: Matrix) -> bool:
        with np.errstate(invalid="ignore"):
            space = np.linalg.qr(np.nan_to_num(mu[:, None] ** np.array(powers))).Q
        rest = np.linalg.norm(columns - space @ (space.T @ columns), axis=0)
        return bool((rest <= DEPENDENT * np.linalg.norm(columns, axis=0)).all())

    pure = {p for p in POWERS.tolist() for term in terms.T if span([p], term[:, None])}
    trials = (tuple(sorted(pure | {*more})) for more in ((0,), (0, 1), (0, 1, 2)))
    return next((powers for powers in trials if span(powers, terms)), ())
