"""Plans that prove a stored model for every mu, and certificates that draw on such a proof."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import InitVar, dataclass
from math import inf
from typing import Any

import numpy as np

from replicate.branches.tasks import Executor, batches
from replicate.branches.units import solution_scale
from replicate.errors import InputError, ReplicateError
from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import digest
from replicate.problem.parameters import Slice
from replicate.problem.ranges import whole
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.certificate import SHARED_BALL, share_a_ball
from replicate.rom.certify.iterated_bound import iterated_bounds
from replicate.rom.certify.proof.cover import SINGULAR, Verdict, cover
from replicate.rom.certify.proof.online import Proof, Proved, ProvedFold, ProvedStretch
from replicate.rom.certify.proof.pieces import Fold, Piece
from replicate.rom.certify.proof.polynomial import Substitution, require_polynomial
from replicate.rom.models.operators import Operators
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.plans.assessment import certified
from replicate.runs.plans.proof_branches import Roots, named_arcs
from replicate.runs.records.box_models import StoredSlice
from replicate.runs.records.convert import Numbered
from replicate.runs.records.proof_records import Span, proof_record, proved_from, uncovered
from replicate.runs.records.stored_model import StoredModel
from replicate.store import RunInfo, Step, Store

AT_ONCE = 48
"""So many pieces are sent out together. Each holds up to 25 full-order vectors."""
ORTHONORMAL = 1e-10
"""Distances between coefficients are distances between states, to this relative error."""

Sides = Sequence[tuple[str, int]]
"""The branches that a piece belongs to, each with its side if the piece is a fold."""


@dataclass(frozen=True, kw_only=True)
class ProveStored(Plan):
    """The proof of a model that is stored already, perhaps in another store."""

    kind = "prove"
    has_fields = False
    model: str
    """Its `identity`."""
    interval: tuple[float, float]
    source: InitVar[tuple[StoredModel, Roots]]

    def __post_init__(self, source: tuple[StoredModel, Roots]) -> None:
        vars(self)["_source"] = source

    @classmethod
    def of(
        cls, model: StoredModel, interval: tuple[float, float], roots: Roots | None = None
    ) -> ProveStored:
        """`roots` stands in for the model's own way to find its roots."""
        source = model, roots or model.roots
        return cls(method=model.run.method, model=identity(model), interval=interval, source=source)

    def compute(self, run: Run) -> Summary:
        model, roots = vars(self)["_source"]
        return prove_model(run, model, roots, self.interval)

    def proved(self, stores: Iterable[Store]) -> tuple[Store, RunInfo] | None:
        """A finished proof of the same model on the same interval, by whichever plan."""
        proofs = stored_proofs(stores, vars(self)["_source"][0])
        return next((p for p in proofs if p[1].summary["interval"] == [*self.interval]), None)


def require_provable(problem: Problem) -> None:
    """Raise an `InputError` that names all that a problem lacks for a proof."""
    own, lacks = whole(problem), []
    if problem.degree is None:
        lacks.append("a `degree`: only a residual that is a polynomial in u can be proved")
    if type(own).lipschitz is Problem.lipschitz and "lipschitz" not in vars(own):
        lacks.append("a method `lipschitz`, which bounds how fast the Jacobian changes with u")
    if lacks:
        raise InputError(f"{problem.name} cannot be proved. It lacks {'; and '.join(lacks)}.")


def identity(model: StoredModel) -> str:
    """A hash of the problem, the model's run and its tensors. It is the same in any store."""
    problem, operators, content = model.problem, model.model(model.size), hashlib.sha256()
    arrays = operators.variables() if isinstance(operators, Operators) else {}
    for name in sorted(arrays):
        content.update(np.ascontiguousarray(arrays[name][1], dtype="<f8").data)
    place = [problem.along, problem.at] if isinstance(problem, Slice) else []
    return digest([problem.definition, place, model.run.key, content.hexdigest()])


def stored_proofs(stores: Iterable[Store], model: StoredModel) -> Iterator[tuple[Store, RunInfo]]:
    """The finished proofs of exactly this model and this definition of its problem."""
    problem, known = model.problem, ""
    for store in stores if problem.degree else ():
        for run in store.runs(problem.name, None, "prove", problem.definition, finished=True):
            if run.summary["model"] == (known := known or identity(model)):
                yield store, run


def load_proof(stores: Iterable[Store], model: StoredModel) -> Proof:
    """All that the stores have proved of a model, which may be nothing. The basis is not read."""
    runs = stored_proofs(stores, model)
    return Proof(proved_from(r) for store, run in runs for r in store.proofs(run=run, arrays=True))


