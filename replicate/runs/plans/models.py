"""What all plans of a reduced model share: they can be copied under new outputs."""

from __future__ import annotations

from dataclasses import dataclass

from replicate.branches.units import remember_scale
from replicate.errors import NotStoredError
from replicate.problem.base import Problem
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.records.relabelled_models import ModelRelabeller
from replicate.runs.records.stored_model import StoredModel
from replicate.store import RunInfo, RunSpec
from replicate.store.lineage import under
from replicate.store.sql.steps import stored_steps


@dataclass(frozen=True, kw_only=True)
class ModelPlan(Plan):
    kind = "reduce"

    def relabel(self, run: Run, twin: RunInfo) -> Summary:
        remember_scale(run.problem, twin.summary["scale"])
        relabeller = ModelRelabeller(StoredModel(run.store, twin, run.problem))
        for name, step in stored_steps(run.store, twin):
            run.commit(name, relabeller.records(step), step.note)
        return relabeller.summary()


@dataclass(frozen=True, kw_only=True)
class CopiedModel(ModelPlan):
    """The plan of a stored model, whichever that was, for the problem as it is defined now."""

    model: RunInfo

    def spec(self, problem: Problem) -> RunSpec:
        return under(self.model, problem.definition)

    def compute(self, run: Run) -> Summary:
        raise NotStoredError(f"Run {self.model.id} was removed meanwhile. Repeat the command.")
