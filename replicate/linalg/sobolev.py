"""The Sobolev embedding constant of the paper's appendix."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from replicate.arrays import Sparse, Vector
from replicate.linalg.lu.factorisation import factorise

ROUGH = 3e-4
"""Each start climbs until a step gains less than this share, which is enough to rank them."""
EXACT = 1e-10
"""The best then climbs on to this."""
MOST_STEPS = 500
"""A climb that has not levelled off by then is cut short."""


def sobolev_constant(
    cube: Callable[[Vector], Vector], product: Sparse, starts: Iterable[Vector]
) -> float:
    """rho², the largest ‖v‖²_L4 over all v of unit norm, where `cube(v) @ v` is ‖v‖⁴_L4.

    The fixed point v ← product⁻¹ cube(v) climbs to a local maximum, so it is run from several
    starts, each a functional, and the highest value is taken.
    """
    riesz = factorise(product)

    def climb(load: Vector, tolerance: float) -> tuple[float, Vector]:
        value = 0.0
        for _ in range(MOST_STEPS):
            v = riesz.solve(load)
            v /= np.sqrt(v @ load)
            load = cube(v)
            previous = value
            value = float(np.sqrt(v @ load))
            if value - previous < tolerance * value:
                break
        return value, load

    _, best = max((climb(start, ROUGH) for start in starts), key=lambda summit: summit[0])
    return climb(best, EXACT)[0]
