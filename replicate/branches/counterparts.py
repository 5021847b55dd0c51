"""Which solutions on a fine mesh are those of a coarse one, and correcting the one to the other.

A coarse state is always given here as its interpolant on the fine mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.admissible import admits
from replicate.branches.continuation.arclength import Point
from replicate.branches.continuation.curves import Branch, interpolated
from replicate.branches.newton.broyden import correct
from replicate.branches.newton.method import UNIT_FREE, newton
from replicate.branches.systems.interface import NEAR_SINGULAR, Solve
from replicate.branches.systems.linearisation import Linearisation
from replicate.branches.systems.scaled import Metric, ScaledSystem

ALIKE = 0.5
"""States that differ by more than this share of their magnitude are not one solution on two meshes.
A mesh's error grows with the whole of a solution, however little that changes along its branch."""


def mutually_nearest(distances: Matrix, limit: float = ALIKE) -> dict[int, int]:
    """The pairs of a row and a column, within the limit, of which each is the other's nearest."""
    if not distances.size:
        return {}
    nearest_rows = distances.argmin(axis=0)
    return {
        row: column
        for row, column in enumerate(distances.argmin(axis=1).tolist())
        if nearest_rows[column] == row and distances[row, column] <= limit
    }


def paired(
    system: ScaledSystem, coarse: Sequence[Vector], fine: Sequence[Vector], limit: float = ALIKE
) -> dict[int, int]:
    """The place of its counterpart, for each coarse state that has one at the same mu."""
    distances = [[system.norm(u - v) / system.magnitude(v) for v in fine] for u in coarse]
    return mutually_nearest(np.array(distances), limit)


def paired_branches(
    system: ScaledSystem,
    coarse: Sequence[Branch],
    fine: Sequence[Branch],
    mu: float,
    limit: float = ALIKE,
) -> dict[int, int]:
    """The same for the branches that pass mu, by their numbers."""

    def passing(branches: Sequence[Branch]) -> dict[int, Vector]:
        states = (interpolated(system, branch, mu) for branch in branches)
        return {number: u for number, u in enumerate(states) if u is not None}

    old = passing(coarse)
    new = passing(fine)
    pairs = paired(system, [*old.values()], [*new.values()], limit)
    return {[*old][row]: [*new][column] for row, column in pairs.items()}


def telling_values(branch: Branch) -> list[float]:
    """Values of mu at which to look for a branch on another mesh, where its special points move.

    They are the middle of each stretch between special points, and the ends that are not special.
    """
    inner = [point.mu for point in branch[1:-1] if point.kind]
    middles = [(a + b) / 2 for a, b in pairwise([branch[0].mu, *inner, branch[-1].mu])]
    return middles + [end.mu for end in (branch[0], branch[-1]) if not end.kind]


def corrected(system: ScaledSystem, guesses: Sequence[Vector], mu: float) -> list[Solve | None]:
    """The root of each guess. None if Newton's method fails, or ends on another solution."""
    solves = [newton(system, mu, guess, UNIT_FREE) for guess in guesses]
    roots = [root for root in system.distinct(solves, NEAR_SINGULAR) if admits(system, root.u, mu)]
    pairs = paired(system, guesses, [root.u for root in roots])
    return [roots[pairs[k]] if k in pairs else None for k in range(len(guesses))]


def moved_fold(system: ScaledSystem, fold: Point) -> float | None:
    """The mu of a coarse fold on the fine mesh, or None if no curve is found there.

    The fine curve is cut by the plane through the fold that is normal to its tangent. Since mu is
    stationary at a fold, the cut has the fine fold's mu to second order in the meshes' difference.
    """
    with np.errstate(all="ignore"):
        try:
            linear = Linearisation(system, fold.root.u, fold.mu, kernel=False)
        except np.linalg.LinAlgError:
            return None
        root = correct(linear, fold.z, Metric(system, fold.z).weigh(fold.tangent), ALIKE)
    return root.mu if root.converged else None
