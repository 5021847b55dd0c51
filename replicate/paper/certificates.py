"""The experiments that certify the paper's model: at its test values, and for every mu."""

from __future__ import annotations

from dataclasses import dataclass

from replicate.branches.tasks import VALUES_PER_TASK, batches
from replicate.rom.greedy.printed.refinement import equispaced
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.plans.assessment import certified
from replicate.runs.plans.printed_reduction import Reduction
from replicate.runs.plans.proofs import prove_model
from replicate.runs.records.convert import estimate_records, root_records
from replicate.runs.records.stored_model import StoredModel


@dataclass(frozen=True, kw_only=True)
class Certificates(Plan):
    """The certificate of every root of a model, at equispaced values."""

    kind = "certify"
    has_fields = False
    model: Reduction
    points: int

    def compute(self, run: Run) -> Summary:
        model = StoredModel(run.store, run.inputs[0], run.problem)
        parts = batches(equispaced(*self.model.interval, self.points), VALUES_PER_TASK)
        for done, values in enumerate(parts, 1):
            name = f"from {values[0]}"
            if run.recall(name) is None:
                roots = model.roots(values)
                labels = model.labels(roots)
                estimates = estimate_records(
                    certified(model, run.executor, roots), labels, 0, model.size
                )
                run.commit(name, [*root_records(labels, 0, model.size), *estimates])
            run.report(done / len(parts), "")
        verdicts = [estimate.certified for estimate in run.store.estimates(run=run.id)]
        return {"n": model.size, "roots": len(verdicts), "certified": verdicts.count(True)}


@dataclass(frozen=True, kw_only=True)
class Prove(Plan):
    """The proof of the model that another plan builds."""

    kind = "prove"
    has_fields = False
    model: Reduction

    def compute(self, run: Run) -> Summary:
        model = StoredModel(run.store, run.inputs[0], run.problem)
        return prove_model(run, model, model.roots, self.model.interval)
