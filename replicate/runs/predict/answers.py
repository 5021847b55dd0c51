"""A user's request for predictions: the best model of each slice, its bounds, and the warnings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass

from replicate.branches.tasks import Executor
from replicate.problem.base import Problem
from replicate.problem.parameters import spelt
from replicate.results import Prediction
from replicate.rom.certify.proof.online import Proof
from replicate.runs.plans.proofs import load_proof
from replicate.runs.predict.certificates import certify_roots
from replicate.runs.predict.model_choice import StoredModels, trained_range
from replicate.runs.predict.predictor import Predictor
from replicate.store.locations import readable_stores

OUTSIDE = "{}. The model is extrapolating, and may be wrong or miss branches."
UNRESOLVED = (
    "At {} the model's roots are not the solutions that its training knew, so one may be missing "
    "or inexact. `solve` settles it. Such places: {}."
)


@dataclass(frozen=True)
class Certifier:
    """How roots get their bounds."""

    workers: Callable[[Problem], AbstractContextManager[Executor]]
    """For those that are examined on the mesh."""
    sharp: bool
    """Examine all, whatever has been proved."""

    def proof(self, models: StoredModels, predictor: Predictor) -> Proof:
        if self.sharp:
            return Proof()
        if predictor.proof is None:
            predictor.proof = load_proof(readable_stores(models.path), predictor.model)
        return predictor.proof


def predictions(
    models: StoredModels,
    slices: Sequence[Problem],
    values: Sequence[float],
    method: str | None,
    certifier: Certifier | None,
    states: bool,
) -> list[Prediction]:
    """Every root at each value, slice by slice, with one warning for each kind of doubt."""
    rows: list[Prediction] = []
    doubts: dict[str, list[str]] = {OUTSIDE: [], UNRESOLVED: []}
    for problem in slices:
        predictor = models.predictor(problem, method, values)
        found = predictor.answers(values)
        certificates = None
        if certifier:
            roots = [root for _, root in found.roots]
            proof = certifier.proof(models, predictor)
            certificates = certify_roots(predictor.model, certifier.workers(problem), roots, proof)
        rows += predictor.predictions(found, certificates, states)
        doubts[OUTSIDE] += (
            f"{spelt(problem, x)} is outside the trained {trained_range(predictor.model.run)}"
            for x in found.outside
        )
        doubts[UNRESOLVED] += (spelt(problem, x) for x in found.unresolved)
    for text, places in doubts.items():
        if places:
            models.reporter.warn(text.format(min(places), len(places)))
    return rows
