"""Learning the branches of one training line at full order."""

from __future__ import annotations

from collections.abc import Sequence

from replicate.branches.search.at_one_value import solutions_at
from replicate.branches.search.branch_search import search_branches
from replicate.branches.units import scaled_system
from replicate.problem.base import Problem
from replicate.rom.greedy.printed.snapshots import Snapshots
from replicate.rom.greedy.training import Box


def searched_snapshots(
    problem: Problem, box: Box, values: Sequence[float], effort: float
) -> tuple[Snapshots, list[str]]:
    """Every branch of a line, cut at the values and in its own middle; and what may be missing."""
    system = scaled_system(problem, box.interval)
    found = search_branches(system, effort)
    warnings, places = list(found.warnings) if found.branches else [], set(values)
    for low, high in ((branch[0].mu, branch[-1].mu) for branch in found.branches):
        if low < (middle := box.value(box.index((low + high) / 2))) < high:
            places.add(middle)
        else:
            warnings.append(f"The branch at mu = {low:g} is too short to be trained on.")
    cuts = [solutions_at(system, found.branches, mu, 0.0) for mu in sorted(places)]
    roots = [root for cut in cuts for root in cut.roots.values()]
    return Snapshots(roots, system.log), warnings + [text for c in cuts for text in c.warnings]
