"""A hash of all that decides a problem's solutions, without what only describes them.

Two definitions with the same hash differ in their outputs or in the names of their branches, and
share their solutions, bases and proofs. A hash that changes without need costs a computation. One
that fails to change gives a wrong answer, so whatever is in doubt counts among the equations.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import FunctionType
from typing import Any

import numpy as np

from replicate.problem.fingerprint import objects
from replicate.problem.fingerprint.constructors import wording_that_sets
from replicate.problem.fingerprint.definition import (
    RECORD,
    digest,
    lasting_description,
    method_names,
    packages_of,
    probes,
    sample,
)
from replicate.problem.fingerprint.description import REFLECTION, UNDESCRIBED, Describer
from replicate.problem.fingerprint.digits import rounded
from replicate.problem.ranges import AnyProblem, whole

LABELS = {"outputs", "branch_names", "symbolic_outputs", "output_integral"}
"""The methods by which a problem describes its solutions."""
HOLDERS = {"_outputs", "_functionals", "observables"}
"""Where a weak form or a flow keeps the outputs that it was given."""
CACHES = {"_space", "_bounds"}
"""What a weak form has built from its arguments, which may come to hold outputs as well."""
KEPT = "_equations_hash"


def equations_hash(problem: AnyProblem) -> str:
    """The hash for the problem's present `definition`. A slice has that of the whole.

    Whoever gives a problem a `definition` of their own knows of something that no hash here can
    see. Then every new definition stands for new equations.
    """
    problem = whole(problem)
    definition = problem.definition
    kept_for, kept = vars(problem).get(KEPT, (None, ""))
    if kept_for != definition:
        users = [base for base in type(problem).__mro__ if not _is_ours(base)]
        is_given = any("definition" in vars(base) for base in users)
        kept = definition if is_given else problem._hash_equations()
        declare_equations(problem, kept)
    return str(kept)


def declare_equations(problem: AnyProblem, equations: str) -> None:
    """Set the hash of a problem whose maker knows it."""
    problem.__dict__[KEPT] = problem.definition, equations


def equations_fingerprint(problem: AnyProblem) -> str:
    """As `fingerprint`, but it starts from no output, and computes none.

    An output that the equations reach by themselves is part of them, and so is any data that
    both read.
    """
    definition = str(problem.definition)
    if RECORD not in vars(problem):  # Its definition was set, and is no fingerprint.
        return definition
    describer = _EquationsDescriber(problem)
    tree = lasting_description(describer, problem)
    if describer.reaches_outputs:
        return definition
    computed = probes(problem, np.random.default_rng(0), with_outputs=False)
    return digest(["equations", tree, rounded(sample(problem, with_outputs=False)), computed])


class _EquationsDescriber(Describer):
    """Leaves out the outputs, and the classes and lines of constructors that serve only them."""

    def __init__(self, problem: AnyProblem) -> None:
        super().__init__(packages_of(problem), set(method_names(problem)) - LABELS)
        self._has_hidden_values = False

    @property
    def reaches_outputs(self) -> bool:
        """Whether the equations name an output. Our own `outputs` would not be followed."""
        return bool(self._read & (LABELS - {"branch_names"} | HOLDERS))

    def describe(self, value: Any) -> Any:
        """What is met late may show that a constructor which was met early matters."""
        trusted = self._trusts_attributes
        tree = super().describe(value)
        return tree if trusted == self._trusts_attributes else super().describe(value)

    @property
    def _trusts_attributes(self) -> bool:
        """Whether all that a constructor has given the equations shows in the description."""
        is_unseen = self._read & (REFLECTION | UNDESCRIBED)
        return not (self.opaque or self._has_hidden_values or is_unseen)

    def _classes(self, kind: type, is_called: bool) -> Iterator[dict[str, Any]]:
        """A subclass that adds nothing but outputs does not count."""
        if is_called or self._read & REFLECTION:
            yield from filter(None, super()._classes(kind, is_called))
            return
        # The code of a flow or a weak form is not followed, and may read any attribute.
        is_unfollowed = sum(map(_is_ours, kind.__mro__)) > 1
        needed = None if is_unfollowed else self._read
        for base in filter(self.is_users, kind.__mro__):
            members = self._named(vars(base))
            if is_unfollowed or not self._trusts_attributes:
                for name, function in objects.constructors(base):
                    members[name] = wording_that_sets(function.__code__, needed)
            if members:
                yield members

    def _holders(self, attributes: dict[str, Any]) -> list[Any]:
        if self._read & REFLECTION:
            return super()._holders(attributes)
        return [item for name, item in attributes.items() if name not in LABELS | HOLDERS | CACHES]

    def _foreign(self, value: Any) -> dict[str, Any]:
        """A function that a library has made may keep the numbers that it was made from."""
        parts = super()._foreign(value)
        if isinstance(value, FunctionType) and "<locals>" in value.__qualname__:
            self._has_hidden_values = True
        return parts


def _is_ours(kind: type) -> bool:
    return objects.home(kind).startswith("replicate.")
