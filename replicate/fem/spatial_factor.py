"""Whether all terms of a form share a factor that varies in space, as the radius about an axis."""

from __future__ import annotations

import numpy as np

from replicate.arrays import Vector
from replicate.symbolic.expressions import Node, ordered

ALIKE = 1e-9
"""Two factors are the same if their ratio varies by less than this share: by round-off."""


@np.errstate(all="ignore")
def has_spatial_factor(integrand: Node) -> bool:
    """A product has the factors of both its parts, and a sum those that its terms share."""
    factors: dict[Node, list[Vector]] = {}
    for f in ordered([integrand]):
        inner = [factors[arg] for arg in f.args]
        if np.ndim(f.value):
            factors[f] = [] if _is_constant(f.value) else [f.value]
        elif f.op in (np.multiply, np.negative):
            factors[f] = _of_product(*inner)
        elif f.op is np.divide:
            factors[f] = _of_product(inner[0], [1 / factor for factor in inner[1]])
        elif f.op is np.add:
            first, second = inner
            factors[f] = [a for a in first if any(_is_constant(a / b) for b in second)]
        else:
            factors[f] = []
    return bool(factors[integrand])


def _of_product(first: list[Vector], second: list[Vector] | None = None) -> list[Vector]:
    """The factors of a product. Those that cancel each other are left out."""
    second = second or []
    kept = [a for a in first if not any(_is_constant(a * b) for b in second)]
    return kept + [b for b in second if not any(_is_constant(a * b) for a in first)]


def _is_constant(values: Vector) -> bool:
    """A ratio of two factors is NaN where both vanish."""
    values = values[~np.isnan(values)]
    return bool(np.allclose(values, values[:1], rtol=ALIKE, atol=0.0))
