"""The names of coexisting solutions. Every command and every model takes them from `Naming`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from replicate.arrays import Vector
from replicate.branches.units import solution_scale
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Outputs, Problem, given_names, is_replaced
from replicate.problem.fingerprint.definition import per_problem
from replicate.problem.parameters import default_values
from replicate.problem.ranges import ranges, whole

TIED = 2e-3
"""Outputs that differ by less, relative to their size, may be equal but for a model's error."""

Tie = Callable[[int], float]
"""A fixed functional of each solution's state, by the solution's place in a list."""

_output_sizes: WeakKeyDictionary[Problem, Vector] = per_problem()


@dataclass(frozen=True, eq=False)
class Naming:
    """The problem's own names come first.

    Otherwise, with one parameter, a solution has the number of its branch. With several, no number
    can follow a branch: around a cusp, one turns into another. Solutions are then numbered in the
    order of their outputs.
    """

    own: Callable[[Sequence[Outputs], Tie], Sequence[str] | None] | None
    by_outputs: bool
    sizes: Callable[[], Vector]
    """How much each output changes with the state. One that a symmetry makes zero has no size."""

    @classmethod
    def of(cls, problem: Problem) -> Naming:
        problem = whole(problem)

        def own(outputs: Sequence[Outputs], tie: Tie) -> Sequence[str] | None:
            return given_names(problem, outputs)

        has_names = is_replaced(problem, "branch_names")
        sizes = partial(_typical_changes, problem)
        return cls(own if has_names else None, len(ranges(problem)) > 1, sizes)

    def __call__(
        self, numbers: Sequence[int], outputs: Sequence[Outputs], tie: Tie
    ) -> Sequence[str]:
        """Given the numbers of the solutions' branches, and their outputs."""
        names = self.own(outputs, tie) if self.own else None
        if names:
            return names
        if self.by_outputs:
            numbers = self.ranks(outputs, tie)
        return [f"branch-{number}" for number in numbers]

    def ranks(self, outputs: Sequence[Outputs], tie: Tie) -> list[int]:
        """By the first output, where that ties by the next, and last by the functional."""
        if len(outputs) < 2:
            return list(range(len(outputs)))
        rows = [list(values.values()) for values in outputs]
        order = _in_order(list(range(len(rows))), 0, rows, self.sizes().tolist(), tie)
        return [order.index(k) for k in range(len(rows))]


def _in_order(
    tied: list[int], column: int, rows: list[list[float]], sizes: list[float], tie: Tie
) -> list[int]:
    """Sort the rows that are `tied` in all earlier columns.

    A closure that called itself would keep `tie` and its states until the next garbage collection.
    """
    if len(tied) == 1:
        return tied
    if column == len(rows[0]):
        return sorted(tied, key=tie)
    size = max(sizes[column] if sizes else 0.0, *(abs(row[column]) for row in rows))
    first, *rest = sorted(tied, key=lambda k: rows[k][column])
    groups = [[first]]
    for k in rest:
        if rows[k][column] - rows[groups[-1][-1]][column] > TIED * size:
            groups.append([])
        groups[-1].append(k)
    return [k for group in groups for k in _in_order(group, column + 1, rows, sizes, tie)]


def _typical_changes(problem: Problem) -> Vector:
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
