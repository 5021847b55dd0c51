"""The outputs of a reduced model, as functions of its coefficients that need no mesh.

Each row of `states` is summed by itself, so that an output does not depend, even in its last
digit, on what else was asked.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from replicate.arrays import Matrix, Variables, Vector
from replicate.branches.systems.interface import Solve
from replicate.problem.base import Outputs
from replicate.problem.known_outputs import KnownOutput
from replicate.rom.models.operators import Operators
from replicate.symbolic.expressions import PARAMETER, TRIAL, ZERO, Node, node
from replicate.symbolic.programs import Program
from replicate.symbolic.tensors import tensor

ROUND_OFF = 1e-13
"""A term of an output that is this much smaller than its largest is the round-off of a fit."""


@dataclass(frozen=True, eq=False)
class Projected:
    """The output row · (1, a) + a · square a, of the coefficients a."""

    row: Vector
    square: Matrix | None = None
    is_exact = True

    def __call__(self, states: Matrix, points: Matrix) -> Vector:
        slopes = self.row[1:]
        if self.square is not None:
            slopes = slopes + (states[:, None] @ self.square)[:, 0]
        return np.asarray(self.row[0] + (slopes * states).sum(axis=1))

    def variables(self, prefix: str) -> Variables:
        arrays: Variables = {f"{prefix}_row": (("one_and_mode",), self.row)}
        if self.square is not None:
            arrays[f"{prefix}_square"] = ("test", "mode"), self.square
        return arrays

    @classmethod
    def from_variables(cls, variables: Variables, prefix: str) -> Projected:
        _, square = variables.get(f"{prefix}_square", (None, None))
        return cls(variables[f"{prefix}_row"][1], square)


@dataclass(frozen=True, eq=False)
class Integrated:
    """The output Σ_q weights[q] g(z_q, p), with z_jq = offsets[j, q] + trial[j, q] · a.

    The q are quadrature points. A function of a few readings of the state has just one.
    """

    weights: Vector
    offsets: Matrix
    trial: Matrix
    integrand: Program
    is_exact: bool
    """False for a cubature, which only approximates the output of the reconstructed state."""

    def __call__(self, states: Matrix, points: Matrix) -> Vector:
        return np.asarray(self.by_point(states, points).sum(axis=1))

    def by_point(self, states: Matrix, points: Matrix) -> Matrix:
        """What each quadrature point adds, with a row for each state."""
        fields = (self.trial[:, None] @ states[..., None])[..., 0] + self.offsets[:, None]
        with np.errstate(all="ignore"):
            (values,) = self.integrand(*fields, *points.T[..., None])
        return np.broadcast_to(self.weights * values, (len(states), len(self.weights)))

    def variables(self, prefix: str) -> Variables:
        axes = f"{prefix}_trial_axis", f"{prefix}_point_axis", "mode"
        return {
            f"{prefix}_weights": (axes[1:2], self.weights),
            f"{prefix}_offsets": (axes[:2], self.offsets),
            f"{prefix}_trial": (axes, self.trial),
        }


ReducedOutput: TypeAlias = Projected | Integrated


@dataclass(frozen=True, eq=False)
class ModelOutputs:
    """All outputs of a model. If any has no formula, all are evaluated on the mesh."""

    names: Sequence[str]
    formulas: Mapping[str, ReducedOutput]
    on_mesh: Callable[[Vector, Sequence[float]], Outputs] | None = None

    @cached_property
    def need_the_mesh(self) -> bool:
        return any(name not in self.formulas for name in self.names)

    @cached_property
    def approximate(self) -> set[str]:
        """Those that a cubature gives, which are not quite those of the reconstructed state."""
        if self.need_the_mesh:
            return set()
        return {name for name in self.names if not self.formulas[name].is_exact}

    def __call__(self, states: Matrix, points: Matrix) -> Matrix:
        """A row for each state, and a column for each output."""
        values = np.empty((len(states), len(self.names)))
        if self.on_mesh and self.need_the_mesh:
            for k, point in enumerate(points.tolist()):
                outputs = self.on_mesh(states[k], point)
                values[k] = [outputs[name] for name in self.names]
        else:
            for k, name in enumerate(self.names):
                values[:, k] = self.formulas[name](states, points)
        return values

    def of_roots(self, roots: Sequence[Solve], others: Sequence[float]) -> list[Outputs]:
        """By name, for roots on one slice."""
        if not roots:
            return []
        if self.on_mesh and self.need_the_mesh:  # For a few roots, arrays would only cost time.
            found = [self.on_mesh(root.u, [root.mu, *others]) for root in roots]
            return [{name: float(outputs[name]) for name in self.names} for outputs in found]
        states = np.array([root.u for root in roots])
        points = np.array([(root.mu, *others) for root in roots])
        return [dict(zip(self.names, row, strict=True)) for row in self(states, points).tolist()]


def reduced_output(known: KnownOutput) -> ReducedOutput:
    """An output that was traced along the rows of a basis."""
    if known.is_affine and PARAMETER not in known.expression.kinds:
        program = known.program([known.expression, *known.slopes()])
        constant, *slopes = program(*known.rows[:, 0], *np.zeros(len(known.parameters)))
        return Projected(np.r_[constant, np.array(slopes) @ known.rows[:, 1:]])
    rows = known.rows[:, None]
    return Integrated(
        np.ones(1), rows[..., 0], rows[..., 1:], known.program([known.expression]), True
    )


def outputs_in_tensors(operators: Operators, parameters: int) -> list[ReducedOutput]:
    """Those of a built-in problem, which are a row for each term in the parameters."""
    program = operators.terms.program
    if program is None:
        return []
    symbols = [Node(kind=PARAMETER) for _ in range(parameters)]
    terms = [node(term) for term in program(*map(tensor, symbols))]
    outputs = []
    for rows in operators.outputs.swapaxes(0, 1):
        sizes = np.abs(rows).max(axis=1)
        kept = np.flatnonzero(sizes > ROUND_OFF * sizes.max())
        readings = [Node(kind=TRIAL) for _ in kept]
        total = sum((terms[k] * z for k, z in zip(kept, readings, strict=True)), ZERO)
        outputs.append(reduced_output(KnownOutput(total, readings, rows[kept], symbols)))
    return outputs
