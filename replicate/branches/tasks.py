"""Parallel work, as the algorithms see it: a map over plain tasks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from math import ceil
from typing import Any, TypeVar

from replicate.problem.base import Problem

T = TypeVar("T")

VALUES_PER_TASK = 16
"""Of a sweep: enough to repay a task's start, and few enough to lose little if it is cut off."""


@dataclass(frozen=True)
class Executor:
    """Runs tasks on one problem. This one runs them here, one after another."""

    problem: Problem

    def map(self, function: Callable[..., T], tasks: Iterable[Sequence[Any]]) -> Iterator[T]:
        """`function(problem, *task)` for each task, in order."""
        return (function(self.problem, *task) for task in tasks)


def batches(items: Sequence[T], size: int) -> list[Sequence[T]]:
    """Even runs of at most `size` items.

    They depend on the items alone, so results do not depend on the number of workers.
    """
    count = ceil(len(items) / size)
    return [items[len(items) * k // count : len(items) * (k + 1) // count] for k in range(count)]
