"""The values that a user gives to parameters, checked, and the slices that they pick."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import product
from numbers import Real

import numpy as np

from replicate.errors import InputError
from replicate.problem.base import Problem
from replicate.problem.parameters import default_values, require_parameters, sliced
from replicate.problem.ranges import Interval, ranges
from replicate.problem.validation import checked_interval, checked_value
from replicate.runs.engine.runner import Reporter

At = Mapping[str, float | Iterable[float]] | None


def checked_values(values: object, problem: Problem, name: str | None = None) -> list[float]:
    """One value of a parameter or many, in rising order and each once."""
    if isinstance(values, Real | str) or not isinstance(values, Iterable):
        return [checked_value(values, problem, name)]
    flat = np.ravel(values if isinstance(values, np.ndarray) else [*values]).tolist()
    return sorted({checked_value(value, problem, name) for value in flat})


class HeldParameters:
    """What a study holds parameters at. Each call may add to that, or override it."""

    def __init__(self, problem: Problem, at: At, reporter: Reporter) -> None:
        self.problem = problem
        self.reporter = reporter
        self.first = next(iter(ranges(problem)))
        self._held: dict[str, list[float]] = {}
        self._held = self.held(at)

    def held(self, at: At) -> dict[str, list[float]]:
        if not isinstance(at or {}, Mapping):
            raise InputError(f'`at` must be a dict such as {{"width": 2.0}}, not {at!r}.')
        require_parameters(self.problem, [*(at or {})])
        return self._held | {k: checked_values(x, self.problem, k) for k, x in (at or {}).items()}

    def slices(self, at: At, along: str | None = None) -> list[Problem]:
        """The problem in one parameter, at each setting of the others. Defaults get a note."""
        held = self.held(at)
        along = along or self.first
        require_parameters(self.problem, [along])
        if along in held:
            raise InputError(f"{along} is the parameter that varies, so it cannot be set.")
        for name, value in default_values(self.problem).items():
            if name != along and name not in held:
                self.reporter.note(f"{name} is not set, so it is {value:g}.")
        points = (dict(zip(held, values, strict=True)) for values in product(*held.values()))
        return [sliced(self.problem, point, along) for point in points]

    def subject_of_training(self, at: At) -> tuple[Problem, dict[str, Interval]]:
        """The problem to reduce, and the ranges of its further parameters if they all vary."""
        held = self.held(at)
        _, *others = ranges(self.problem)
        if others and not held:
            spans = ranges(self.problem)
            return self.problem, {name: checked_interval(spans[name]) for name in others}
        if set(others) - set(held):
            raise InputError(
                "A model is trained on all parameters, or on the first alone. "
                f"Set all of {', '.join(others)}, or none."
            )
        return self.slice(at), {}

    def slice(self, at: At, along: str | None = None) -> Problem:
        slices = self.slices(at, along)
        if len(slices) != 1:
            raise InputError("Only `predict` takes several values of a parameter. Give one.")
        return slices[0]
