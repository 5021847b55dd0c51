"""Floquet multipliers, and what they say of an orbit's stability."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from replicate.linalg.eigen.pencil import Values

POOR = 1e-2
"""If the trivial multiplier misses 1 by more, the others are not trusted."""
MARGIN = 10
"""The others may be wrong by so many times its miss."""
LEAST_ERROR = 1e-7
"""Or by this much, since the trivial one can be right by symmetry alone."""
STRONGEST = 1e4
"""Beside a larger multiplier, the error of a sweep hides those near the unit circle."""


@dataclass(frozen=True, eq=False)
class Floquet:
    """The factors by which small disturbances of an orbit grow in one period."""

    trivial: float
    """That of a shift in time, as computed. It is exactly 1, so it shows the accuracy."""
    others: Values
    """By falling modulus."""
    is_complete: bool = True
    """False if one outside the unit circle may be lacking."""

    @classmethod
    def of(cls, trivial: float, others: Values, is_complete: bool = True) -> Floquet:
        order = np.lexsort((-others.imag, -np.abs(others)))
        return cls(float(trivial), others[order].astype(complex), is_complete)

    @property
    def unstable(self) -> int | None:
        """The number outside the unit circle. None if that cannot be settled."""
        return self.unstable_without(0)

    @property
    def is_beyond_reach(self) -> bool:
        """Whether errors grow so much in a period that the branch's tangent is in doubt too."""
        is_strong = np.abs(self.others).max(initial=0.0) > STRONGEST
        return self.unstable is None and bool(is_strong or not abs(self.trivial - 1) < POOR)

    def unstable_without(self, critical: int) -> int | None:
        """The same at a special point, where so many lie on the circle and are not counted."""
        miss = abs(self.trivial - 1)
        if not (self.is_complete and miss < POOR):
            return None
        beyond = np.abs(self.others) - 1
        beyond = beyond[np.argsort(np.abs(beyond))[critical:]]
        if not (np.abs(beyond) > max(MARGIN * miss, LEAST_ERROR)).all():
            return None
        return int(np.count_nonzero(beyond > 0))

    @property
    def flips(self) -> int:
        """The number of real ones below -1."""
        return int(np.count_nonzero((self.others.imag == 0) & (self.others.real < -1)))
