"""The way in from Python: one problem, one store, and the things to ask of them."""

from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from replicate.branches.stability.modes import leading_modes
from replicate.catalogue.loading import load_problem
from replicate.errors import InputError, NotStoredError
from replicate.limits import MOST_MODES, checked_count, checked_effort
from replicate.plots.choice import Choice
from replicate.plots.notebook import ResultList, default_reporter, show
from replicate.problem.base import Problem
from replicate.problem.parameters import spelt
from replicate.problem.ranges import Interval, ranges
from replicate.problem.validation import (
    checked_interval,
    checked_value,
    is_built_in,
    validate,
)
from replicate.results import Eigenmode, Orbit, Prediction, Solution
from replicate.runs.computer import Computer, as_solved
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Once, Reporter
from replicate.runs.held_parameters import At, HeldParameters
from replicate.runs.plans.assessment import error_studies
from replicate.runs.plans.coarser.branches import with_coarser
from replicate.runs.plans.coarser.levels import Coarser, checked_coarser, mesh_keys
from replicate.runs.plans.defaults import chosen_settings, require_method, user_reduction
from replicate.runs.plans.printed_reduction import require_lipschitz
from replicate.runs.plans.proofs import ProveStored, proofs_of_states, require_provable
from replicate.runs.plans.regimes.plan import Regimes, curve_points, surrogate
from replicate.runs.predict.answers import Certifier, predictions
from replicate.runs.predict.model_choice import StoredModels
from replicate.runs.predict.predictor import Predictor
from replicate.runs.records.convert import solutions
from replicate.runs.records.proof_records import Covered, coverage
from replicate.runs.records.special_points import steady_state
from replicate.standalone.model import Model
from replicate.store import BifurcationRecord, RunInfo, Store, default_path
from replicate.store.lineage import EVERY_BRANCH
from replicate.store.locations import readable_stores
from replicate.store.values import by_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["Prediction", "Solution", "Study"]

OptionalPath = str | os.PathLike[str] | None


