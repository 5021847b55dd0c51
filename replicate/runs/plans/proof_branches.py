"""The branches of a stored model as arcs of pieces, under the names that `predict` gives them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from replicate.branches.systems.interface import Numbered, Solve, State
from replicate.problem.base import numbered
from replicate.problem.ranges import Axis
from replicate.rom.certify.proof.polynomial import Substitution
from replicate.rom.certify.proof.tracing import PieceTracer, ReducedArc
from replicate.rom.models.reducer import reduced_system
from replicate.runs.records.stored_model import StoredModel

STARTS = 51
"""Arcs start from the model's roots at so many values, and on searched branches between them."""

Roots = Callable[[Sequence[float]], Numbered]
"""Gives every root of a model at some values."""


def named_arcs(
    model: StoredModel, roots_at: Roots, substitution: Substitution
) -> list[tuple[str, ReducedArc]]:
    """Every arc of the model. Two have the same name only if they share no value of mu."""
    system = reduced_system(model.problem, model.model(model.size))
    low, high = substitution.interval
    values = _starting_values(model, low, high)
    roots = [(root.u, root.mu) for _, root in roots_at(values) if root.converged]
    roots.sort(key=lambda root: low < root[1] < high)
    arcs = PieceTracer(system, substitution).trace(roots)
    middles = [_middle(arc) for arc in arcs]
    found = list(roots_at(sorted({mu for _, mu in middles}))) if arcs else []
    own = []
    for u, mu in middles:
        alike = [root for _, root in found if root.mu == mu and system.same_root(root.u, u)]
        own.append(min(alike, key=lambda root: np.linalg.norm(root.u - u), default=Solve(mu, u)))
        if not alike:
            found.append((1 + max((number for number, _ in found), default=-1), own[-1]))
    labels = model.labels(found)
    named: list[tuple[str, ReducedArc]] = []
    for arc, root in zip(arcs, own, strict=True):
        taken = dict.fromkeys(name for name, other in named if _coexist(arc, other))
        named.append((numbered([*taken, labels[root][0]])[-1], arc))
    return named


def _starting_values(model: StoredModel, low: float, high: float) -> list[float]:
    """Values across the range, and the middle of each searched branch that lies between two."""
    values = [low, *Axis(low, high).values(STARTS)[1:-1], high]
    lines = model.trained.lines
    for at in model.box.around(lines, model.at):
        for branch in lines[at].branches.values():
            start = max(branch.low, low)
            end = min(branch.high, high)
            if start < end and not any(start < mu < end for mu in values):
                values.append((start + end) / 2)
    return sorted(values)


def _middle(arc: ReducedArc) -> State:
    """A root that is far from the arc's ends, where names are least certain."""
    if not arc.stretches:
        return arc.start
    longest = max(arc.stretches, key=lambda stretch: stretch.high - stretch.low)
    mu = longest.mu(0.0)
    return longest.at(mu), mu


def _coexist(first: ReducedArc, second: ReducedArc) -> bool:
    return any(a.low < b.high and b.low < a.high for a in first.stretches for b in second.stretches)
