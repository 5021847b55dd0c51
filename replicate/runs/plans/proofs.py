"""Plans that prove a stored model for every mu, and the proofs that a store holds."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass
from typing import Any

import numpy as np

from replicate.branches.tasks import batches
from replicate.branches.units import solution_scale
from replicate.errors import InputError, ReplicateError
from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import digest
from replicate.problem.parameters import Slice
from replicate.problem.ranges import whole
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.lipschitz import has_lipschitz
from replicate.rom.certify.proof.cover import (
    SINGULAR,
    Verdict,
    check_given_along,
    confirm_along,
    cover,
)
from replicate.rom.certify.proof.online import Proof, Proved, proved
from replicate.rom.certify.proof.pieces import Fold, Piece
from replicate.rom.certify.proof.polynomial import Substitution, is_polynomial, require_polynomial
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.plans.proof_branches import Roots, named_arcs
from replicate.runs.records.proof_records import (
    BranchInterval,
    is_sound,
    proof_record,
    proved_from,
    uncovered,
)
from replicate.runs.records.relabelled_proofs import (
    ProofForNewOutputs,
    Sides,
    is_of_piece,
    relabelled_proof_step,
)
from replicate.runs.records.relabelling import under_other_outputs
from replicate.runs.records.stored_model import StoredModel, checksum
from replicate.store import RunInfo, Step, Store
from replicate.store.sql.steps import stored_steps

AT_ONCE = 48
"""So many pieces are sent out together. Each holds up to 25 full-order vectors."""
ORTHONORMAL = 1e-10
"""Distances between coefficients are distances between states, to this relative error."""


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
        return self._prove(run, {})

    def find_twin(
        self, store: Store, problem: Problem, inputs: Sequence[RunInfo]
    ) -> RunInfo | None:
        """The settings name the model by its outputs too, so they do not tell."""
        proofs = proofs_under_other_outputs([store], vars(self)["_source"][0])
        return next((run for _, run in proofs if run.summary["interval"] == [*self.interval]), None)

    def relabel(self, run: Run, twin: RunInfo) -> Summary:
        return self._prove(run, dict(stored_steps(run.store, twin)))

    def _prove(self, run: Run, earlier: Mapping[str, Step]) -> Summary:
        model, roots = vars(self)["_source"]
        summary = prove_model(run, model, roots, self.interval, earlier)
        return {**summary, "states": model.states_identity}

    def proved(self, stores: Iterable[Store]) -> tuple[Store, RunInfo] | None:
        """A finished proof of the same model on the same interval, by whichever plan."""
        proofs = stored_proofs(stores, vars(self)["_source"][0])
        return next((p for p in proofs if p[1].summary["interval"] == [*self.interval]), None)


def require_provable(problem: Problem) -> None:
    """Raise an `InputError` that names all that a problem lacks for a proof."""
    lacks = []
    if not _has_proofs(problem):
        lacks.append("a `degree`: only a polynomial in u, or a `FormProblem`, can be proved")
    if not has_lipschitz(problem):
        lacks.append("a method `lipschitz`, which bounds how fast the Jacobian changes with u")
    if lacks:
        raise InputError(f"{problem.name} cannot be proved. It lacks {'; and '.join(lacks)}.")


def identity(model: StoredModel) -> str:
    """A hash of the problem, the model's run and its arrays. It is the same in any store."""
    problem = model.problem
    content = checksum(model.model(model.size).variables())
    place = [problem.along, problem.at] if isinstance(problem, Slice) else []
    return digest([problem.definition, place, model.run.key, content])


def stored_proofs(stores: Iterable[Store], model: StoredModel) -> Iterator[tuple[Store, RunInfo]]:
    """The finished proofs of exactly this model and this definition of its problem."""
    problem = model.problem
    if not _has_proofs(problem):
        return
    known = ""
    for store in stores:
        for run in store.runs(problem.name, None, "prove", problem.definition, finished=True):
            known = known or identity(model)
            if run.summary["model"] == known:
                yield store, run


def proofs_under_other_outputs(
    stores: Iterable[Store], model: StoredModel
) -> Iterator[tuple[Store, RunInfo]]:
    """The finished proofs of this model from when its problem had other outputs or names."""
    problem = model.problem
    for store in stores:
        runs = store.runs(problem.name, None, "prove", finished=True)
        for run in under_other_outputs(runs, problem):
            if run.summary.get("states") == model.states_identity:
                yield store, run


def proofs_of_states(stores: Iterable[Store], model: StoredModel) -> list[tuple[Store, RunInfo]]:
    """A proof of each interval that has one: under today's outputs, or else under any."""
    stores = list(stores)
    own = list(stored_proofs(stores, model))
    others = {(*p[1].summary["interval"],): p for p in proofs_under_other_outputs(stores, model)}
    for _, run in own:
        others.pop((*run.summary["interval"],), None)
    return [*own, *others.values()]


def load_proof(stores: Iterable[Store], model: StoredModel) -> Proof:
    """All that the stores have proved of a model, which may be nothing.

    The basis is read only for a piece whose outputs have yet to be bounded.
    """
    proofs = proofs_of_states(stores, model)
    own = [proof for proof in proofs if proof[1].definition == model.problem.definition]
    others = proofs[len(own) :]
    if others:
        return ProofForNewOutputs(model, _sound_pieces(own), _sound_pieces(others))
    return Proof(_sound_pieces(own))


