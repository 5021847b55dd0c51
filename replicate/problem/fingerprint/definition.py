"""A hash of a problem's definition, so that a changed problem never meets its old results.

It covers the user's code, the data that this reads, and what the problem computes at fixed states.
The first two catch a change that shows only in rare states. The last catches a change in what
cannot be looked into: compiled code, a library's objects, a file that is read on each call.
"""

from __future__ import annotations

import hashlib
import json
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from replicate.problem.fingerprint.description import Describer, Tree, settled
from replicate.problem.fingerprint.digits import moments, rounded
from replicate.problem.ranges import AnyProblem, Restatement, random_point, ranges, whole

DISTANCES = (1e-4, 1e-2, 1.0, 1e2)
"""Probes lie about this far from the guess: above it, below it, and on both sides at once."""
ROUGH_DIGITS = 6
"""Close to a solution a residual cancels, and keeps few digits."""
DECLARED = "size degree mu_powers scale lifting product mass blocks"
RECORD = "_fingerprint"
SEEN = "_seen"

_caches: list[WeakKeyDictionary[AnyProblem, Any]] = []
_novel = count(1)


def digest(description: Any) -> str:
    """The hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()


class Follower(ABC):
    """A problem that keeps a copy of something that the user can change in place."""

    @abstractmethod
    def _catch_up(self) -> None:
        """Renew the copy."""


@dataclass(frozen=True)
class _Record:
    """What a problem was like when it was hashed."""

    describer: Describer
    tree: Tree
    sample: list[float]

    def fits(self, problem: AnyProblem) -> bool:
        """This evaluates nothing, unless the problem has hidden state."""
        if settled(self.tree, _describe(self.describer, problem)) != self.tree:
            return False
        hidden = self.describer.opaque or problem.engine == "fenics"
        return not hidden or rounded(sample(problem)) == rounded(self.sample)


class _Inputs(Describer):
    """A problem's attributes by their identity, and what its user gave by its content."""

    def __init__(self, problem: Any) -> None:
        super().__init__((), ())
        self.attributes = {name: item for name, item in vars(problem).items() if name != SEEN}
        self.tree = self.describe(problem._inputs())

    def fits(self, problem: Any) -> bool:
        now = vars(problem)
        if self.opaque or now.keys() - self.attributes.keys() != {SEEN}:
            return False
        same = all(now.get(name) is item for name, item in self.attributes.items())
        return same and self.describe(problem._inputs()) == self.tree


def fingerprint(problem: AnyProblem) -> str:
    """The hash of the problem as it is now. A slice has that of the whole."""
    problem = whole(problem)
    random = np.random.default_rng(0)
    computed = probes(problem, random)
    describer = Describer(packages_of(problem), method_names(problem))
    record = _Record(describer, lasting_description(describer, problem), sample(problem))
    problem.__dict__[RECORD] = record
    outputs = _attempt(problem.outputs, np.ones(problem.size), *random_point(problem, random))
    return digest([record.tree, rounded(record.sample), computed, [*map(str, outputs or ())]])


def probes(
    problem: AnyProblem, random: np.random.Generator, with_outputs: bool = True
) -> list[str]:
    """The leading digits of what the problem computes, from near its guess to far from it."""
    computed = []
    for distance in DISTANCES:
        for span in ((0.5, 1.5), (-1.5, -0.5), (-1.0, 1.0)):
            step = distance * random.uniform(*span, problem.size)
            computed.append(rounded(_probe(problem, step, random, with_outputs), ROUGH_DIGITS))
    return computed


def lasting_description(describer: Describer, problem: AnyProblem) -> Tree:
    """Whatever an evaluation at a new state changes is a cache or a counter, and no definition."""
    before = _exercised(describer, problem)
    return settled(before, _exercised(describer, problem))


