"""The cells of the table of readings. Each is a run, which sums up the run that it measures."""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np

from replicate.paper.measures import COMPARED_AT, errors_on_lower, found_bifurcation, largest_tau
from replicate.runs.engine.runner import Plan, Run, Summary
from replicate.runs.records.convert import finite
from replicate.store import RunInfo, Store


@dataclass(frozen=True, kw_only=True)
class Cell(Plan):
    """Its `method` names what is measured. In a summary, None is infinite."""

    kind = "reading"
    has_fields = False
    source: Plan

    def compute(self, run: Run) -> Summary:
        return MEASURES[self.method](run.store, run.inputs[0])


def _refinement(store: Store, adaptive: RunInfo) -> Summary:
    return {"mu": found_bifurcation(store, adaptive)}


def _size(store: Store, greedy: RunInfo) -> Summary:
    """With the number of roots that the last sweep saw."""
    last = store.estimates(run=greedy, iteration=greedy.summary["iterations"])
    return {"n": greedy.summary["n"], "stop": greedy.summary["stop"], "roots": len(last)}


def _errors(store: Store, errors: RunInfo) -> Summary:
    """The means at the size that the paper compares, and the largest error of the whole model."""
    compared = errors_on_lower(store, errors, COMPARED_AT)
    last = store.errors(run=errors, kind="galerkin", n=errors.summary["n"])
    return {
        "arithmetic": finite(float(np.mean(compared))),
        "geometric": finite(float(np.exp(np.mean(np.log(compared))))),
        "largest": finite(max(inf if e.total is None else e.total for e in last)),
    }


def _tau(store: Store, greedy: RunInfo) -> Summary:
    """The first N with tau ≤ 1 everywhere, and the largest tau of each model."""
    largest = largest_tau(store, greedy)
    return {
        "n": min((n for n, tau in largest.items() if tau <= 1), default=None),
        "largest": {str(n): finite(tau) for n, tau in largest.items()},
    }


MEASURES = {"refinement": _refinement, "size": _size, "errors": _errors, "tau": _tau}