def _sound_pieces(proofs: Iterable[tuple[Store, RunInfo]]) -> list[Proved]:
    records = (record for store, run in proofs for record in store.proofs(run=run, arrays=True))
    return [proved_from(record) for record in records if is_sound(record)]


def _has_proofs(problem: Problem) -> bool:
    return problem.degree is not None or whole(problem).derived_bounds is not None


def prove_model(
    run: Run,
    model: StoredModel,
    roots: Roots,
    interval: tuple[float, float],
    earlier: Mapping[str, Step] | None = None,
) -> Summary:
    """Each piece is a step. Cutting the branches into pieces is cheap, and is done again.

    `earlier` has the steps of the same proof under other outputs, which need no proving.
    """
    problem = run.problem
    require_provable(problem)
    substitution = Substitution.of(problem, interval)
    if is_polynomial(problem):
        require_polynomial(problem, substitution, solution_scale(problem))
    _require_orthonormal(model.basis)
    sides, wanted = _pieces(model, roots, substitution)
    seeds = {piece: k for k, piece in enumerate(sides)}
    names = {p: f"{k}: from {p.mu(-1):.12g} to {p.mu(1):.12g}" for p, k in seeds.items()}
    for piece, name in names.items():
        if earlier and name in earlier and is_of_piece(earlier[name], piece):
            step = relabelled_proof_step(model, earlier[name], sides[piece])
            run.commit(name, step.records, step.note)
    missing = [piece for piece, name in names.items() if run.recall(name) is None]
    # The shortest pieces lie beside singular points. They take longest, so they go out first.
    missing.sort(key=lambda piece: abs(piece.mu(1) - piece.mu(-1)))
    done = len(names) - len(missing)
    for batch in batches(missing, AT_ONCE):
        tasks = ((piece, piece.lifted(model.basis), seeds[piece]) for piece in batch)
        for piece, verdicts in zip(batch, run.executor.map(_check_and_cover, tasks), strict=True):
            step = _step(problem, piece, sides[piece], verdicts)
            run.commit(names[piece], step.records, step.note)
            done += 1
            run.report(done / len(names), f"{done} of {len(names)} pieces")
    steps = [run.recall(name) for name in names.values()]
    return {
        "model": identity(model),
        "n": model.size,
        "interval": interval,
        "gaps": _gaps(wanted, [step.note for step in steps if step]),
    }


def _pieces(
    model: StoredModel, roots: Roots, substitution: Substitution
) -> tuple[dict[Piece, Sides], list[BranchInterval]]:
    """The pieces to prove with their branches, and all that the branches span.

    Only a polynomial can be proved through a fold. For any other problem that is left as a gap.
    """
    sides: dict[Piece, Sides] = {}
    wanted: list[BranchInterval] = []
    for name, arc in named_arcs(model, roots, substitution):
        for stretch in arc.stretches:
            sides[stretch] = [(name, 0)]
            wanted.append((name, stretch.low, stretch.high))
        if is_polynomial(model.problem):
            for fold, side in arc.folds:
                sides[fold] = [*sides.get(fold, ()), (name, side)]
        wanted += [(name, *ends) for ends in arc.loose_ends]
    return sides, wanted


def _check_and_cover(problem: Problem, reduced: Piece, full: Piece, seed: int) -> list[Verdict]:
    confirm_along(problem, full)
    return cover(problem, reduced, full, seed, check_given_along(problem, full))


def _require_orthonormal(basis: Basis) -> None:
    gram = basis.vectors @ (basis.problem.product @ basis.vectors.T)
    if not np.linalg.norm(gram - np.eye(len(gram))) <= ORTHONORMAL:
        raise ReplicateError(
            "The model's basis is not orthonormal, so it cannot be proved. Build it anew."
        )


def _step(problem: Problem, whole_piece: Piece, sides: Sides, verdicts: Sequence[Verdict]) -> Step:
    """The records of what was proved, and a note of what that settles and of what failed."""
    step = Step([], {"settled": [], "failed": []})
    tip = [whole_piece.mu(whole_piece.turn or 0.0)] if isinstance(whole_piece, Fold) else []
    for verdict in verdicts:
        piece = verdict.piece
        for branch, side in sides:
            if verdict.bounds is None:
                ends = [piece.mu(-1), piece.mu(1), *tip]
                step.note["failed"].append((branch, min(ends), max(ends), verdict.reason))
                continue
            part = proved(piece, verdict.bounds, side, verdict.offset)
            part.slopes = verdict.slopes
            if part.low < part.high:
                ends = [part.low, part.high, *tip]
                step.records.append(proof_record(problem, branch, part))
                step.note["settled"].append((branch, min(ends), max(ends)))
    return step


def _gaps(
    wanted: Iterable[BranchInterval], notes: Sequence[Mapping[str, Any]]
) -> list[Sequence[Any]]:
    """Each gap, with the reason of the last attempt on it."""
    settled = [tuple(span) for note in notes for span in note["settled"]]
    failed = [failure for note in notes for failure in note["failed"]]
    gaps: list[Sequence[Any]] = []
    for branch, low, high in uncovered(wanted, settled):
        reasons = [why for name, a, b, why in failed if name == branch and a < high and b > low]
        gaps.append((branch, low, high, reasons[-1] if reasons else SINGULAR))
    return gaps
