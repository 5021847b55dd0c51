"""A model's roots along one training line, which bisects its way to the bifurcations."""

from __future__ import annotations

from bisect import bisect
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from replicate.branches.continuation.deflated import Seed, deflated_continuation
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Solve
from replicate.problem.base import Problem
from replicate.rom.greedy.training import CELLS, CLEARANCE, Box, Line, Others
from replicate.rom.models.condensed import slice_system
from replicate.rom.models.galerkin import ReducedSystem
from replicate.rom.models.many_roots import every_root
from replicate.rom.models.reducer import ReducedModel

JUMP = 0.1
"""Neighbouring roots that differ by more, relative to all on the line, may hide two folds."""


def sweep_line(
    problem: Problem,
    model: ReducedModel,
    box: Box,
    at: Others,
    values: Sequence[float],
    seeds: Sequence[Seed],
    explore: bool,
    settings: NewtonSettings,
) -> Line:
    """Every root at the values (Algorithm 7), and at more of them where the roots change fast.

    Without `explore`, only the branches of the seeds are followed.
    """
    on_line = slice_system(model, box.slice(problem, at))
    system, seeds = on_line.system, [Seed(s.mu, on_line.unknowns(s.u)) for s in seeds]
    ensemble = deflated_continuation(system, values, settings, seeds, explore)
    roots = {box.index(mu): list(found.values()) for mu, found in ensemble}
    _bisect(system, box, roots, settings)
    cells = [i for i, j in pairwise(sorted(roots)) if len(roots[i]) != len(roots[j])]
    for beside in (index for i in cells for index in (i - CLEARANCE, i + 1 + CLEARANCE)):
        if 0 < beside < CELLS and beside not in roots:
            known = sorted(roots)
            around = known[bisect(known, beside) - 1 :][:2]
            guesses = [root.u for index in around for root in roots[index]]
            roots[beside] = every_root(system, box.value(beside), guesses, settings)
    _bisect(system, box, roots, settings)
    cells = [i for i, j in pairwise(sorted(roots)) if len(roots[i]) != len(roots[j])]

    def stored(index: int) -> list[Solve]:
        mu, found = box.value(index), roots[index]
        rows = on_line.coefficients(np.array([root.u for root in found]), [mu] * len(found))
        norms = [float(np.linalg.norm(system.residual(root.u, mu))) for root in found]
        triples = zip(found, rows, norms, strict=True)
        return [replace(root, u=a, residual=r, deflated=(), seconds=0.0) for root, a, r in triples]

    clear = [k for k in sorted(roots) if all(abs(k - i - 0.5) > CLEARANCE for i in cells)]
    return Line(
        {box.value(index): stored(index) for index in clear or [0]},
        tuple(box.value(i + 0.5) for i in cells),
        (len(roots[0]), *(len(roots[i + 1]) for i in cells)),
    )


def _bisect(
    system: ReducedSystem, box: Box, roots: dict[int, list[Solve]], settings: NewtonSettings
) -> None:
    """Add lattice points until neighbours have like roots, or are one cell apart."""
    everything = np.array([root.u for found in roots.values() for root in found])
    extent = cdist(everything, everything).max() if len(everything) else 0.0
    settled: set[tuple[int, int]] = set()

    def near(root: Solve, others: Sequence[Solve]) -> bool:
        closest = min((other.u for other in others), key=lambda u: system.norm(u - root.u))
        return system.norm(closest - root.u) <= JUMP * extent or system.same_root(closest, root.u)

    while pair := next((p for p in pairwise(sorted(roots)) if p not in settled), None):
        settled.add(pair)
        poor, rich = sorted(pair, key=lambda index: len(roots[index]))
        guesses = [root.u for root in roots[poor] + roots[rich]]
        if len(roots[poor]) == len(roots[rich]) and all(near(r, roots[poor]) for r in roots[rich]):
            continue
        if abs(poor - rich) > 1:
            middle = (poor + rich) // 2
            roots[middle] = every_root(system, box.value(middle), guesses, settings)
        elif len(found := every_root(system, box.value(poor), guesses, settings)) > len(
            roots[poor]
        ):
            roots[poor] = found  # The sweep had missed a root, which may go on beyond.
            settled = {pair for pair in settled if poor not in pair}
