"""Every experiment by name, and the runs that a store holds of them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from replicate.catalogue.channels import coanda, rescaled_channel, step
from replicate.catalogue.domains import CHANNEL, STEP
from replicate.catalogue.flow import Flow
from replicate.errors import NotStoredError
from replicate.paper.certificates import Certificates, Prove
from replicate.paper.crosscheck import Crosscheck
from replicate.paper.diagrams import Locate, SurveyDiagram
from replicate.paper.full_order import InfSup, Survey, Sweep
from replicate.paper.settings import PAPER, QUICK, Scale, reduction
from replicate.rom.greedy.printed.refinement import Adaptivity
from replicate.runs.engine.runner import Plan, Runner
from replicate.runs.plans.assessment import Errors
from replicate.runs.plans.defaults import VANILLA_TOLERANCE
from replicate.runs.plans.printed_reduction import Greedy, Pod
from replicate.store import RunInfo, Store
from replicate.store.lineage import METHODS
from replicate.store.locations import readable_stores

OPTIONAL = ("crosscheck-pod", "crosscheck")
"""The experiments that need RBniCS."""


class Experiments(dict[str, tuple[Flow, Plan]]):
    """The problem and the plan of each experiment, the slowest first."""

    def __init__(self, scale: Scale = PAPER, engine: str = "auto") -> None:
        self.scale = scale
        self.coanda = flow = coanda(CHANNEL.mesh(*scale.channel_cells), engine)
        self.step = step(STEP.mesh(*scale.step_cells), engine)
        interval = flow.parameter_range
        survey = Survey(interval=interval, points=scale.survey)
        sweep = Sweep(survey=survey, points=scale.test)
        models = {method: reduction(method, interval, scale) for method in METHODS}
        models["pod-all"] = Pod(
            method="pod-all",
            interval=interval,
            points=scale.training,
            size=scale.max_size,
            sweep=sweep,
        )
        strides = {"certified": scale.certified_size, "pod-all": 5}
        few = Pod(method="pod-few", interval=interval, points=scale.crosscheck, size=5)
        plans: dict[str, Plan] = {
            **models,
            "certificates": Certificates(
                method="certified", model=models["certified"], points=scale.test
            ),
            "proof": Prove(method="certified", model=models["certified"]),
            **{
                f"errors-{name}": Errors(
                    method=name, model=plan, truth=sweep, stride=strides.get(name, 1)
                )
                for name, plan in models.items()
                if name != "adaptive"
            },
            "survey": survey,
            "sweep": sweep,
            "inf-sup": InfSup(sweep=sweep),
            "diagram": SurveyDiagram(survey=survey),
            "adaptive-as-printed": replace(
                cast(Greedy, models["adaptive"]),
                method="adaptive-as-printed",
                adaptivity=Adaptivity(4, 1e-2, as_printed=True),
                fresh_iterations=(),
            ),
            "crosscheck-pod": few,
            "crosscheck": Crosscheck(pod=few, test=(1.9, 1.5, 1.1, 0.75)),
        }
        super().__init__({name: (flow, plan) for name, plan in plans.items()})
        for problem in (self.step, rescaled_channel(flow.mesh, engine)):
            self[f"tau-{problem.name}"] = problem, _appendix(problem, scale)
        for cells in scale.refinements:
            mesh = CHANNEL.mesh(*cells)
            self[f"mesh-{mesh.unknowns}"] = (
                coanda(mesh, engine),
                Locate(interval=scale.near_pitchfork),
            )

    def expand(self, names: Iterable[str]) -> list[str]:
        """The experiments of these names. A name that ends in a hyphen stands for all it begins."""
        wanted = list(names)
        prefixes = tuple(name for name in wanted if name.endswith("-"))
        return [name for name in self if name in wanted or name.startswith(prefixes)]

    def compute(self, runner: Runner, names: Iterable[str]) -> Results:
        """Compute what the runner's store lacks of these experiments."""
        names = self.expand(names)
        runs = runner.ensure_all([self[name] for name in names])
        computed = dict(zip(names, runs, strict=True))
        return Results(self, runner.store, {**self.stored(runner.store).runs, **computed})

    def stored(self, store: Store) -> Results:
        """Whatever a store holds of the experiments."""
        found = {name: plan.find(store, problem) for name, (problem, plan) in self.items()}
        return Results(self, store, {name: run for name, run in found.items() if run})

    def read(self, path: Path, names: Iterable[str]) -> Results:
        """The user's store if it holds all these experiments, and else the shipped record."""
        names = self.expand(names)
        for results in map(self.stored, readable_stores(path)):
            if all(name in results.runs for name in names):
                return results
        quick = " --quick" if self.scale is QUICK else ""
        raise NotStoredError(
            f"Neither {path} nor the shipped record holds these experiments. "
            f"Compute them with `reproduce{quick}`."
        )


@dataclass(frozen=True)
class Results:
    """Finished runs by experiment, and the store to read their rows from."""

    experiments: Experiments
    store: Store
    runs: Mapping[str, RunInfo]

    def __getitem__(self, name: str) -> RunInfo:
        return self.runs[name]

    @property
    def quick(self) -> bool:
        """Whether these are coarse results, which say nothing about the paper."""
        return self.experiments.scale is not PAPER


def _appendix(problem: Flow, scale: Scale) -> Greedy:
    """The vanilla greedy, until tau ≤ 1 everywhere as well. Figure 11 plots the even iterations."""
    return Greedy(
        method="vanilla",
        interval=problem.parameter_range,
        points=scale.training,
        size=scale.max_size,
        tolerance=VANILLA_TOLERANCE,
        require_tau=True,
        fresh_iterations=(2, 4, 6, 8),
    )
