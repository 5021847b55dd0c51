"""What one iteration of a greedy algorithm did, and all that the next one needs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from replicate.branches.systems.interface import Solve
from replicate.rom.certify.estimators import Estimate


@dataclass
class Iteration:
    """New snapshots, and then a sweep of the training set with the larger basis."""

    number: int
    training: tuple[float, ...]
    snapshots: Sequence[Solve] = ()
    spurious: Solve | None = None
    """A reduced root without a solution, whose correction was added in place of a snapshot."""
    log: Sequence[Solve] = ()
    size: int = 0
    dimension: int = 0
    estimates: Sequence[Estimate] = ()
    added: tuple[float, ...] = ()
    """The training values that this iteration added."""
    exhausted: tuple[float, ...] = ()
    """Values known to have no new snapshot to give."""
    probed: tuple[float, ...] = ()
    """Values where a probe found no unseen branch. They may still give snapshots later."""
    full: bool = False
    stop: str = ""
    """`converged`, `size limit` or `no new snapshot`; empty while the algorithm goes on."""

    @property
    def saturated(self) -> bool:
        """Whether the basis cannot grow, or had no reason to. Only then can the algorithm end."""
        return self.full or not (self.snapshots or self.spurious)
