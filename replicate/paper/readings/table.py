"""The readings, the runs that each needs, and the row that it gives."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from replicate.catalogue.domains import CHANNEL, STEP
from replicate.catalogue.flow import Flow
from replicate.errors import NotStoredError
from replicate.paper.experiments import Experiments
from replicate.paper.measures import COMPARED, COMPARED_AT
from replicate.paper.readings.cells import Cell
from replicate.paper.readings.flows import varied
from replicate.paper.readings.greedy import RereadGreedy
from replicate.paper.settings import QUICK
from replicate.plots.rows import Row
from replicate.runs.engine.runner import Plan, Runner
from replicate.runs.plans.assessment import Errors
from replicate.runs.plans.printed_reduction import Greedy
from replicate.store import RunInfo, Store
from replicate.store.locations import readable_stores

PAPERS = {
    **{"reading": "the paper", "mu_bif": 0.96, "n": 25, "stop": "converged", "error": "< 1e-3"},
    **{"mean_pod": "smaller", "mean_vanilla": "smaller", "mean_deflated": "larger"},
    **{"tau_step": "8", "tau_channel": "never"},
}


@dataclass(frozen=True)
class Reading:
    """One answer to each question that the paper leaves open. The defaults are ours."""

    name: str
    residual: str = "dual"
    absolute: bool = False
    sweep: str = "both"
    seminorm: bool = False
    unstructured: bool = False
    mean: str = "arithmetic"


Cells = dict[Reading, dict[str, RunInfo]]

READINGS = (
    Reading("ours"),
    Reading("geometric mean", mean="geometric"),
    Reading("Euclidean residual", residual="euclidean"),
    Reading("primal residual", residual="primal"),
    Reading("absolute stop", absolute=True),
    Reading("Euclidean and absolute", residual="euclidean", absolute=True),
    Reading("one sweep, falling", sweep="falling"),
    Reading("one sweep, rising", sweep="rising"),
    Reading("H1 seminorm", seminorm=True),
    Reading("unstructured mesh", unstructured=True),
    Reading("unstructured, one sweep", sweep="falling", unstructured=True),
    Reading("all at once", "euclidean", True, "falling", True, True, "geometric"),
)


def cells(experiments: Experiments, reading: Reading) -> dict[str, tuple[Flow, Cell]]:
    """The runs behind a row. Those that the reading does not touch are the experiments' own."""

    def cell(measure: str, name: str) -> tuple[Flow, Cell]:
        flow, plan = experiments[name]
        domain = STEP if flow is experiments.step else CHANNEL
        flow = varied(flow, domain, reading.seminorm, reading.unstructured)
        return flow, Cell(method=measure, source=_reread(plan, reading))

    return {
        "refinement": cell("refinement", "adaptive-as-printed"),
        "size": cell("size", "deflated"),
        **{method: cell("errors", f"errors-{method}") for method in COMPARED},
        "step": cell("tau", "tau-step"),
        "channel": cell("tau", "tau-channel"),
    }


def compute(experiments: Experiments, runner: Runner) -> None:
    """Compute what the runner's store lacks. One reading at a time, which bounds the memory."""
    for reading in READINGS:
        runner.ensure_all([*cells(experiments, reading).values()])


def stored(experiments: Experiments, store: Store) -> Cells:
    """The runs of each reading that the store holds in full."""
    found: Cells = {}
    for reading in READINGS:
        jobs = cells(experiments, reading)
        sought = {name: plan.find(store, flow) for name, (flow, plan) in jobs.items()}
        runs = {name: run for name, run in sought.items() if run}
        if len(runs) == len(jobs):
            found[reading] = runs
    return found


def read(experiments: Experiments, path: Path) -> tuple[Store, Cells]:
    """The user's store if it holds every reading, and else the shipped record."""
    for store in readable_stores(path):
        found = stored(experiments, store)
        if len(found) == len(READINGS):
            return store, found
    quick = " --quick" if experiments.scale is QUICK else ""
    raise NotStoredError(
        f"Neither {path} nor the shipped record holds every reading. "
        f"Compute them with `readings --recompute{quick}`."
    )


def rows(table: Cells) -> Iterator[Row]:
    """A row for each reading. An error of None is infinite, and an iteration of None is never."""
    for reading, runs in table.items():
        found = {name: run.summary for name, run in runs.items()}
        yield {
            "reading": reading.name,
            "mu_bif": found["refinement"]["mu"],
            "n": found["size"]["n"],
            "stop": found["size"]["stop"],
            "error": found["deflated"]["largest"],
            **{f"mean_{method}": found[method][reading.mean] for method in COMPARED},
            **{f"tau_{name}": found[name]["n"] for name in ("step", "channel")},
        }


def in_words(table: Iterable[Row]) -> Iterator[Row]:
    """The rows for people, beneath what the paper reports."""
    yield PAPERS
    for row in table:
        errors = (name for name in row if name == "error" or name.startswith("mean_"))
        words = {name: "failed" if row[name] is None else f"{row[name]:.1e}" for name in errors}
        words |= {name: str(row[name] or "never") for name in ("tau_step", "tau_channel")}
        yield row | words


def _reread(plan: Plan, reading: Reading) -> Plan:
    if isinstance(plan, Errors):
        model = cast(Greedy, _reread(plan.model, reading))
        if model is plan.model and not (reading.seminorm or reading.unstructured):
            return plan
        return replace(plan, method=model.method, model=model, stride=COMPARED_AT)
    if not isinstance(plan, Greedy):
        return plan
    deflated = plan.method == "deflated"
    # The paper stops its appendix on tau alone, and only Algorithm 7 has a direction.
    absolute = reading.absolute and not plan.require_tau
    sweep = reading.sweep if deflated else "both"
    if (reading.residual, absolute, sweep) == ("dual", False, "both"):
        return plan
    same: dict[str, Any] = vars(plan) | {"method": f"{plan.method}-reread"}
    return RereadGreedy(
        **same, deflated=deflated, residual=reading.residual, absolute=absolute, sweep=sweep
    )
