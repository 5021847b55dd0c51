"""Roots of a reduced system from many guesses at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import numpy as np
from scipy.linalg.lapack import dgesv

from replicate.arrays import Matrix, Vector
from replicate.branches.continuation.deflated import (
    Seed,
    deflated_continuation,
    deflated_root,
    search_beside,
    unused_number,
)
from replicate.branches.newton.method import SHRINKING, NewtonSettings
from replicate.branches.systems.interface import STALLED, Solve
from replicate.rom.models.condensed import SliceSystem
from replicate.rom.models.galerkin import ReducedSystem

LAST_STEP = 1e-6
"""After a step this short, relative to the root, about its square is left of the error."""
PATIENCE = 2
"""A guess is given up after this many steps in a row that are no shorter than an earlier one."""
ENTRIES = 2**19
"""The Jacobians of one batch have about this many entries, so that they stay in the cache."""


def newton_together(
    equations: SliceSystem, values: Sequence[float], guesses: Matrix, settings: NewtonSettings
) -> list[Solve]:
    """Newton's method from each guess at its own mu. A residual is that before the last step.

    It has a loop of its own, in which one matrix product serves all guesses. That makes
    predictions fast.
    """
    size = max(1, ENTRIES // max(1, equations.model.entries))
    starts = range(0, len(values), size)
    parts = (
        _iterate(equations, values[k : k + size], guesses[k : k + size], settings) for k in starts
    )
    with np.errstate(all="ignore"):
        return list(chain(*parts))


def every_root(
    equations: SliceSystem,
    mu: float,
    guesses: Sequence[Vector],
    settings: NewtonSettings,
    most: int,
) -> list[Solve]:
    """The roots that the guesses lead to, and those that deflation finds between them.

    While they are fewer than `most`, it also looks beside each along its critical mode.
    """
    system = equations.system
    solves = newton_together(equations, [mu] * len(guesses), np.array(guesses), settings)
    roots = system.distinct(solves)
    if not system.dimension:
        return roots
    for root in roots:  # The list grows, and new roots are searched from in their turn.
        for guess in _between(system, root, roots):
            new = deflated_root(system, mu, guess, roots, settings)
            if new:
                roots.append(new)
        if len(roots) < most:
            roots += search_beside(system, root, system.critical_mode(root.u, mu), roots, settings)
    return roots


def continued_roots(
    equations: SliceSystem, values: Sequence[float], seeds: Sequence[Seed], settings: NewtonSettings
) -> list[tuple[int, Solve]]:
    """Every root at the values, with its branch, by deflated continuation from the seeds."""
    grid = [*values, *(seed.mu for seed in seeds)]
    seeds = [replace(seed, u=equations.unknowns(seed.u)) for seed in seeds]
    found = deflated_continuation(
        equations.system, grid, settings, seeds, True, unused_number(seeds)
    )
    wanted = set(values)
    return [
        (number, equations.lifted(root))
        for mu, roots in found
        if mu in wanted
        for number, root in roots.items()
    ]


def _between(system: ReducedSystem, root: Solve, roots: Sequence[Solve]) -> list[Vector]:
    """Neighbours whose determinants have one sign are mostly parted by a third root."""
    others = (other for other in roots if other is not root)
    nearest = min(others, key=lambda other: system.norm(other.u - root.u), default=None)
    if nearest is None:
        return []
    first, second = (np.linalg.slogdet(system.jacobian(r.u, r.mu))[0] for r in (root, nearest))
    return [(root.u + nearest.u) / 2] if first == second else []


def _iterate(
    equations: SliceSystem, values: Sequence[float], guesses: Matrix, settings: NewtonSettings
) -> list[Solve]:
    system = equations.system
    if not system.dimension:
        return [Solve(mu, np.zeros(0)) for mu in values]
    count = len(values)
    states = np.array(guesses, dtype=float)
    going = np.arange(count)
    settled = np.zeros(count, dtype=bool)
    shortest, norms = np.full((2, count), np.inf)
    steps, idle = np.zeros((2, count), dtype=int)
    while len(going):
        residuals, jacobians = equations.model.linearised(
            states[going], equations.points(values)[going]
        )
        changes = np.array(list(map(_solved, jacobians, residuals)))
        states[going] -= changes
        lengths, magnitudes = (np.linalg.norm(x, axis=1) for x in (changes, states[going]))
        norms[going] = np.linalg.norm(residuals, axis=1)
        steps[going] += 1
        idle[going] = np.where(lengths < SHRINKING * shortest[going], 0, idle[going] + 1)
        shortest[going] = np.minimum(shortest[going], lengths)
        finite = np.isfinite(magnitudes)
        settled[going] = finite & (lengths <= LAST_STEP * (magnitudes + system.scale))
        hopeful = finite & (idle[going] < PATIENCE) & (steps[going] < settings.max_iterations)
        going = going[hopeful & ~settled[going]]
    failures = np.where(settled, "", STALLED).tolist()
    return list(map(Solve, values, states, failures, steps.tolist(), norms.tolist()))


def _solved(jacobian: Matrix, residual: Vector) -> Vector:
    if not residual.any():  # An exact root needs no step, even where the Jacobian is singular.
        return residual
    *_, solution, singular = dgesv(jacobian, residual)
    return np.full_like(residual, np.nan) if singular else np.asarray(solution)
