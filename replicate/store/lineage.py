"""What the settings of runs say of them: which was built on which, and which model is best."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from replicate.store.records import RunInfo, RunSpec
from replicate.store.values import spec_values

METHODS = ("certified", "deflated", "adaptive", "vanilla", "pod")
"""The methods of reduction, from the most trustworthy to the least."""
EVERY_BRANCH = ("certified", "deflated")
"""Those that train on all branches."""
NOT_OF_THE_PLAN = ("revision", "seed", "along", "at")
"""The settings that a run has beside those of its plan."""
EQUATIONS = "equations"
"""In a run's provenance: the hash of its problem without the outputs and the names of branches."""
COPY_OF = "copy_of"
"""There too, in a run that is another's under new outputs: the key of the one that was computed."""
CAUSED = "caused_factorisations"
"""There too, in a model's run: those of the searches that were made for it."""
ORIGIN = (EQUATIONS, COPY_OF, CAUSED)
"""What a run's provenance gains when it is finished. Earlier releases recorded none of these."""


def original_key(run: RunInfo) -> str:
    """The key under which a run's solutions were computed. All its copies share that."""
    return str(run.provenance.get(COPY_OF, run.key))


def under(spec: RunSpec, definition: str) -> RunSpec:
    """What the same plan is called for another definition of its problem."""
    return replace(RunSpec(**spec_values(spec)), definition=definition)


def is_model(run: RunInfo) -> bool:
    """Whether `predict` could use the run."""
    return run.kind == "reduce" and run.finished and run.method in METHODS


def merit(model: RunInfo) -> tuple[float, ...]:
    """Larger for a model that converged on every branch, was searched harder, or is larger."""
    settings = model.settings
    converged = model.summary.get("stop") == "converged" and model.method in EVERY_BRANCH
    effort = settings.get("search", settings).get("effort", 0.0)
    trust = -METHODS.index(model.method)
    revision = settings.get("revision", 0)
    return converged, effort, trust, revision, model.summary.get("n", 0), model.id


def may_prove(proof: RunInfo, model: RunInfo) -> bool:
    """Whether a run fits as the proof of a model. Only the model's arrays could settle it."""
    if proof.kind != "prove" or model.kind != "reduce" or not _same_problem(proof, model):
        return False
    if isinstance(proof.settings.get("model"), Mapping):
        return _holds_plan(proof, model)
    size = model.summary.get("n")
    same_size = proof.summary.get("n", size) == size
    return proof.method == model.method and same_size and _covers(model, proof)


def with_dependents(runs: Sequence[RunInfo], chosen: Collection[int]) -> list[RunInfo]:
    """The runs with the chosen numbers, and all that were built on them, however indirectly."""
    going = {run.id: run for run in runs if run.id in chosen}
    while True:
        staying = [run for run in runs if run.id not in going]
        added = [
            run
            for run in staying
            if any(_is_built_on(run, base) for base in going.values())
            # Of two models that a proof fits, it may belong to the one that stays.
            and not any(may_prove(run, model) for model in staying)
        ]
        if not added:
            return sorted(going.values(), key=lambda run: run.id)
        going |= {run.id: run for run in added}


def _is_built_on(run: RunInfo, base: RunInfo) -> bool:
    if run.definition == base.key:  # A run on a reduced model, as if that were the problem.
        return True
    if not _same_problem(run, base):
        return False
    if run.kind == "prove":
        return may_prove(run, base)
    if run.engine != base.engine or run.settings.get("revision") != base.settings.get("revision"):
        return False
    return _holds_plan(run, base) or _trained_on(run, base)


def _same_problem(a: RunInfo, b: RunInfo) -> bool:
    return a.problem == b.problem and a.definition == b.definition


def _covers(run: RunInfo, other: RunInfo) -> bool:
    """Whether a run is of the other's slice, or of the whole box of parameters."""
    if "at" not in run.settings:
        return True
    return all(run.settings.get(name) == other.settings.get(name) for name in ("along", "at"))


def _holds_plan(run: RunInfo, base: RunInfo) -> bool:
    """A plan has the plans that it reads among its settings."""
    plan = {name: value for name, value in base.settings.items() if name not in NOT_OF_THE_PLAN}
    on_one_slice = _covers(run, base) or _covers(base, run)
    return bool(plan) and on_one_slice and plan in _nested(run.settings)


def _nested(settings: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    for value in settings.values():
        if isinstance(value, Mapping):
            yield value
            yield from _nested(value)


def _trained_on(model: RunInfo, search: RunInfo) -> bool:
    """A greedy run asks for the searches of its range as it goes, so it holds no plan of them."""
    if model.kind != "reduce" or search.kind != "search" or "effort" not in model.settings:
        return False
    same_range = model.settings.get("interval") == search.settings.get("interval")
    same_effort = model.settings["effort"] == search.settings.get("effort")
    is_seeded = bool(model.settings.get("others")) and "seeds" in search.settings
    return same_range and (same_effort or is_seeded) and _covers(model, search)
