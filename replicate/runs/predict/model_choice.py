"""The stored models of a problem: choosing the best, and keeping it loaded."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from replicate.branches.units import remember_scale
from replicate.errors import NotStoredError
from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import glance
from replicate.problem.parameters import Slice
from replicate.runs.engine.runner import Reporter
from replicate.runs.predict.predictor import Predictor
from replicate.runs.records.first_models import earlier_models
from replicate.runs.records.relabelling import under_other_outputs
from replicate.runs.records.standalone_models import training_warnings
from replicate.runs.records.stored_model import StoredModel
from replicate.store import RunInfo, Store
from replicate.store.files.folder import DATABASE
from replicate.store.lineage import EVERY_BRANCH, METHODS, merit, under
from replicate.store.locations import readable_stores
from replicate.store.values import run_key

Stored = tuple[Store, RunInfo]

KEPT = 4
"""So many models stay loaded, for callers that take turns with methods, ranges or slices."""


class StoredModels:
    """Lists the models again whenever the store or the problem has changed."""

    def __init__(self, problem: Problem, path: Path, reporter: Reporter) -> None:
        self.problem = problem
        self.path = path
        self.reporter = reporter
        self._database = path.expanduser() / DATABASE
        self._state: object = None
        self._definition = ""
        self._models: list[Stored] = []
        self._last: StoredModel | None = None
        self._predictors: dict[object, Predictor] = {}

    def forget(self) -> None:
        """After a write of our own, which a coarse clock may hide."""
        self._state = None

    def predictor(self, problem: Problem, method: str | None, values: Sequence[float]) -> Predictor:
        """The best model of the problem, or of a slice of it, for these values."""
        at = dict(problem.at) if isinstance(problem, Slice) else {}
        store, run = self._best(method, at, values, whole_box=False)
        key = store.path, run.key, *at.items()
        predictor = self._predictors.pop(key, None)
        if predictor is None:
            predictor = Predictor(self._model(store, run, problem).along(at))
        self._predictors[key] = predictor
        if len(self._predictors) > KEPT:
            del self._predictors[next(iter(self._predictors))]
        return predictor

    def box(self, method: str | None = None) -> StoredModel:
        """The best model of all parameters."""
        store, run = self._best(method, {}, (), whole_box=True)
        return self._model(store, run, self.problem)

    def _model(self, store: Store, run: RunInfo, problem: Problem) -> StoredModel:
        """The last model stays loaded, so that the slices of a box share its arrays."""
        last = self._last
        if last is None or (last.store.path, last.run.key) != (store.path, run.key):
            self._announce(store, run)
            if "scale" in run.summary:
                remember_scale(problem, run.summary["scale"])
            subject = self.problem if run.settings.get("others") else problem
            last = self._last = StoredModel(store, run, subject)
        return last

    def _best(
        self, method: str | None, at: Mapping[str, float], values: Sequence[float], whole_box: bool
    ) -> Stored:
        """Prefer the user's store, a model that covers the values, and a better or larger one."""
        best: Stored | None = None
        for store, run in self._current():
            if best and store.shipped != best[0].shipped:
                break
            if method in (None, run.method) and serves(run, None if whole_box else at):
                low, high = run.settings["interval"]
                if not values or (low <= min(values) and max(values) <= high):
                    return store, run
                best = best or (store, run)
        if best:
            return best
        raise NotStoredError(
            f"{self.path} holds no {method or 'reduced'} model of {self.problem.name} "
            "as it is defined now. "
            f"Build one with `reduce --method {method or 'deflated'}` and the same options."
        )

    def _current(self) -> list[Stored]:
        """The user's models and then the shipped ones, each with the best first."""
        definition = glance(self.problem)
        state = [definition]
        with suppress(OSError):
            file = self._database.stat()
            state.append(f"{file.st_ino} {file.st_size} {file.st_mtime_ns}")
        if state != self._state:
            self._models = [
                (store, run) for store in readable_stores(self.path) for run in self._listed(store)
            ]
            self._models.sort(key=lambda m: (not m[0].shipped, *merit(m[1])), reverse=True)
            self._state = state
            if definition != self._definition:  # A loaded model has the outputs that it found.
                self._definition = definition
                self._predictors = {}
                self._last = None
            self._unload_removed()
            for predictor in self._predictors.values():
                predictor.proof = None
        return self._models

    def _listed(self, store: Store) -> list[RunInfo]:
        """A model that was made under other outputs serves until it has a copy under these."""
        problem = self.problem
        runs = store.runs(problem.name, None, "reduce", finished=True)
        own = [run for run in runs if run.definition == problem.definition]
        keys = {run.key for run in own}
        uncopied = [
            run
            for run in under_other_outputs(runs, problem)
            if run_key(under(run, problem.definition)) not in keys
        ]
        earlier = earlier_models(store, problem, None, self.reporter.note)
        return [run for run in earlier + uncopied + own if run.method in METHODS]

    def _unload_removed(self) -> None:
        """A model that was removed and built again has the same key, but is another run."""
        listed = [(store.path, run) for store, run in self._models]

        def is_listed(model: StoredModel) -> bool:
            return (model.store.path, model.run) in listed

        self._predictors = {k: p for k, p in self._predictors.items() if is_listed(p.model)}
        if self._last and not is_listed(self._last):
            self._last = None

    def _announce(self, store: Store, run: RunInfo) -> None:
        source = "the shipped record" if store.shipped else f"run {run.id}"
        caveat = "" if run.method in EVERY_BRANCH else " It was trained on one branch."
        model = f"{run.method} model with N = {run.summary['n']}"
        self.reporter.note(f"Using the {model} from {source}.{caveat}")
        for text in training_warnings(run):
            self.reporter.warn(text)


def serves(run: RunInfo, at: Mapping[str, float] | None) -> bool:
    """Whether a model holds on the slice with these values. With None, it must hold on all."""
    return bool(run.settings.get("others")) or run.settings.get("at", {}) == at


def trained_range(run: RunInfo) -> str:
    """Words for the values that a model was trained on."""
    spans = [run.settings["interval"], *run.settings.get("others", {}).values()]
    return ("box " if spans[1:] else "range ") + " × ".join(f"[{a:g}, {b:g}]" for a, b in spans)
