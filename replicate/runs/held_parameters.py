"""The values that a user gives to parameters, checked, and the slices that they pick."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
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
        """The problem in one parameter, at each setting of the others."""
        along = along or self.first
        return [sliced(self.problem, setting, along) for setting in self._settings(at, [along])]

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
        along = along or self.first
        return sliced(self.problem, self.setting(at, [along]), along)

    def setting(self, at: At, varied: Sequence[str]) -> dict[str, float]:
        """The one value of each parameter that is not among the `varied`."""
        settings = self._settings(at, varied)
        if len(settings) != 1:
            raise InputError("Only `predict` takes several values of a parameter. Give one.")
        return settings[0]

    def _settings(self, at: At, varied: Sequence[str]) -> list[dict[str, float]]:
        """Each combination of the values of the other parameters. Defaults get a note."""
        held = self.held(at)
        require_parameters(self.problem, varied)
        for name in varied:
            if name in held:
                which = "the parameter" if len(varied) == 1 else "a parameter"
                raise InputError(f"{name} is {which} that varies, so {name} cannot be set.")
        defaults = {k: float(x) for k, x in default_values(self.problem).items() if k not in varied}
        for name, value in defaults.items():
            if name not in held:
                self.reporter.note(f"{name} is not set, so it is {value:g}.")
        combinations = product(*held.values())
        return [defaults | dict(zip(held, values, strict=True)) for values in combinations]