def refresh(problem: AnyProblem) -> str:
    """`problem.definition`, renewed if the object, or anything that it reads, has changed since."""
    problem = whole(problem)
    if isinstance(problem, Restatement):
        refresh(problem.original)
    if isinstance(problem, Follower):
        problem._catch_up()
    record = vars(problem).get(RECORD)
    if record and not record.fits(problem):
        problem.__dict__.pop("definition", None)
        for cache in _caches:
            cache.clear()
    return str(problem.definition)


def glance(problem: AnyProblem) -> str:
    """`refresh`, with no work on the mesh for a problem that lists all that it was built from."""
    problem = whole(problem)
    if "_inputs" not in vars(type(problem)):  # A subclass may read anything.
        return refresh(problem)
    seen = vars(problem).get(SEEN)
    if not (seen and seen.fits(problem)):
        refresh(problem)
        problem.__dict__[SEEN] = _Inputs(problem)
    return str(problem.definition)


def per_problem() -> WeakKeyDictionary[AnyProblem, Any]:
    """A cache of what is derived from problems, which is emptied when one of them changes."""
    _caches.append(WeakKeyDictionary())
    return _caches[-1]


def sample(problem: AnyProblem, with_outputs: bool = True) -> list[float]:
    """A few numbers that the problem computes at one fixed state."""
    problem = whole(problem)
    random = np.random.default_rng(1)
    return _probe(problem, random.uniform(-1.0, 1.0, problem.size), random, with_outputs)


def _describe(describer: Describer, problem: AnyProblem) -> Tree:
    declared = {name: getattr(problem, name) for name in DECLARED.split()}
    declared |= {"mu_powers": [*map(float, problem.mu_powers)], "scale": float(problem.scale)}
    spans = [(name, *map(float, ends)) for name, ends in ranges(problem).items()]
    return describer.describe([problem, declared, spans, problem.geometry()])


def _exercised(describer: Describer, problem: AnyProblem) -> Tree:
    """The description, after the user's methods were called at a state that they have not met."""
    random = np.random.default_rng(1 + next(_novel))
    point = random_point(problem, random)
    u = random.uniform(-1.0, 1.0, problem.size)
    calls: dict[str, Any] = dict.fromkeys(("residual", "jacobian", "outputs"), (u, *point))
    calls |= {"lipschitz": (u, *point, 1.0), "guess": point, "mass_at": point}
    for name, arguments in calls.items():
        method = getattr(problem, name)
        if name == "residual" or describer.is_users(getattr(method, "__func__", method)):
            _attempt(method, *arguments)
    return _describe(describer, problem)


def _probe(
    problem: AnyProblem, step: Any, random: np.random.Generator, with_outputs: bool
) -> list[float]:
    point = random_point(problem, random)

    def residual() -> list[float]:
        guess = problem.guess(*point)
        return [*moments(guess), *moments(problem.residual(guess + step, *point))]

    def outputs() -> list[float]:
        found = problem.outputs(problem.guess(*point) + step, *point)
        return [float(value) for value in found.values()]

    def other_guesses() -> list[float]:
        return [x for guess in problem.other_guesses(*point) for x in moments(guess)]

    parts = (residual, outputs, other_guesses) if with_outputs else (residual, other_guesses)
    return [x for part in parts for x in _attempt(part) or ()]


def _attempt(function: Callable[..., Any], *arguments: Any) -> Any:
    """A probe may lie where the equations have no meaning, and the user's code may say so."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        try:
            return function(*arguments)
        except Exception:
            return None


def packages_of(problem: AnyProblem) -> set[str]:
    """Those that the problem's classes come from. Their code is the user's, even if installed."""
    packages = {base.__module__.partition(".")[0] for base in type(problem).__mro__}
    return packages - sys.stdlib_module_names


def method_names(problem: AnyProblem) -> Iterator[str]:
    """The names by which this package may call a user's code."""
    for base in type(problem).__mro__:
        if base.__module__.startswith("replicate."):
            yield from (name for name, member in vars(base).items() if callable(member))
