"""The values that a user gives to parameters, checked, and the slices that they pick."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, product
from numbers import Real

import numpy as np

from replicate.errors import InputError
from replicate.limits import MOST_POINTS, require_few_points
from replicate.problem.base import Problem
from replicate.problem.parameters import default_values, require_parameters, sliced
from replicate.problem.ranges import Interval, ranges
from replicate.problem.validation import checked_interval, checked_value
from replicate.runs.engine.runner import Reporter

At = Mapping[str, float | Iterable[float]] | None

ONE_VALUE = "Only `predict` takes several values of a parameter. Give one."


def listed_values(values: object, name: str) -> list[object]:
    """One value of a parameter or many, as a list. The values themselves are not checked yet."""
    dimensions = getattr(values, "ndim", 1)
    if isinstance(values, np.ndarray) and dimensions == 0:
        return [values.item()]
    if isinstance(values, Real | str) or not isinstance(values, Iterable):
        return [values]
    listed = list(islice(values, MOST_POINTS + 1))  # An iterator may never end.
    require_few_points([len(listed)])
    if dimensions > 1 or any(_is_row(value) for value in listed):
        raise InputError(
            f"The values of {name} must be one number or a flat list, not an array of two or more "
            "dimensions. Give the values of other parameters in `at`."
        )
    return listed


def _is_row(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0


def checked_values(values: object, problem: Problem, name: str | None = None) -> list[float]:
    """One value of a parameter or many, in rising order and each once."""
    name = name or next(iter(ranges(problem)))
    return _checked(listed_values(values, name), problem, name)


def _checked(listed: list[object], problem: Problem, name: str) -> list[float]:
    flat = np.asarray(listed).tolist()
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
        if at is None:
            return dict(self._held)
        if not isinstance(at or {}, Mapping):
            raise InputError(f'`at` must be a dict such as {{"width": 2.0}}, not {at!r}.')
        require_parameters(self.problem, [*(at or {})])
        given = {name: listed_values(values, name) for name, values in (at or {}).items()}
        counts = {name: len(values) for name, values in self._held.items()}
        counts |= {name: len(values) for name, values in given.items()}
        require_few_points(counts.values())
        return self._held | {k: _checked(x, self.problem, k) for k, x in given.items()}

    def grid(self, mu: object, at: At) -> tuple[list[float], list[Problem]]:
        """The values of the first parameter for a prediction, and the slices that it takes."""
        values = listed_values(mu, self.first)
        held = self.held(at)
        if not held and len(ranges(self.problem)) == 1:
            return _checked(values, self.problem, self.first), [sliced(self.problem)]
        require_few_points([len(values), *map(len, held.values())])
        return _checked(values, self.problem, self.first), self.slices(held or None)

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

    def single_values(self, at: At) -> dict[str, float]:
        """The one value of each parameter that is set."""
        held = self.held(at)
        if any(len(values) != 1 for values in held.values()):
            raise InputError(ONE_VALUE)
        return {name: value for name, (value,) in held.items()}

    def setting(self, at: At, varied: Sequence[str]) -> dict[str, float]:
        """The one value of each parameter that is not among the `varied`."""
        settings = self._settings(at, varied)
        if len(settings) != 1:
            raise InputError(ONE_VALUE)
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
