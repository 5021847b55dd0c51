"""Every root of a finished model on one slice, by the surest way that its training allows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import count, pairwise

import numpy as np

from replicate.branches.continuation.deflated import bracketed, unused_number
from replicate.branches.systems.interface import Numbered, Solve
from replicate.branches.units import solution_scale
from replicate.problem.box import Others
from replicate.rom.models.condensed import SliceSystem
from replicate.rom.models.many_roots import continued_roots
from replicate.rom.models.operators import TensorSystem
from replicate.rom.models.projected import ProjectedSystem
from replicate.rom.models.reducer import condensed, held_values
from replicate.rom.online.between_lines import BetweenLines
from replicate.rom.online.interpolation import Named, RootInterpolant, graded_edges
from replicate.rom.online.reduced_branches import roots_on_branches
from replicate.rom.online.trained import TrainedModel

EVEN_CELLS = 32
"""Where training did not store every root, they are sought at the ends of so many cells."""
CELLS_PER_SEGMENT = 4
"""Between two special points an interpolant starts with so many cells."""
LARGEST_MESH = 5000
"""A model that assembles more unknowns than this in each step would wait too long for a curve."""
FITTED_AT_ONCE = 24
"""So many cells of known roots are fitted at the start, which costs about as much as loading."""


class RootFinder:
    """Its answer at a value does not depend on what was asked before.

    `names` tells the branches of a model apart whose training had no search. `every_branch` says
    whether that training sought more than one. `admits` judges the roots that lie on no searched
    branch.
    """

    def __init__(
        self,
        trained: TrainedModel,
        at: Others,
        names: Callable[[Numbered], Sequence[str]],
        every_branch: bool,
        admits: Callable[[Solve], bool] = lambda root: True,
    ) -> None:
        self._trained = trained
        self._at = at
        self._names = names
        self._every_branch = every_branch
        self._admits = admits
        self._problem = trained.box.slice(trained.problem, at)
        line = trained.lines.get(at)
        self._branches = line.branches if line else {}

    def roots(self, values: Sequence[float]) -> tuple[Numbered, list[float]]:
        """The roots at the values, and the values at which they are not what training expects."""
        box = self._trained.box
        found: list[tuple[int, Solve]] = []
        off_line = []
        for mu in values:
            series = self._interpolant and self._interpolant.curves(mu)
            if series:
                found += zip(series.numbers, [Solve(mu, a) for a in series.at(mu)], strict=True)
            elif box.others and not (self._branches and box.holds(mu, self._at)):
                off_line.append(mu)
            else:
                found += self.on_line(mu)
        unresolved = [root.mu for _, root in found if not root.converged]
        if off_line:
            for mu, roots in self._between.roots(off_line).items():
                found += enumerate(roots)
                if not self._between.expects(mu, len(roots)):
                    unresolved.append(mu)
        return found, unresolved

    def on_line(self, mu: float) -> Numbered:
        """By Newton's method from the searched branches, and else by deflated continuation.

        Where a searched branch has no reduced root, its projection stands in, marked as failed.
        """
        trained = self._trained
        if self._branches and trained.box.holds(mu, self._at):
            return list(
                roots_on_branches(self._condensed, self._branches, mu, trained.newton).items()
            )
        known = trained.lines[self._at].roots
        near = bracketed([mu], list(known)) if known else []
        seeds = [seed for value in reversed(near) for seed in known[value]]
        found = continued_roots(self._plain, [mu], seeds, trained.newton)
        return [(number, root) for number, root in found if self._admits(root)]

    @cached_property
    def _plain(self) -> SliceSystem:
        """The equations in all coefficients, whose norm is the one that deflation is meant for."""
        return SliceSystem(
            self._trained.model, held_values(self._problem), solution_scale(self._problem)
        )

    @cached_property
    def _condensed(self) -> SliceSystem:
        return condensed(self._trained.pivoted, self._problem)

    @cached_property
    def _between(self) -> BetweenLines:
        return BetweenLines(self._trained, self._at, self._condensed, self._admits)

    @cached_property
    def _interpolant(self) -> RootInterpolant | None:
        """None where fitting curves would not pay, as on one of the many slices of a box."""
        trained = self._trained
        if trained.box.others or any(branch.on_continuum for branch in self._branches.values()):
            return None
        system = self._plain.system
        assembles = isinstance(system, ProjectedSystem)
        if not system.dimension or (assembles and self._problem.size > LARGEST_MESH):
            return None

        known = {} if self._branches else self._known_roots()
        edges = self._edges(known)
        interpolant = RootInterpolant(
            self._condensed, trained.newton, edges, lambda mu: self._named(self.on_line(mu)), known
        )
        if known and isinstance(system, TensorSystem):
            interpolant.fit_known(FITTED_AT_ONCE)
        return interpolant

    def _edges(self, known: dict[float, Named]) -> list[float]:
        """The first cells of the interpolant. None has a known special point inside it."""
        low, high = self._trained.box.interval
        if self._branches:
            ends = {end for branch in self._branches.values() for end in (branch.low, branch.high)}
            special = [low, *sorted(mu for mu in ends if low < mu < high), high]
            parts = [np.linspace(*gap, CELLS_PER_SEGMENT + 1) for gap in pairwise(special)]
            return [float(mu) for mu in np.unique(parts)]
        even = [float(mu) for mu in np.linspace(low, high, EVEN_CELLS + 1)]
        if not known:
            return even
        graded = graded_edges(known, (low, high))
        return sorted(graded + [mu for mu in even if not graded[0] <= mu <= graded[-1]])

    def _known_roots(self) -> dict[float, Named]:
        """The roots at the training values, if they are all that there are."""
        roots = self._trained.lines[self._at].roots
        if not self._every_branch or len(roots) < 2:
            return {}
        known = {}
        for mu, seeds in roots.items():
            spare = count(unused_number(seeds))
            numbered = [
                (next(spare) if s.branch is None else s.branch, Solve(mu, s.u)) for s in seeds
            ]
            known[mu] = self._named(numbered)
        return known

    def _named(self, roots: Numbered) -> Named:
        names = [str(number) for number, _ in roots] if self._branches else self._names(roots)
        return dict(zip(names, roots, strict=True))
