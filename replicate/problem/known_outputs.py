"""What is known of a problem's outputs, because they were called with symbols."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Problem
from replicate.symbolic.affine import Affine, Unknown
from replicate.symbolic.expressions import PARAMETER, Node, derivative, node, ordered
from replicate.symbolic.programs import Program
from replicate.symbolic.structure import degree
from replicate.symbolic.tensors import tensor

ROUND_OFF = 1e-9
"""A traced output may differ from the plain one as if its readings were wrong by this share."""

Trial = tuple[Vector, Sequence[float]]
"""The coefficients of a state, and the values of all parameters."""


@dataclass(frozen=True, eq=False)
class KnownOutput:
    """An output at the states origin + Σ a_k directions[k], as an expression in its readings."""

    expression: Node
    readings: Sequence[Node]
    rows: Matrix
    """Reading j is rows[j] · (1, a)."""
    parameters: Sequence[Node]

    @property
    def is_affine(self) -> bool:
        return degree(self.expression) <= 1

    def program(self, expressions: Sequence[Node]) -> Program:
        """From the readings and the parameters to the expressions."""
        return Program.of([*self.readings, *self.parameters], expressions)

    def slopes(self) -> list[Node]:
        """The derivative by each reading."""
        return [derivative(self.expression, reading) for reading in self.readings]


def known_outputs(
    problem: Problem,
    origin: Vector,
    directions: Matrix,
    point: Sequence[float | None],
    trials: Sequence[Trial],
) -> dict[str, KnownOutput]:
    """The outputs that can be traced. A parameter that is None in `point` becomes a symbol.

    Code can tell symbols from numbers, as by catching an error. So each expression must also
    repeat the plain output at the `trials`.
    """
    parameters = [Node(kind=PARAMETER) for _ in point]
    given = [tensor(s) if x is None else x for s, x in zip(parameters, point, strict=True)]
    # One more direction shows the size of a reading that happens to vanish on all the others.
    noise = np.random.default_rng(0).uniform(0.5, 1.5, len(origin))
    noise /= norm_in(problem.product, noise)
    readings: dict[Node, Vector] = {}
    with np.errstate(all="ignore"):
        u = Affine(np.vstack([origin, *directions, noise]), readings)
        try:
            results = problem.symbolic_outputs(u, *given)
        except Exception:  # A user's code may refuse a symbol in any way.
            return {}
    expressions = {name: _expression(result) for name, result in results.items()}
    known = {}
    sizes = {}
    for name, expression in expressions.items():
        if expression is not None:
            own = [f for f in ordered([expression]) if f in readings]
            layers = np.reshape([readings[f] for f in own], (len(own), len(directions) + 2))
            known[name] = KnownOutput(expression, own, layers[:, :-1], parameters)
            sizes[name] = np.abs(layers)
    for a, values in trials if known else ():
        state = origin + a @ directions
        plain = problem.outputs(state, *values)
        terms = np.abs([1.0, *a, norm_in(problem.product, state)])
        for name, output in list(known.items()):
            if not _repeats(output, (a, values), sizes[name] @ terms, plain.get(name, np.nan)):
                del known[name]
    return known


def _expression(result: Any) -> Node | None:
    if isinstance(result, Affine | Unknown) or np.size(result) != 1:
        return None
    try:
        return node(result)
    except (TypeError, ValueError):
        return None


def _repeats(output: KnownOutput, trial: Trial, sizes: Vector, plain: float) -> bool:
    a, point = trial
    program = output.program([output.expression])
    readings = output.rows @ np.append(1.0, a)
    errors = ROUND_OFF * sizes * np.random.default_rng(0).uniform(1.0, 2.0, len(sizes))
    with np.errstate(all="ignore"):
        (value,), (moved,) = (program(*z, *np.array(point)) for z in (readings, readings + errors))
        return bool(np.isclose(value, plain, ROUND_OFF, np.nan_to_num(abs(moved - value)), True))