def certificates(
    model: StoredModel, workers: AbstractContextManager[Executor], roots: Numbered, proof: Proof
) -> list[tuple[float | None, str]]:
    """Each root's bound, or else why it has none. Roots that the proof lacks are examined.

    Only for those are the `workers` started.
    """
    verdicts = [(proof.bound(root.mu, root.u), "") for _, root in roots]
    if left := [k for k, (bound, _) in enumerate(verdicts) if bound is None]:
        with workers as executor:
            estimates = certified(model, executor, [roots[k] for k in left])
            # A model of a box is far rougher than one of a line, so h is seldom below 1.
            rough = [e.root for e in estimates if isinstance(model, StoredSlice) and 1 < e.h < inf]
            rescued = dict(zip(rough, iterated_bounds(model.basis, executor, rough), strict=True))
        for k, e in zip(left, estimates, strict=True):
            verdicts[k] = e.bound if e.h <= 1 else None, e.objection or ""
            if (bound := rescued.get(e.root)) is not None:
                verdicts[k] = bound, ""
    for k in share_a_ball([root for _, root in roots], [bound for bound, _ in verdicts]):
        verdicts[k] = None, SHARED_BALL
    return [(None if reason else bound, reason) for bound, reason in verdicts]


def prove_model(
    run: Run, model: StoredModel, roots: Roots, interval: tuple[float, float]
) -> Summary:
    """Each piece is a step. Cutting the branches into pieces is cheap, and is done again."""
    require_provable(problem := run.problem)
    substitution = Substitution.of(problem, interval)
    require_polynomial(problem, substitution, solution_scale(problem))
    _require_orthonormal(model.basis)
    pieces: dict[Piece, list[tuple[str, int]]] = {}
    wanted: list[Span] = []
    for name, arc in named_arcs(model, roots, substitution):
        pieces.update((stretch, [(name, 0)]) for stretch in arc.stretches)
        for fold, side in arc.folds:
            pieces.setdefault(fold, []).append((name, side))
        wanted += [(name, stretch.low, stretch.high) for stretch in arc.stretches]
        wanted += [(name, *ends) for ends in arc.loose_ends]
    steps = [(f"{k}: from {p.mu(-1):.12g} to {p.mu(1):.12g}", p, k) for k, p in enumerate(pieces)]
    missing = [step for step in steps if run.recall(step[0]) is None]
    # The shortest pieces lie beside singular points. They take longest, so they go out first.
    missing.sort(key=lambda step: abs(step[1].mu(1) - step[1].mu(-1)))
    done = len(steps) - len(missing)
    for batch in batches(missing, AT_ONCE):
        tasks = ((piece, piece.lifted(model.basis), seed) for _, piece, seed in batch)
        for (name, piece, _), verdicts in zip(batch, run.executor.map(cover, tasks), strict=True):
            step = _step(problem, piece, pieces[piece], verdicts)
            run.commit(name, step.records, step.note)
            done += 1
            run.report(done / len(steps), f"{done} of {len(steps)} pieces")
    notes = [stored.note for name, _, _ in steps if (stored := run.recall(name))]
    return {
        "model": identity(model),
        "n": model.size,
        "interval": interval,
        "gaps": _gaps(wanted, notes),
    }


def _require_orthonormal(basis: Basis) -> None:
    gram = basis.vectors @ (basis.problem.product @ basis.vectors.T)
    if not np.linalg.norm(gram - np.eye(len(gram))) <= ORTHONORMAL:
        raise ReplicateError(
            "The model's basis is not orthonormal, so it cannot be proved. Build it anew."
        )


def _step(problem: Problem, whole_piece: Piece, sides: Sides, verdicts: Sequence[Verdict]) -> Step:
    """The records of what was proved, and a note of what that settles and of what failed."""
    step = Step([], {"settled": [], "failed": []})
    for verdict in verdicts:
        piece, bounds = verdict.piece, verdict.bounds
        tip = [whole_piece.mu(whole_piece.turn or 0.0)] if isinstance(whole_piece, Fold) else []
        for branch, side in sides:
            if bounds is None:
                ends = [piece.mu(-1), piece.mu(1), *tip]
                step.note["failed"].append((branch, min(ends), max(ends), verdict.reason))
                continue
            proved: Proved = (
                ProvedFold(piece, bounds, side)
                if isinstance(piece, Fold)
                else ProvedStretch(piece, bounds)
            )
            if proved.low < proved.high:
                ends = [proved.low, proved.high, *tip]
                step.records.append(proof_record(problem, branch, proved))
                step.note["settled"].append((branch, min(ends), max(ends)))
    return step


def _gaps(wanted: Iterable[Span], notes: Sequence[Mapping[str, Any]]) -> list[Sequence[Any]]:
    """Each gap, with the reason of the last attempt on it."""
    settled = [tuple(span) for note in notes for span in note["settled"]]
    failed = [failure for note in notes for failure in note["failed"]]
    gaps: list[Sequence[Any]] = []
    for branch, low, high in uncovered(wanted, settled):
        reasons = [why for name, a, b, why in failed if name == branch and a < high and b > low]
        gaps.append((branch, low, high, reasons[-1] if reasons else SINGULAR))
    return gaps
