"""Full-order snapshots at one parameter value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from replicate.arrays import Vector
from replicate.branches.admissible import NOT_ADMISSIBLE, admits, excludes_some
from replicate.branches.continuation.deflated import deflated_root, search_afar, search_beside
from replicate.branches.continuation.natural import follow
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.newton.rescue import first_root
from replicate.branches.systems.full import FullSystem
from replicate.branches.systems.interface import Solve
from replicate.branches.units import full_system, scaled_system
from replicate.problem.base import Problem
from replicate.rom.basis.orthonormal import tie_breaker

LOG_STEP = 0.1
"""A snapshot is continued in steps that change mu by about this share."""
EVEN_VALUES = 11
"""Across zero, where no share will do, it passes through so many even values."""


@dataclass(frozen=True)
class Snapshots:
    """The roots that a task found, and every solve that it took."""

    roots: Sequence[Solve]
    log: Sequence[Solve]


def plain_snapshots(
    problem: Problem, values: Sequence[float], settings: NewtonSettings
) -> Snapshots:
    """Newton's method from the trivial guess at each value."""
    system = full_system(problem)
    solves = [_from_guess(system, mu, settings) for mu in values]
    return Snapshots([solve for solve in solves if solve.converged], solves)


def single_snapshot(
    problem: Problem, mu: float, nearest: Sequence[Solve], settings: NewtonSettings
) -> Snapshots:
    """Newton's method from the trivial guess, or if that fails, continuation from a snapshot."""
    system = full_system(problem)
    solve = _from_guess(system, mu, settings)
    if solve.converged:
        return Snapshots([solve], system.log)
    return Snapshots(
        _continued(system, nearest[0], mu, (), settings) if nearest else [], system.log
    )


def deflated_snapshots(
    problem: Problem,
    mu: float,
    stored: Sequence[Solve],
    guesses: Sequence[Vector],
    nearest: Sequence[Solve],
    settings: NewtonSettings,
) -> Snapshots:
    """Every root that deflation finds at mu, besides those `stored` (Algorithm 8).

    The guesses are the reduced roots, then the `nearest` stored snapshots continued to mu, then
    those snapshots as they are, and last whatever the normal form predicts beside each root.
    """
    system = full_system(problem)
    roots = list(stored)
    for guess in guesses:
        if any(system.same_root(guess, root.u) for root in roots):
            continue
        new = deflated_root(system, mu, guess, roots, settings)
        if new:
            roots.append(new)
    for snapshot in nearest:
        if len(roots) < len(nearest):
            roots += _continued(system, snapshot, mu, roots, settings)
    if not roots:
        first = newton(system, mu, system.guess(mu), settings)
        if first.converged:
            roots.append(first)
    afar = [system.guess(mu), *(snapshot.u for snapshot in nearest if snapshot.mu != mu)]
    roots += search_afar(system, mu, afar, roots, settings)
    for root in roots:
        roots += search_beside(system, root, system.critical_mode(root.u, mu), roots, settings)
    return Snapshots(sorted(roots[len(stored) :], key=lambda root: tie_breaker(root.u)), system.log)


def _from_guess(system: FullSystem, mu: float, settings: NewtonSettings) -> Solve:
    """Algorithm 1 as the paper has it, or with no tolerance in units, damped."""
    if settings.tolerance is None:
        scaled = scaled_system(system.problem)
        root = first_root(scaled, mu)
        if root.converged and not admits(scaled, root.u, mu):
            root = replace(root, failure=NOT_ADMISSIBLE)
        return system.note(root)
    return newton(system, mu, system.guess(mu), settings)


def _continued(
    system: FullSystem, start: Solve, mu: float, known: Sequence[Solve], settings: NewtonSettings
) -> list[Solve]:
    """The root that continuation from `start` reaches, if it gets there and the root is new."""
    between = np.linspace(start.mu, mu, EVEN_VALUES)
    if mu * start.mu > 0:
        between = np.geomspace(start.mu, mu, 2 + int(abs(np.log(mu / start.mu)) / LOG_STEP))
    targets = [*between[1:-1].tolist(), mu]
    reached = [solve for solve in follow(system, start, targets, settings) if solve.mu == mu]
    if excludes_some(system.problem):
        reached = [s for s in reached if admits(scaled_system(system.problem), s.u, mu)]
    return [s for s in reached if not any(system.same_root(s.u, root.u) for root in known)]
