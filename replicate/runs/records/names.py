"""The names of solutions. Every command takes them from `names_among`."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from weakref import WeakKeyDictionary

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.curves import Branch, reaches
from replicate.branches.systems.interface import Numbered, Solve
from replicate.branches.units import solution_scale
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Outputs, Problem, given_names, numbered
from replicate.problem.fingerprint.definition import per_problem
from replicate.problem.parameters import default_values
from replicate.problem.ranges import ranges, whole
from replicate.rom.basis.orthonormal import tie_breaker

Labels = Mapping[Solve, tuple[str, Outputs]]
"""Each root's name and outputs."""

TIED = 2e-3
"""Outputs that differ by less, relative to their size, may be equal but for a model's error."""

_output_sizes: WeakKeyDictionary[Problem, Vector] = per_problem()


def names_among(
    problem: Problem,
    numbers: Sequence[int],
    outputs: Sequence[Outputs],
    state: Callable[[int], Vector],
) -> Sequence[str]:
    """Name coexisting solutions, given their branches' numbers, outputs and full-order states.

    The problem's own names come first. Otherwise, with one parameter, a solution has the number of
    its branch. With several, no number can follow a branch: around a cusp, one turns into another.
    Solutions are then numbered in the order of their outputs.
    """
    names = given_names(problem, outputs)
    if names:
        return names
    if len(ranges(whole(problem))) > 1:
        order = _in_order(problem, outputs, state)
        numbers = [order.index(k) for k in range(len(outputs))]
    return [f"branch-{number}" for number in numbers]


def label_roots(
    problem: Problem,
    roots: Numbered,
    outputs: Sequence[Outputs] | None = None,
    state: Callable[[Vector], Vector] = np.asarray,
) -> Labels:
    """The name and outputs of each root. Reduced roots bring their own `outputs` and `state`."""
    if outputs is None:
        outputs = [problem.outputs(root.u, root.mu) for _, root in roots]
    groups = defaultdict(list)
    for (number, root), own in zip(roots, outputs, strict=True):
        groups[root.mu].append((number, root, own))

    def label_group(
        numbers: Sequence[int], coexisting: Sequence[Solve], values: Sequence[Outputs]
    ) -> Labels:
        names = names_among(problem, numbers, values, lambda k: state(coexisting[k].u))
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
        return names_among(problem, company, values, lambda i: nearest[i].root.u)[company.index(k)]

    return numbered([name(k) for k in range(len(branches))])


def _in_order(
    problem: Problem, outputs: Sequence[Outputs], state: Callable[[int], Vector]
) -> list[int]:
    """By the first output, where that ties by the next, and last by a functional of the state."""
    if len(outputs) < 2:
        return list(range(len(outputs)))
    rows = [list(values.values()) for values in outputs]
    sizes = _typical_changes(whole(problem)).tolist()

    def order(tied: list[int], column: int) -> list[int]:
        if len(tied) == 1:
            return tied
        if column == len(rows[0]):
            return sorted(tied, key=lambda k: tie_breaker(state(k)))
        size = max(sizes[column] if sizes else 0.0, *(abs(row[column]) for row in rows))
        first, *rest = sorted(tied, key=lambda k: rows[k][column])
        groups = [[first]]
        for k in rest:
            if rows[k][column] - rows[groups[-1][-1]][column] > TIED * size:
                groups.append([])
            groups[-1].append(k)
        return [k for group in groups for k in order(group, column + 1)]

    return order(list(range(len(rows))), 0)


def _typical_changes(problem: Problem) -> Vector:
    """How much each output changes with the state. One that a symmetry makes zero has no size."""
    if problem not in _output_sizes:
        ramp = np.linspace(0.5, 1.5, problem.size)
        ramp *= solution_scale(problem) / norm_in(problem.product, ramp)
        point = default_values(problem).values()
        _output_sizes[problem] = np.zeros(0)
        with np.errstate(all="ignore"), suppress(ArithmeticError, ValueError):
            before = problem.outputs(problem.lifting, *point)
            after = problem.outputs(problem.lifting + ramp, *point)
            changes = np.abs([after[name] - before[name] for name in before])
            _output_sizes[problem] = np.nan_to_num(changes, posinf=0.0)
    return _output_sizes[problem]
