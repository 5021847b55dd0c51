"""The state of a search for branches, as plain data: what it has found, and what is left to try."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from replicate.branches.continuation.arclength import Point
from replicate.branches.continuation.branch_tracer import BranchTracer
from replicate.branches.continuation.curves import Branch
from replicate.branches.continuation.switching import Crossing
from replicate.branches.systems.interface import Solve, State
from replicate.branches.units import SHARES


@dataclass
class Findings:
    """Branches, and what is known to be missing from them."""

    branches: list[Branch] = field(default_factory=list)
    special: list[Point] = field(default_factory=list)
    """Each fold and branch point once. They are points of the branches too."""
    warnings: list[str] = field(default_factory=list)
    escapes: list[float] = field(default_factory=list)
    """The last mu of each curve that runs off to infinity."""
    excluded: int = 0
    """How often a root was found that is not admissible."""
    attempts: int = 0
    """The deflated searches for distant branches."""


@dataclass
class GrowingCurve:
    """A curve that is being traced outward from its middle, first ahead and then behind."""

    behind: BranchTracer | None
    middle: list[Point]
    ahead: BranchTracer | None

    @property
    def tracers(self) -> list[BranchTracer]:
        closed = self.ahead and self.ahead.found.closed
        return [tracer for tracer in (self.ahead, None if closed else self.behind) if tracer]


@dataclass
class Progress:
    """What a search has found, and all that it has yet to try. It can go on from a copy."""

    given: list[Solve] = field(default_factory=list)
    """Roots whose curves are to be traced."""
    seeds: list[State] = field(default_factory=list)
    """Guesses for such roots."""
    found: Findings = field(default_factory=Findings)
    log: list[Solve] = field(default_factory=list)
    curve: GrowingCurve | None = None
    crossings: list[tuple[Point, Crossing]] = field(default_factory=list)
    turns: list[Point] = field(default_factory=list)
    near_misses: list[Point] = field(default_factory=list)
    detached: bool = False
    """Look beside near misses at zero effort too, although what lies there is joined to nothing."""
    starts: list[float] = field(default_factory=lambda: [*SHARES])
    """Where in the interval the problem's guess is still to be tried."""
    failures: list[Solve] = field(default_factory=list)
    """From that guess."""
    rescues: int = 0
    ends_tried: int = 0
    """The ends of branches from which `guesses` were made."""
    guesses: list[State] = field(default_factory=list)
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))
    random_attempts: int = 0
    work_without_news: int = 0
    """The work of the random attempts since the last new curve, or the number of scans."""
    remembered: tuple[int, str] = (0, "")
    """The system's `entries` and `exception` at the last pause."""
