"""The names and outputs of the roots and the branches that a run stores."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.curves import Branch, reaches
from replicate.branches.systems.interface import Numbered, Solve
from replicate.problem.base import Outputs, Problem, numbered
from replicate.rom.basis.orthonormal import tie_breaker
from replicate.rom.online.naming import Naming

Labels = Mapping[Solve, tuple[str, Outputs]]
"""Each root's name and outputs."""


def label_roots(
    problem: Problem,
    roots: Numbered,
    outputs: Sequence[Outputs] | None = None,
    state: Callable[[Vector], Vector] = np.asarray,
    naming: Naming | None = None,
) -> Labels:
    """The name and outputs of each root. Reduced roots bring their own `outputs` and `state`."""
    if outputs is None:
        outputs = [problem.outputs(root.u, root.mu) for _, root in roots]
    naming = naming or Naming.of(problem)
    groups = defaultdict(list)
    for (number, root), own in zip(roots, outputs, strict=True):
        groups[root.mu].append((number, root, own))

    def label_group(
        numbers: Sequence[int], coexisting: Sequence[Solve], values: Sequence[Outputs]
    ) -> Labels:
        names = naming(numbers, values, lambda k: tie_breaker(state(coexisting[k].u)))
        return dict(zip(coexisting, zip(numbered(names), values, strict=True), strict=True))

    labels: dict[Solve, tuple[str, Outputs]] = {}
    for group in groups.values():
        labels.update(label_group(*zip(*group, strict=True)))
    return labels


def branch_names(problem: Problem, branches: Sequence[Branch]) -> list[str]:
    """Name each branch among the others, at one of its points where most of them coexist."""
    outputs = [[problem.outputs(p.root.u, p.mu) for p in branch] for branch in branches]

    def present(mu: float) -> list[int]:
        return [k for k, branch in enumerate(branches) if reaches(branch, mu)]

    def interpolated(k: int, mu: float) -> Outputs:
        values = [point.mu for point in branches[k]]
        return {
            key: float(np.interp(mu, values, [o[key] for o in outputs[k]])) for key in outputs[k][0]
        }

    def name(k: int) -> str:
        ordinary = [point for point in branches[k] if not point.kind] or branches[k]
        counts = {point.mu: len(present(point.mu)) for point in ordinary}
        crowded = [mu for mu, count in counts.items() if count == max(counts.values())]
        mu = crowded[len(crowded) // 2]
        company = present(mu)
        nearest = [min(branches[j], key=lambda point: abs(point.mu - mu)) for j in company]
        values = [interpolated(j, mu) for j in company]
        names = Naming.of(problem)(company, values, lambda i: tie_breaker(nearest[i].root.u))
        return names[company.index(k)]

    return numbered([name(k) for k in range(len(branches))])
