"""The Dirichlet conditions of a problem, which hold their values by reference."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from replicate.fem.ufl.space import Space


class Conditions:
    """Reads the values anew each time, since the user may have changed them."""

    def __init__(self, space: Space, bcs: Any) -> None:
        self._space = space
        self._bcs = list(bcs) if isinstance(bcs, Sequence) else [bcs]
        self._last = [space.boundary_values([bc]) for bc in self._bcs]

    def values(self) -> dict[int, float]:
        """The value of each fixed dof. Of two conditions on one dof, the later holds.

        Legacy FEniCS does not keep a `UserExpression` alive. Once the user has dropped one, it can
        be neither evaluated nor changed, so its last values stand.
        """
        for k, bc in enumerate(self._bcs):
            with suppress(RuntimeError):
                self._last[k] = self._space.boundary_values([bc])
        return {dof: value for values in self._last for dof, value in values.items()}