class Study:
    """One problem and one store. Each method computes what the store lacks, and reads the rest.

    mu is always the problem's first parameter, whatever its name.

    Parameters
    ----------
    problem
        A `Problem`, or a name for `load_problem`.
    store
        The store's folder. By default that in ``$REPLICATE_STORE``, or else ``database/local``.
    interval
        The range of mu, in place of the problem's own.
    workers
        The number of local processes. None chooses it by the size of the problem.
    scheduler
        The address of a Dask scheduler, to use in place of local processes.
    reporter
        An object with ``note``, ``warn`` and ``task``, which receives messages and progress.
    effort
        Multiplies the search for distant branches. With 0, only the branches that bifurcations
        join to the guess's are found.
    at
        The values of the other parameters, by name. Each method can override them.
    coarser
        The same problem on coarser meshes, coarsest first, or ``"auto"`` for a built-in channel.
        The search then runs on the coarsest, and special points get a ``mesh_error``.
    """

    def __init__(
        self,
        problem: Problem | str,
        store: OptionalPath = None,
        *,
        interval: Interval | None = None,
        workers: int | None = 1,
        scheduler: str | None = None,
        reporter: Reporter | None = None,
        effort: float = 1,
        at: At = None,
        coarser: Coarser = None,
    ) -> None:
        self.problem = load_problem(problem) if isinstance(problem, str) else problem
        if not is_built_in(self.problem):
            validate(self.problem)
        self._interval = None if interval is None else checked_interval(interval, self.problem)
        self.effort = checked_effort(effort)
        self.path = Path(store) if store else default_path()
        cluster = Cluster(workers, scheduler)
        self._reporter = Once(reporter or default_reporter())
        self._subject = as_solved(self.problem, self._reporter)
        self._held = HeldParameters(self._subject, at, self._reporter)
        self._models = StoredModels(self._subject, self.path, self._reporter)
        levels = checked_coarser(self.problem, coarser)
        self._computer = Computer(
            self.problem, self.path, cluster, self._reporter, self._models, levels
        )

    @property
    def interval(self) -> Interval:
        """The range of mu that was given, or else the problem's own as it is now."""
        own_range = next(iter(ranges(self.problem).values()))
        return self._interval or checked_interval(own_range, self.problem)

    @interval.setter
    def interval(self, interval: Interval) -> None:
        self._interval = checked_interval(interval, self.problem)

    @property
    def store(self) -> Store:
        """The store, for reading."""
        return Store(self.path)

    def solve(self, mu: float, *, stability: bool = False, at: At = None) -> list[Solution]:
        """Find every full-order solution at one value.

        Parameters
        ----------
        mu
            The value. The search widens to include one outside the study's interval.
        stability
            Whether to count each solution's growing modes.
        at
            The values of the other parameters, by name.

        Returns
        -------
        list of Solution
            Sorted by branch. It is empty if the search finds none.
        """
        mu = checked_value(mu, self.problem)
        problem = self._held.slice(at)
        run = self._computer.solutions(problem, self._interval_with(mu), self.effort, mu, stability)
        self._computer.warn_of(run)
        found = [
            Solution(
                mu,
                s.branch,
                s.residual or 0.0,
                s.outputs,
                problem.state(s.fields or {}),
                s.unstable,
                s.parameters,
            )
            for s in solutions(self.store, run, arrays=True)
        ]
        unknown = [s.branch for s in found if stability and s.unstable is None]
        if unknown:
            self._reporter.warn(f"The stability of {', '.join(unknown)} could not be settled.")
        return ResultList(sorted(found, key=lambda solution: by_number(solution.branch)))

    def modes(self, where: Solution | BifurcationRecord, count: int = 6) -> list[Eigenmode]:
        """Give the leading modes of a steady state.

        Parameters
        ----------
        where
            A solution from `solve`, or a special point from `diagram`.
        count
            How many, where a complex pair counts as two. A problem may have fewer.

        Returns
        -------
        list of Eigenmode
            By falling real part of the growth rate. Of a pair, the upper one comes first.
        """
        count = checked_count("count", count, 1, MOST_MODES)
        problem, root = steady_state(readable_stores(self.path), self._subject, where)
        modes = leading_modes(problem, root.u, root.mu, count)
        return ResultList(Eigenmode(*mode) for mode in modes)

    def orbits(self, mu: float, *, at: At = None) -> list[Orbit]:
        """Find the periodic orbits at one value, on the branches that Hopf points give rise to.

        Parameters
        ----------
        mu
            The value. The diagram widens to include one outside the study's interval.
        at
            The values of the other parameters, by name.

        Returns
        -------
        list of Orbit
            Stable or not, by branch and in the order along it.
        """
        mu = checked_value(mu, self.problem)
        interval = self._interval_with(mu)
        return ResultList(self._computer.orbits(self._held.slice(at), interval, self.effort, mu))

    def plot(
        self,
        mu: float,
        picture: OptionalPath = None,
        *,
        reduced: bool = False,
        fields: Choice | None = None,
        deform: str | None = None,
        mode: int | None = None,
        at: At = None,
    ) -> list[Solution] | list[Prediction]:
        """Draw the fields of every solution at one value, side by side.

        Parameters
        ----------
        mu
            The value.
        picture
            A PNG, PDF or SVG file to write. A notebook shows the picture in any case.
        reduced
            Whether to draw the roots of the best stored model, and not full-order solutions.
        fields
            The names of the fields to draw. Or a dict of functions, each of which derives a field
            from a dict of the nodal values of all.
        deform
            The name of a vector field that moves the mesh, or of a scalar one that lifts it.
        mode
            Draw this one of each solution's `modes` in its place. They count from 0.
        at
            The values of the other parameters, by name.

        Returns
        -------
        list of Solution or list of Prediction
            What was drawn, or whose modes were.
        """
        from replicate.plots.files import checked_picture
        from replicate.plots.modes import checked_mode, with_mode
        from replicate.plots.solutions import draw_solutions, solutions_picture

        path = checked_picture(picture)
        problem = self._held.slice(at)
        mu = checked_value(mu, self.problem)
        checked_mode(mode, reduced)
        found = self.predict(mu, states=True, at=at) if reduced else self.solve(mu, at=at)
        if not found:
            raise NotStoredError(f"Found no solution to draw at {spelt(problem, mu)}.")
        shown = with_mode(found, mode, self.modes)
        if path:
            draw_solutions(problem, shown, path, fields, deform)
        show(lambda: solutions_picture(problem, shown, fields=fields, deform=deform))
        return found

    def diagram(
        self,
        picture: OptionalPath | Axes = None,
        *,
        along: str | None = None,
        output: str | None = None,
        stability: bool = True,
        orbits: bool = False,
        at: At = None,
    ) -> list[BifurcationRecord]:
        """Trace every branch, and draw the bifurcation diagram.

        Parameters
        ----------
        picture
            A PNG, PDF or SVG file to write. A notebook shows the picture in any case.
            Or a matplotlib ``Axes`` to draw into, whose figure you show or save yourself.
        along
            The parameter to vary, if not the first.
        output
            The output on the vertical axis, if not the first.
        stability
            False leaves out stability and Hopf points, as for equations that are no evolution.
        orbits
            Whether to follow the periodic orbits from each Hopf point, and draw their ranges.
        at
            The values of the other parameters, by name.

        Returns
        -------
        list of BifurcationRecord
            The special points, in the order of the parameter.
        """
        from replicate.plots.diagram import checked_output, diagram_picture, draw_diagram, draw_into
        from replicate.plots.files import checked_picture, given_axes

        if orbits and not stability:
            raise InputError("Orbits start at Hopf points, so they need the stability.")
        axes = given_axes(picture)
        path = None if axes else checked_picture(picture)
        problem = self._held.slice(at, along)
        interval = self.interval
        if along not in (None, self._held.first):
            interval = checked_interval(problem.parameter_range)
        run = self._computer.diagram(problem, interval, self.effort, stability)
        self._computer.warn_of(run)
        output = checked_output(run, output)
        cycles = self._computer.orbit_branches(problem, interval, self.effort) if orbits else None
        if path:
            draw_diagram(self.store, run, path, output, cycles)
        if axes:
            draw_into(axes, self.store, run, output, cycles)
        else:
            show(lambda: diagram_picture(self.store, run, output=output, orbits=cycles))
        points = self._computer.special_points(problem, run, interval, self.effort, stability)
        if cycles:
            points += self.store.bifurcations(run=cycles)
        return ResultList(
            sorted(points, key=lambda point: point.parameters.get(along or "", point.mu))
        )

    def regimes(
        self,
        picture: OptionalPath = None,
        *,
        reduced: bool = False,
        plane: Sequence[str] | None = None,
        at: At = None,
    ) -> list[BifurcationRecord]:
        """Map a plane of two parameters: its bifurcation curves, and the solutions between them.

        Parameters
        ----------
        picture
            A PNG, PDF or SVG file to write. A notebook shows the picture in any case.
        reduced
            Whether to use the stored model of all parameters, and not the full-order problem.
        plane
            The names of the two parameters, if not the first two.
        at
            The values of the other parameters, by name.

        Returns
        -------
        list of BifurcationRecord
            The points of each curve, in order.
        """
        from replicate.plots.files import checked_picture
        from replicate.plots.regimes import draw_regimes, regimes_picture

        path = checked_picture(picture)
        problem = self._subject
        reporter = self._reporter
        plan = Regimes.of(self._held, self.interval, at, self.effort, plane)
        if self._computer.coarser and not reduced:
            reporter.note("`regimes` does not use the coarser problems. It searches the fine mesh.")
        if reduced:
            self._computer.adopt(self._models.box())
            problem = surrogate(self._models.box(), plan, reporter)
        run = self._computer.ensure(problem, plan)
        reporter.note(run.summary["note"])
        self._computer.warn_of(run)
        points = curve_points(self.store, run)
        if path:
            draw_regimes(self.store, run, path)
        show(lambda: regimes_picture(self.store, run))
        return ResultList(points)

    def reduce(
        self,
        method: str = "deflated",
        *,
        size: int | None = None,
        tolerance: float | None = None,
        training: int | None = None,
        errors: bool = False,
        at: At = None,
    ) -> RunInfo:
        """Build a reduced model, and store it.

        Parameters
        ----------
        method
            ``deflated`` or ``certified`` for every branch; ``vanilla``, ``adaptive`` or ``pod``
            for the paper's methods of one branch.
        size
            The largest number of basis functions.
        tolerance
            The relative error to reach at the training values.
        training
            The number of training values.
        errors
            Whether to store the true errors too, at 151 values.
        at
            Values at which to hold the other parameters. Without them, all are trained together.

        Returns
        -------
        RunInfo
            Its ``summary`` has the size ``n``, and in ``stop`` why the training ended. Its
            ``factorisations`` include those of the searches and error studies that it caused.
        """
        changes = chosen_settings(method, size, tolerance, training)
        if method == "certified":
            require_lipschitz(self.problem)
        problem, others = self._held.subject_of_training(at)
        plan = replace(user_reduction(method, self.interval, others, self.effort), **changes)
        plan = with_coarser(plan, mesh_keys(self._computer.coarser))

        def train() -> RunInfo:
            if method != "pod" and not others:
                # For its notes. The plan would run the search in silence.
                self._computer.search(problem, self.interval, self.effort)
            run = self._computer.ensure(problem, plan)
            if others:
                self._computer.tell_of_coarse_mesh()
            self._computer.warn_of(run)
            if errors:
                search = self._computer.search_plan(self.interval, self.effort)
                for line, study in error_studies(problem, plan, run, search):
                    self._computer.ensure(line, study)
            return run

        run = self._computer.with_all_its_work(train)
        if run.summary["n"] == 0:
            advice = (
                "" if method in EVERY_BRANCH else " The method `deflated` seeks other branches."
            )
            self._reporter.note(f"Every snapshot is trivial, so the basis is empty.{advice}")
        return run

    def predict(
        self,
        mu: float | Iterable[float],
        *,
        certify: bool = False,
        method: str | None = None,
        states: bool = False,
        sharp: bool = False,
        at: At = None,
    ) -> list[Prediction]:
        """Give every root of the best stored model, or else of the shipped record's.

        Parameters
        ----------
        mu
            One value, or a flat list or array of them.
        certify
            Whether to bound each root's error: from a stored proof if one covers the root, and
            otherwise on the mesh.
        method
            Take the model that this method built.
        states
            Whether to add the full-order vector ``u`` to each root.
        sharp
            Certify every root on the mesh, even where a proof covers it.
        at
            The other parameters, by name. Lists of values give every combination.

        Returns
        -------
        list of Prediction
            The roots at all the values.
        """
        values, slices = self._held.grid(mu, at)
        if certify or sharp:
            require_lipschitz(self.problem)
        if method is not None:
            require_method(method)
        check = Certifier(self._computer.examining, sharp) if certify or sharp else None
        return ResultList(predictions(self._models, slices, values, method, check, states))

    def model(self, *, method: str | None = None, at: At = None) -> Model:
        """Give the best stored model as an object that answers at scattered points, and is saved.

        Parameters
        ----------
        method
            Take the model that this method built.
        at
            Values of the other parameters, by name, which its points may then leave out.

        Returns
        -------
        Model
            The model that `predict` takes. For a large problem, the first call computes the
            stability of some training roots.
        """
        if method is not None:
            require_method(method)
        given = self._held.single_values(at)
        stored = None
        if len(given) + 1 < len(ranges(self.problem)):
            with suppress(NotStoredError):
                stored = self._models.box(method)
        if stored is None:
            predictor, _ = self._best_model(self._held.slice(at), method)
            stored = predictor.model
        return Model(stored.data.with_defaults(given), self._reporter.warn, stored.finder)

    def prove(self, *, method: str | None = None, at: At = None) -> list[Covered]:
        """Certify the best stored model for every mu at once, and store the proof.

        Parameters
        ----------
        method
            Take the model that this method built.
        at
            The values of the other parameters, by name.

        Returns
        -------
        list of Covered
            The intervals of each branch that the proof covers. A note names the gaps.
        """
        problem = self._held.slice(at)
        require_provable(problem)
        predictor, _ = self._best_model(problem, method)
        self._computer.adopt(predictor.model)
        predictor, interval = self._best_model(problem, method)
        plan = ProveStored.of(predictor.model, interval, predictor.roots)
        found = plan.proved(readable_stores(self.path))
        if found is None:
            run = self._computer.ensure(problem, plan)
            found = self.store, run
        covered = coverage(*found)
        if covered.gaps:
            self._reporter.note(covered.note)
        return ResultList(covered.intervals)

    def explore(self, path: str | os.PathLike[str], *, at: At = None) -> Path:
        """Write a web page with a slider over the best stored model. It works offline.

        Parameters
        ----------
        path
            The HTML file to write.
        at
            The values of the other parameters, by name.

        Returns
        -------
        Path
            The file. The diagram that it shows is computed first, unless one is stored.
        """
        from replicate.plots.explore.branches import StoredDiagram, find_diagram, searched_before
        from replicate.plots.explore.page import ShownModel, explore_page
        from replicate.plots.files import checked_page, write

        page = checked_page(path)
        problem = self._held.slice(at)
        predictor, interval = self._best_model(problem, None)
        stored = predictor.model
        diagram = find_diagram(readable_stores(self.path), problem, interval)
        if diagram is None:
            search = searched_before(readable_stores(self.path), problem, interval)
            run = self._computer.diagram(problem, *(search or (interval, self.effort)))
            diagram = StoredDiagram(self.store, run)
        self._computer.warn_of(diagram.run)

        def predict(values: Iterable[float], certify: bool) -> list[Prediction]:
            return self.predict(values, certify=certify, states=True, at=at)

        proofs = proofs_of_states(readable_stores(self.path), stored)
        proved = [(piece.low, piece.high) for s, run in proofs for piece in s.proofs(run=run)]
        text = explore_page(problem, ShownModel(stored.run, predict, proved), diagram, interval)
        return write(page, text.encode())

    def _interval_with(self, mu: float) -> Interval:
        low, high = self.interval
        return min(mu, low), max(mu, high)

    def _best_model(self, problem: Problem, method: str | None) -> tuple[Predictor, Interval]:
        """The model, and the range to use it on: one that the user chose, or else its own."""
        if self.interval != checked_interval(problem.parameter_range):
            return self._models.predictor(problem, method, self.interval), self.interval
        predictor = self._models.predictor(problem, method, ())
        return predictor, predictor.model.box.interval
