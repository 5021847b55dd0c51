"""Numbers and arrays as short texts, which round-off leaves alone."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

DIGITS = 11
"""Beyond these, machines and libraries differ."""
SHORT = 32
"""An array up to this size is a list of constants, each of which may have a scale of its own."""


def rounded(numbers: Iterable[float], digits: int = DIGITS) -> str:
    """The leading digits of each number."""
    return " ".join(f"{number + 0.0:.{digits - 1}e}" for number in numbers)


def moments(values: Any) -> list[float]:
    """A typical magnitude, and sums that feel every entry, however large a few of them are."""
    x = _real(values)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(x))
    finite = np.isfinite(x)
    sizes = np.abs(x[finite])
    unit = float(np.quantile(sizes, 0.75) or sizes.max()) if sizes.size else 0.0
    with np.errstate(over="ignore"):
        squashed = np.arcsinh(x[finite] / (unit or 1.0))
    kinds = np.nan_to_num(x[~finite], nan=1.0, posinf=2.0, neginf=3.0)
    return [unit, float(weights[finite] @ squashed), float(weights[~finite] @ kinds)]


def summary(values: Any) -> str:
    """A short array entry by entry, and a long one by its moments."""
    return rounded(_real(values).tolist() if np.size(values) <= SHORT else moments(values))


def sketch(matrix: Any) -> Any:
    """A matrix's product with a random vector, which is blind to its format and stored zeros."""
    return np.asarray(matrix @ np.random.default_rng(0).uniform(0.5, 1.5, matrix.shape[-1]))


def _real(values: Any) -> Any:
    x = np.ravel(values)
    return np.concatenate([x.real, x.imag]) if np.iscomplexobj(x) else x.astype(float)
