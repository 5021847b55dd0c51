"""Expressions as a list of steps, which evaluates them and which a file can hold as plain data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from replicate.symbolic.expressions import Node, ordered

NUDGE = 1e-100
"""Where a slope is 0/0, as that of |∇u| ∇u at zero, it is taken this far from zero."""


def _as_number(truth: Any) -> Any:
    return truth * 1.0


OPERATIONS: Mapping[str, Any] = {
    **{f.__name__: f for f in vars(special).values() if isinstance(f, np.ufunc)},
    **{f.__name__: f for f in vars(np).values() if isinstance(f, np.ufunc)},
    "where": np.where,
    "float64": _as_number,
}
"""All that a described program may name. Each is a function of numbers, entry by entry."""


@dataclass(frozen=True, eq=False)
class Program:
    """Each step fills one slot from earlier ones. The first slots are the inputs."""

    slots: Sequence[Any]
    """The constants: a number, or one for each quadrature point. The other slots hold None."""
    steps: Sequence[tuple[int, Any, Sequence[int]]]
    """The slot to fill, the operation, and the slots of its arguments."""
    results: Sequence[int]

    @classmethod
    def of(
        cls, symbols: Sequence[Node], expressions: Sequence[Node], points: Any = slice(None)
    ) -> Self:
        """From the values of the symbols to those of the expressions, at all points or a few."""
        nodes = ordered([*symbols, *expressions])
        place = {f: k for k, f in enumerate(nodes)}
        slots = [f.value[points] if np.ndim(f.value) else f.value for f in nodes]
        steps = []
        for f in nodes:
            if f.args:
                operation = _as_number if f.op is np.float64 else f.op
                steps.append((place[f], operation, [place[arg] for arg in f.args]))
        return cls(slots, steps, [place[f] for f in expressions])

    def __call__(self, *values: Any) -> list[Any]:
        slots = [*values, *self.slots[len(values) :]]
        for place, operation, arguments in self.steps:
            slots[place] = operation(*[slots[k] for k in arguments])
        return [slots[k] for k in self.results]

    def described(self) -> dict[str, Any]:
        """As JSON can hold it. It raises `KeyError` for an operation that has no known name."""
        names = {operation: name for name, operation in OPERATIONS.items()}
        return {
            "slots": [
                None if value is None else np.asarray(value).tolist() for value in self.slots
            ],
            "steps": [[place, names[f], arguments] for place, f, arguments in self.steps],
            "results": list(self.results),
        }

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> Self:
        """The inverse of `described`."""
        slots = [None if value is None else np.float64(value) for value in description["slots"]]
        steps = [(place, OPERATIONS[name], args) for place, name, args in description["steps"]]
        return cls(slots, steps, description["results"])


class SlopeProgram(Program):
    """A program of derivatives, whose formulas may be 0/0 where their limit is finite."""

    def __call__(self, *values: Any) -> list[Any]:
        with np.errstate(all="ignore"):
            results = super().__call__(*values)
            if np.isnan(sum(results)).any():
                return super().__call__(*(value + NUDGE for value in values))
        return results


def as_inputs(point: Sequence[Any]) -> list[Any]:
    """Parameters as NumPy's numbers, which give NaN where Python's raise. Symbols pass."""
    return [x if isinstance(x, np.ndarray) else np.float64(x) for x in point]
