"""A proof under new outputs. Its bounds on states stand, and those on outputs are made anew."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from replicate.arrays import Vector
from replicate.linalg.chebyshev import evaluate
from replicate.problem.ranges import whole
from replicate.rom.certify.proof.analytic import AnalyticEquations
from replicate.rom.certify.proof.cover import slopes_near
from replicate.rom.certify.proof.online import Proof, Proved, ProvedStretch, Series
from replicate.rom.certify.proof.pieces import Fold, Piece, Stretch
from replicate.rom.certify.proof.solution_curve import solution_curve
from replicate.runs.records.proof_records import proof_record, proved_from
from replicate.runs.records.stored_model import StoredModel
from replicate.store import ProofRecord, Record, Step

SAME_CURVE = 1e-8
"""A part lies on its piece to round-off. Another branch is farther than this share of its size."""

Sides = Sequence[tuple[str, int]]
"""The branches that a piece belongs to, each with its side if the piece is a fold."""


class ProofForNewOutputs(Proof):
    """Some of its pieces were proved under other outputs. Each is renewed when it is first used."""

    def __init__(self, model: StoredModel, own: Sequence[Proved], others: Sequence[Proved]) -> None:
        super().__init__([*own, *others])
        self._model = model
        self._stale = set(others)

    def covering(self, mu: float, root: Vector) -> tuple[Proved, float] | None:
        found = super().covering(mu, root)
        if found and found[0] in self._stale:
            bound_outputs(self._model, found[0])
            self._stale.discard(found[0])
        return found


def bound_outputs(model: StoredModel, proved: Proved) -> None:
    """Replace what a piece knows of outputs by what `cover` would find for today's."""
    problem = model.problem
    full = proved.piece.lifted(model.basis)
    proved.slopes = slopes_near(problem, full, proved.radius)
    if isinstance(proved, ProvedStretch) and isinstance(full, Stretch) and proved.offset:
        proved.offset = replace(proved.offset, outputs=_output_series(model, full))


def _output_series(model: StoredModel, full: Stretch) -> dict[str, Series]:
    """Those of the integrals. A store lacks the curve through the solutions, so it is fitted."""
    problem = model.problem
    own = whole(problem)
    if own.derived_bounds is None or not any(map(own.output_integral, model.outputs.names)):
        return {}
    with np.errstate(all="ignore"):
        curve = solution_curve(problem, full)
        if not curve.converged.all():
            return {}
        return AnalyticEquations(problem, curve.piece, own.derived_bounds).output_series()


def is_of_piece(step: Step, piece: Piece) -> bool:
    """Whether a step's parts lie on this piece, and not on another over the same values."""
    for record in _proof_records(step):
        part = proved_from(record).piece
        middle = evaluate(part.u, 0.0)
        if isinstance(piece, Fold):
            nearest = evaluate(piece.u, piece.place(middle))
        else:
            nearest = piece.at(part.mu(0.0))
        if not np.linalg.norm(nearest - middle) <= SAME_CURVE * np.linalg.norm(piece.u):
            return False
    return True


def relabelled_proof_step(model: StoredModel, step: Step, sides: Sides) -> Step:
    """The step of one piece, for today's outputs and under the names in `sides`.

    A record tells its side. Each failure was noted once for each side, in their order.
    """
    by_side = {side: name for name, side in sides}
    renaming = {}
    records: list[Record] = []
    for record in _proof_records(step):
        renaming[record.branch] = by_side[record.details.get("side", 0)]
        proved = proved_from(record)
        bound_outputs(model, proved)
        records.append(proof_record(model.problem, renaming[record.branch], proved))
    settled = [(renaming[name], *rest) for name, *rest in step.note["settled"]]
    failures = enumerate(step.note["failed"])
    failed = [(sides[k % len(sides)][0], *rest) for k, (_, *rest) in failures]
    return Step(records, {"settled": settled, "failed": failed})


def _proof_records(step: Step) -> list[ProofRecord]:
    return [record for record in step.records if isinstance(record, ProofRecord)]
