"""What a weak form knows of its equations, once these have gained the terms that keep totals.

Those terms are `into_equations @ (weights @ u - totals)`, with weights that are free of the
parameters. So they are linear in u, and have no second derivative.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Matrix, Sparse, Vector
from replicate.problem.bounds import Curve, DerivedBounds
from replicate.problem.pointwise import Integral, Split
from replicate.symbolic.expressions import ONE, ZERO, Node
from replicate.symbolic.structure import MOST_FACTORS

Totals = Callable[[Sequence[Any]], Any]
"""From the parameters to the total of each law."""


class SplitWithTotals:
    """See `Split`. The new matrix comes first, and the totals are the last amplitudes."""

    def __init__(
        self, split: Split, into_equations: Sparse, weights: Matrix, totals: Totals
    ) -> None:
        self._split = split
        self._totals = totals
        added = into_equations @ sparse.csr_matrix(weights)
        self.matrices: Sequence[Sparse] = [added, *split.matrices]
        no_load = sparse.csr_matrix((added.shape[0], 1))
        self.loads = sparse.hstack([no_load, split.loads, -into_equations], "csr")

    @property
    def integrals(self) -> Sequence[Integral]:
        return self._split.integrals

    def coefficients(self, point: Sequence[float]) -> tuple[Vector, Vector]:
        factors, amplitudes = self._split.coefficients(point)
        return np.append(1.0, factors), np.concatenate([[1.0], amplitudes, self._totals(point)])


@dataclass(frozen=True, eq=False)
class BoundsWithTotals:
    """See `DerivedBounds`. The new terms are treated as the equations of boundary values are.

    Along a polynomial curve they are a polynomial of the same degree, which is interpolated
    exactly, and the totals.
    """

    bounds: DerivedBounds
    totals: Totals

    def lipschitz(self, curve: Curve, radius: float) -> float:
        return self.bounds.lipschitz(curve, radius)

    def output_slopes(self, curve: Curve, radius: float) -> dict[str, float]:
        return self.bounds.output_slopes(curve, radius)

    def on_ellipse(self, curve: Curve, rho: float) -> tuple[float, float]:
        return self.bounds.on_ellipse(curve, rho)

    def outputs_on_ellipse(self, curve: Curve, rho: float) -> dict[str, float]:
        return self.bounds.outputs_on_ellipse(curve, rho)

    def boundary_values(self, point: Sequence[float]) -> Vector:
        return np.append(self.bounds.boundary_values(point), self.totals(point))


def totals_of(weights: Matrix, guess: Any) -> Any:
    """`weights @ guess`, also for a guess that was called with symbols for its parameters."""
    guess = np.asarray(guess)
    if not guess.dtype.hasobject:
        return weights @ guess
    sums: dict[Node, Any] = defaultdict(float)
    for column, entry in zip(weights.T, guess, strict=True):
        if isinstance(entry, Node):
            sums[entry] += column
        else:
            sums[ONE] += entry * column
    if len(sums) > MOST_FACTORS:
        raise TypeError("a term for each unknown would bring the mesh into the model")
    rows = np.transpose(list(sums.values())).tolist()
    totals = [sum((f * w for f, w in zip(sums, row, strict=True)), ZERO) for row in rows]
    return np.array(totals, dtype=object)
