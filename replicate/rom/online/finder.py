"""Every root of a finished model at any points, on a line or in a box."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import count
from math import inf

import numpy as np
from numpy.linalg import norm

from replicate.arrays import Mask, Matrix, Vector
from replicate.branches.admissible import admits_roughly, excludes_some
from replicate.branches.continuation.deflated import MAX_ROOTS, unused_number
from replicate.branches.newton.method import UNIT_FREE
from replicate.branches.systems.interface import Numbered, Solve
from replicate.problem.base import Problem
from replicate.problem.box import Others
from replicate.problem.parameters import slice_through
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.models.many_roots import Roots
from replicate.rom.online.atlas import Atlas
from replicate.rom.online.box_roots import BoxRoots, Found, completed
from replicate.rom.online.diagrams import Diagrams
from replicate.rom.online.equations import BoxEquations
from replicate.rom.online.interpolation import Named, RootInterpolant, first_edges
from replicate.rom.online.reduced_branches import roots_on_branches
from replicate.rom.online.special_points import Owned, SpecialPoints, with_tangents
from replicate.rom.online.surveys import (
    dense_atlas,
    from_training_roots,
    trained_atlas,
    trained_diagrams,
)
from replicate.rom.online.trained import TrainedModel

FAR = 2.0
"""A basis means nothing beyond this multiple of the radius of the ball about its training roots."""
LEAST_RADIUS = 0.25
"""That ball has at least this share of the size of its centre, or of a typical solution."""
SPARSE_CAUTION = 4.0
"""A few lines show little of how the special points bend, so their margins are this much wider."""
LARGEST_MESH = 5000
"""A model that assembles more unknowns than this in each step would wait too long for a curve."""
FITTED_AT_ONCE = 24
"""So many cells of known roots are fitted at the start, which costs about as much as loading."""

Admits = Callable[[Vector, Sequence[float]], bool]
"""Whether the problem admits the state of some coefficients, at a point."""


class RootFinder:
    """Its answer at a point does not depend on what was asked before.

    Newton's method starts from what training knew near the point, and the result is held against
    the number of solutions that training leads one to expect. `names` tells the branches of a line
    apart whose training had no search.
    """

    def __init__(
        self,
        trained: TrainedModel,
        names: Callable[[Numbered], Sequence[str]],
        admits: Admits | None = None,
    ) -> None:
        self.trained = trained
        self.equations = BoxEquations(trained)
        self._names = names
        self._admits = admits
        self._line = None if trained.box.others else trained.lines[()]

    def roots(self, points: Matrix, many: bool = False, clearance: float = 0.0) -> Found:
        """For `many`, a box first gets more lines, which repays thousands of points.

        In a box, a point within the share `clearance` of a special point counts as uncertain.
        """
        box = self.trained.box
        nearest = box.nearest(points)
        found = self._on_line(nearest) if self._line else self._in_box(nearest, many, clearance)
        is_outside = (nearest != points).any(axis=1)
        if not is_outside.any():
            return found
        leaving = is_outside[found.roots.owners]
        starts = found.roots[leaving]
        if self._line and self._may_lack_branches:  # One may have been lost before the border.
            rows = np.flatnonzero(is_outside)
            lines = [self._line] * len(rows)
            more = from_training_roots(self.equations, self._meant, lines, nearest[rows])
            starts = Roots.joined([starts, replace(more, owners=rows[more.owners])])
        outside = self._carried(starts, points)
        roots = Roots.joined([found.roots[~leaving], outside])
        roots = roots[np.argsort(roots.owners, kind="stable")]
        return Found(roots, found.amiss & ~is_outside, found.uncertain | is_outside)

    def on_slice(self, values: Sequence[float], at: Others) -> tuple[Numbered, list[float]]:
        """The roots at some values of one slice, and the values at which they are amiss."""
        roots: list[tuple[int, Solve]] = []
        rest = []
        for mu in values:
            series = self._interpolant and self._interpolant.curves(mu)
            if series:
                roots += zip(series.numbers, [Solve(mu, a) for a in series.at(mu)], strict=True)
            elif self._line and self.trained.box.holds(mu, at):
                roots += self._at_value(mu)
            else:
                rest.append(mu)
        amiss = [root.mu for _, root in roots if not root.converged]
        if rest:
            found = self.roots(self.trained.points(rest, at))
            roots += _as_solves(_numbered(found.roots, self._spare))
            amiss += np.array(rest)[found.amiss].tolist()
        return roots, amiss

    def special_points(self, points: Matrix, tangents: bool) -> tuple[SpecialPoints, Mask]:
        """Those within the range on each point's slice, and the slices where one may be missing."""
        box = self.trained.box
        diagrams = self._dense.diagrams if box.others else self._diagrams
        lines = diagrams.neighbours(box.in_shares(points)[:, 1:])
        followed = diagrams.followed(points, lines)
        special = followed.special
        low, high = box.interval
        special = special[(low <= special.points[:, 0]) & (special.points[:, 0] <= high)]
        special = self._meant(special)
        doubtful = (followed.lines < 0) | diagrams.is_unsolved[lines].any(axis=(1, 2))
        doubtful |= (box.nearest(points) != points).any(axis=1)
        doubtful |= (
            ~self._dense.complete[lines].all(axis=1) if box.others else self._may_lack_branches
        )
        return with_tangents(self.equations, special) if tangents else special, doubtful

    def is_far(self, states: Matrix) -> Mask:
        """Whether each state lies far from all that the model was trained on."""
        centre, radius = self._ball
        return np.asarray(~(norm(states - centre, axis=1) <= FAR * radius))

    @property
    def uncertainty(self) -> float:
        """How far a special point may lie from the true one, as a share of the range."""
        return self._diagrams.uncertainty

    def _carried(self, starts: Roots, points: Matrix) -> Roots:
        """From the box's border to points outside it.

        Further roots are sought only where the signs of the determinants show that a bifurcation
        was passed, and where training has seen more. Elsewhere they would be the basis's own, and
        not the problem's: it holds no snapshot of a branch that exists only outside the box.
        """
        arrived = self._admitted(self.equations.carried(starts, points[starts.owners]))
        before = self.equations.roots(starts).degrees(len(points))
        has_passed = arrived.degrees(len(points)) != before
        most = np.where(has_passed, self._most_roots, 0)
        return _numbered(completed(self.equations, self._admitted, arrived, most), self._spare)

    def _in_box(self, points: Matrix, many: bool, clearance: float) -> Found:
        atlas = self._dense if many else self._atlas
        caution = SPARSE_CAUTION if atlas is self._atlas else 1.0
        return BoxRoots(atlas, self._meant, points, clearance).found(caution)

    def _on_line(self, points: Matrix) -> Found:
        values, numbers = np.unique(points[:, 0], return_inverse=True)
        found, amiss = self.on_slice(values.tolist(), ())
        firsts = np.searchsorted([root.mu for _, root in found], values)
        counts = np.diff(firsts, append=len(found))[numbers]
        owners = np.repeat(np.arange(len(points)), counts)
        rows = firsts[numbers][owners] + np.arange(len(owners)) - np.searchsorted(owners, owners)
        states = np.reshape(
            [root.u for _, root in found], (len(found), self.trained.model.dimension)
        )
        branches = np.array([number for number, _ in found], dtype=int)
        roots = Roots.at(owners, points, states[rows], branches[rows])
        places = self.trained.box.in_shares(points)
        is_near = (np.abs(places - self._diagrams.edges) <= self.uncertainty).any(axis=1)
        return Found(roots, np.isin(points[:, 0], amiss), is_near | self._may_lack_branches)

    def _at_value(self, mu: float) -> Numbered:
        """By Newton's method on a line. A searched branch without a root gives its projection."""
        line = self.trained.lines[()]
        if line.branches:
            equations = self.equations.on_slice(self.trained.held)
            return list(roots_on_branches(equations, line.branches, mu, UNIT_FREE).items())
        roots = from_training_roots(
            self.equations, self._meant, [line], self.trained.points([mu], ())
        )
        roots = self.equations.roots(roots)  # Beside a fold, one more step gains digits.
        return _as_solves(_numbered(roots, self._spare))

    def _meant(self, roots: Owned) -> Owned:
        return self._admitted(roots[~self.is_far(roots.states)])

    def _admitted(self, roots: Owned) -> Owned:
        if self._admits is None:
            return roots
        verdicts = map(self._admits, roots.states, roots.points.tolist())
        return roots[np.fromiter(verdicts, dtype=bool, count=len(roots))]

    @property
    def _may_lack_branches(self) -> bool:
        line = self.trained.lines[()]
        return not (line.complete if line.branches else self.trained.every_branch)

    @cached_property
    def _most_roots(self) -> int:
        """The most at any training point. That is no limit if training sought only one branch."""
        if not self.trained.every_branch:
            return MAX_ROOTS
        lines = self.trained.lines.values()
        return max((len(seeds) for line in lines for seeds in line.roots.values()), default=0)

    @cached_property
    def _spare(self) -> int:
        """The first number that no branch of a line has."""
        if self._line is None:
            return 0
        seeds = [seed for seeds in self._line.roots.values() for seed in seeds]
        return max(len(self._line.branches), unused_number(seeds))

    @cached_property
    def _ball(self) -> tuple[Vector, float]:
        states = self.trained.states
        if not len(states):
            return np.zeros(states.shape[1]), inf
        centre = (states.min(axis=0) + states.max(axis=0)) / 2
        least = LEAST_RADIUS * (norm(centre) + self.trained.scale)
        return centre, float(max(least, norm(states - centre, axis=1).max()))

    @cached_property
    def _diagrams(self) -> Diagrams:
        return trained_diagrams(self.equations)

    @cached_property
    def _atlas(self) -> Atlas:
        return trained_atlas(self._diagrams, self._meant)

    @cached_property
    def _dense(self) -> Atlas:
        return dense_atlas(self._atlas, self._meant)

    @cached_property
    def _interpolant(self) -> RootInterpolant | None:
        """Curves through the roots of a line, where fitting them pays."""
        line = self._line
        model = self.trained.model
        if line is None or any(branch.on_continuum for branch in line.branches.values()):
            return None
        if not model.dimension or model.assembled > LARGEST_MESH:
            return None
        known = {} if line.branches else self._known_roots()
        edges = first_edges(self.trained.box.interval, line.branches.values(), known)
        equations = self.equations.on_slice(self.trained.held)
        interpolant = RootInterpolant(
            equations, edges, lambda mu: self._named(self._at_value(mu)), known
        )
        if known and not model.assembled:
            interpolant.fit_known(FITTED_AT_ONCE)
        return interpolant

    def _known_roots(self) -> dict[float, Named]:
        """The roots at the training values, if they are all that there are."""
        roots = self.trained.lines[()].roots
        if not self.trained.every_branch or len(roots) < 2:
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
        is_searched = self.trained.lines[()].branches
        names = [str(number) for number, _ in roots] if is_searched else self._names(roots)
        return dict(zip(names, roots, strict=True))


def admits_of(problem: Problem, basis: Callable[[], Basis], accuracy: float) -> Admits | None:
    """None for a problem that admits every state. Otherwise its verdict, which needs the basis."""
    if not excludes_some(problem):
        return None

    def admits(a: Vector, point: Sequence[float]) -> bool:
        return admits_roughly(slice_through(problem, point), basis().state(a), point[0], accuracy)

    return admits


def _numbered(roots: Roots, spare: int) -> Roots:
    """Each root that has no branch, or that of another at its point, gets a number from `spare`."""
    branches = roots.branches.copy()
    taken: set[tuple[int, int]] = set()
    for k, (owner, number) in enumerate(zip(roots.owners.tolist(), branches.tolist(), strict=True)):
        if number < 0 or (owner, number) in taken:
            branches[k] = next(n for n in count(spare) if (owner, n) not in taken)
        taken.add((owner, int(branches[k])))
    return replace(roots, branches=branches)


def _as_solves(roots: Roots) -> list[tuple[int, Solve]]:
    solves = map(Solve, roots.points[:, 0].tolist(), roots.states)
    return list(zip(roots.branches.tolist(), solves, strict=True))
