"""A model that stands alone: from a problem and its trained model, or from a store by itself."""

from __future__ import annotations

import json
from dataclasses import replace
from functools import cache

import numpy as np

from replicate.errors import InputError, NotStoredError
from replicate.problem.ranges import ranges, whole
from replicate.rom.basis.orthonormal import Basis, tie_breaker
from replicate.rom.models.outputs import ModelOutputs
from replicate.rom.online.finder import admits_of
from replicate.rom.online.growing_modes import growing_modes, strands
from replicate.rom.online.naming import Naming
from replicate.rom.online.trained import TrainedModel
from replicate.runs.records.model_arrays import nodal_vectors
from replicate.runs.records.trained_lines import trained_lines
from replicate.standalone.data import ModelData, NodalBasis
from replicate.standalone.description import described, from_description
from replicate.store import BasisRecord, RunInfo, Store
from replicate.store.lineage import EVERY_BRANCH

QUICK = 100_000
"""Training examines stability if its strands have no more unknowns than these between them."""
GIVE_THE_PROBLEM = "Name the problem as FILE.py:NAME."


def model_data(trained: TrainedModel, basis: Basis, outputs: ModelOutputs) -> ModelData:
    """The model of a problem that is at hand, as yet without its stability."""
    problem = whole(basis.problem)
    return ModelData(
        problem.name,
        list(ranges(problem)),
        trained,
        outputs,
        Naming.of(problem),
        np.array([tie_breaker(u) for u in (problem.lifting, *basis.vectors)]),
        cache(lambda: NodalBasis(nodal_vectors(basis), problem.geometry())),
        admits=admits_of(problem, lambda: basis, trained.accuracy),
    )


def with_description(record: BasisRecord, data: ModelData, basis: Basis) -> BasisRecord:
    """A run's last basis record, with all else that the model needs to do without its problem."""
    examined = strands(data.trained, basis.problem.size)
    if data.modes is None and len(examined) * basis.problem.size <= QUICK:
        data = replace(data, modes=growing_modes(data.trained, basis, examined))
    arrays = dict(record.operators or {})
    if data.modes:
        arrays |= data.modes.variables()
    portable, losses = data.portable()
    try:
        description, own = described(portable)
    except InputError as error:
        details = {"refusal": str(error)}
    else:
        details = {"description": json.dumps({**description, "losses": losses})}
        arrays |= own
    return replace(record, operators=arrays or None, details={**record.details, **details})


def stored_data(store: Store, run: RunInfo) -> tuple[ModelData, list[str]]:
    """The model of a run without its problem, and a sentence on each thing that it then lacks."""
    *_, record = store.bases(run=run, arrays="operators")
    if "refusal" in record.details:
        raise InputError(record.details["refusal"])
    if "description" not in record.details:
        raise NotStoredError(
            f"Run {run.id} does not hold its model's equations. {GIVE_THE_PROBLEM}"
        )
    description = json.loads(record.details["description"])

    def nodal() -> NodalBasis:
        vectors = store.bases(run=run, arrays="vectors")[-1].vectors
        return NodalBasis(vectors or {}, store.geometry(run))

    data = from_description(description, record.operators or {}, trained_lines(store, run), nodal)
    losses = description["losses"]
    if data.modes is None:
        losses.append(f"Stability is left out, since it is not computed yet. {GIVE_THE_PROBLEM}")
    return replace(data, warnings=training_warnings(run)), losses


def training_warnings(run: RunInfo) -> list[str]:
    """What anyone who uses a model must be told."""
    stop = run.summary["stop"]
    has_failed = run.method in EVERY_BRANCH and stop in ("size limit", "no new snapshot")
    failure = [f"This model did not reach its tolerance ({stop})."] * has_failed
    return [*failure, *run.summary.get("warnings", ())]
