"""Every kind of problem, crossed with every method and option of `Study`.

Each cell must give an answer that agrees with `solve`. It may raise a `ReplicateError` only if its
option needs something that its kind is said to lack.

To add a kind, add it to `KINDS` in kinds.py. To add an option, write a function with `@option`.
"""

import ast
import inspect
import shutil
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster

import replicate
from replicate.problem.ranges import ranges
from replicate.store.lineage import EVERY_BRANCH, METHODS
from tests.branches.systems import Notes
from tests.kinds import KINDS

TRAINING = 4
ACCURACY = 1e-2
"""Of a model's roots between so few training values, relative to the largest solution."""


class Cell:
    """A kind of problem with a store of its own, which starts with its search and one model."""

    def __init__(self, kind, problem, folder, trained=None):
        self.kind = kind
        self.problem = problem
        self.folder = folder
        self.mu = kind.mu
        self.at = kind.at
        self.study = self.study_with()
        self.solutions = trained.solutions if trained else self.study.solve(self.mu, at=self.at)
        self.searched = trained.searched if trained else folder / "searched"

    def study_with(self, store="store", **options):
        options = {"effort": 0, "reporter": Notes()} | options
        return replicate.Study(problem=self.problem, store=self.folder / store, **options)

    def untrained(self):
        """A study whose store has the search, and no model."""
        shutil.copytree(self.searched, self.folder / "untrained")
        return self.study_with("untrained")

    def distance(self, u, v=0.0):
        return np.sqrt((u - v) @ (self.problem.product @ (u - v)))

    def agrees(self, found, accuracy=ACCURACY, every_branch=True, solutions=None):
        """Each root is a solution, with its outputs and within its bounds, and none is missing."""
        solutions = solutions or self.solutions
        size = max(self.distance(solution.u) for solution in solutions)
        matched = []
        for root in found:
            nearest = min(solutions, key=lambda solution: self.mismatch(root, solution))
            matched.append(id(nearest))
            assert (root.mu, root.parameters) == (nearest.mu, nearest.parameters)
            assert self.mismatch(root, nearest) <= accuracy
            if root.u is not None:
                assert self.distance(root.u, nearest.u) <= accuracy * size
            if getattr(root, "certified", False):
                self.within_bounds(root, nearest, slack=1e-7 * size)
        assert len(set(matched)) == len(matched) >= (len(solutions) if every_branch else 1)

    def mismatch(self, root, solution):
        """The largest difference of an output, relative to the largest output of any solution."""
        size = max(abs(x) for known in self.solutions for x in known.outputs.values())
        return max(abs(root.outputs[name] - x) for name, x in solution.outputs.items()) / size

    def within_bounds(self, root, solution, slack):
        """`slack` is for the error that `solve` leaves."""
        assert self.distance(root.u, solution.u) <= root.bound + slack
        for name, bound in root.output_bounds.items():
            if bound is not None:
                assert abs(root.outputs[name] - solution.outputs[name]) <= bound + slack

    def predicted(self, **options):
        return self.study.predict(mu=self.mu, states=True, at=self.at, **options)

    def count_changes_at(self, point, along):
        """At a fold or a pitchfork, the count that `solve` finds changes."""
        values = dict(point.parameters) or {"mu": point.mu}
        counts = set()
        for shift in (-0.01, 0.01):
            mu, *others = (x + shift * (name == along) for name, x in values.items())
            counts.add(len(self.study.solve(mu, at=dict(zip(self.at, others, strict=True)))))
        return len(counts) == 2


OPTIONS = {}


def option(*needs, each=None):
    """Register a function of a `Cell`, or with `each`, one cell for each further argument."""

    def register(function):
        for value in each or [None]:
            name = f"{function.__name__} {value}" if each else function.__name__
            OPTIONS[name] = function, (value,) if each else (), set(needs)
        return function

    return register


@option()
def solve_with_stability(cell):
    found = cell.study.solve(mu=cell.mu, stability=True, at=cell.at)
    cell.agrees(found, 1e-7)
    assert len(found) == cell.kind.count
    assert min(solution.unstable for solution in found) >= 0


@option()
def held_values_and_interval(cell):
    low, high = cell.study.interval
    study = cell.study_with(interval=((low + cell.mu) / 2, 1.01 * high), at=cell.at)
    cell.agrees(study.solve(cell.mu), 1e-7, every_branch=False)
    study.reduce(training=TRAINING)
    cell.agrees(study.predict(cell.mu), every_branch=False)


@option()
def effort(cell):
    found = cell.study_with(effort=0.1).solve(cell.mu, at=cell.at)
    cell.agrees(cell.solutions, 1e-7, every_branch=False, solutions=found)


@option("mesh")
def coarser(cell):
    coarse = cell.kind.make() if "mesh" in cell.kind.lacks else cell.kind.make(1)
    study = cell.study_with(coarser=[coarse])
    cell.agrees(study.solve(cell.mu, at=cell.at), 1e-7)


@option()
def scheduler(cell, request):
    address = request.getfixturevalue("address")
    study = cell.study_with("remote", scheduler=address, workers=None)
    study.reduce(training=TRAINING, at=cell.at)
    certify = "constant" not in cell.kind.lacks
    cell.agrees(study.predict(cell.mu, certify=certify, states=True, at=cell.at))


@option()
def plot(cell):
    first = next(iter(cell.problem.fields(cell.solutions[0].u)))
    path = cell.folder / "fields.svg"
    cell.agrees(cell.study.plot(mu=cell.mu, picture=path, reduced=True, fields=[first], at=cell.at))
    assert path.stat().st_size > 0
    cell.agrees(cell.study.plot(cell.mu, at=cell.at), 1e-7)


@option("mesh")
def plot_deformed(cell):
    path = cell.folder / "deformed.svg"
    cell.agrees(cell.study.plot(cell.mu, path, deform="u", at=cell.at), 1e-7)


@option()
def diagram(cell):
    output = list(cell.solutions[0].outputs)[-1]
    points = cell.study.diagram(picture=cell.folder / "diagram.svg", output=output, at=cell.at)
    first = next(iter(ranges(cell.problem)))
    assert all(cell.count_changes_at(point, first) for point in points)
    counts = {len(cell.study.solve(mu, at=cell.at)) for mu in cell.study.interval}
    assert bool(points) == (len(counts) == 2)
    bare = cell.study.diagram(stability=False, at=cell.at)
    assert [point.mu for point in bare] == [point.mu for point in points]


@option("plane")
def diagram_along(cell):
    first, *others = ranges(cell.problem)
    along = others[0] if others else "another"
    low, high = ranges(cell.problem)[first]
    points = cell.study.diagram(along=along, at={first: low + (high - low) / 8})
    assert all(cell.count_changes_at(point, along) for point in points)
    assert bool(points) == (cell.kind.count == 2)


@option("plane", each=[False, True])
def regimes_reduced(cell, reduced):
    plane = list(ranges(cell.problem))[::-1] if reduced else None
    points = cell.study.regimes(picture=None, reduced=reduced, plane=plane, at={})
    first = next(iter(ranges(cell.problem)))
    assert bool(points) == (cell.kind.count == 2)
    for point in points[len(points) // 2 :][:1]:
        assert cell.count_changes_at(point, first)


@option(each=[method for method in METHODS if method not in EVERY_BRANCH])
def reduce_one_branch(cell, method):
    study = cell.untrained()
    run = study.reduce(method=method, tolerance=None, training=TRAINING, at=cell.at)
    found = study.predict(cell.mu, method=method, states=True, at=cell.at)
    cell.agrees(found, every_branch=False)
    assert run.method == method


@option()
def modes(cell):
    for solution in cell.study.solve(cell.mu, stability=True, at=cell.at):
        found = cell.study.modes(where=solution, count=solution.unstable + 1)
        assert sum(mode.growth_rate.real > 0 for mode in found) == solution.unstable
    cell.study.plot(cell.mu, cell.folder / "mode.png", mode=0, at=cell.at)
    assert (cell.folder / "mode.png").is_file()


@option()
def orbits(cell):
    """No kind has a Hopf point. Those that do are in tests/orbits."""
    assert cell.study.diagram(orbits=True, at=cell.at) == cell.study.diagram(at=cell.at)
    assert cell.study.orbits(mu=cell.mu, at=cell.at) == []


@option("constant")
def reduce_certified(cell):
    cell.study.reduce("certified", training=TRAINING)
    found = cell.predicted(method="certified", certify=True)
    cell.agrees(found)
    assert all(root.certified for root in found)


@option("line")
def reduce_one_branch_without_held_values(cell):
    cell.study.reduce("pod", training=TRAINING)
    cell.agrees(cell.predicted(method="pod"), every_branch=False)


@option()
def reduce_to_a_tolerance(cell):
    study = cell.untrained()
    study.reduce(tolerance=1e-7, training=3 * TRAINING, at=cell.at)
    cell.agrees(study.predict(cell.mu, states=True, at=cell.at), 1e-5)


@option("constant")
def reduce_to_one_function(cell):
    """So rough a model need not be accurate, but its bounds must hold."""
    study = cell.untrained()
    assert study.reduce(size=1, training=TRAINING, at=cell.at).summary["n"] == 1
    found = study.predict(cell.mu, certify=True, states=True, at=cell.at)
    for root in found:
        if root.certified:
            nearest = min(cell.solutions, key=lambda known: cell.distance(root.u, known.u))
            cell.within_bounds(root, nearest, slack=1e-7)


@option()
def reduce_with_errors(cell):
    size = cell.study.reduce(training=TRAINING, errors=True).summary["n"]
    errors = [error.absolute for error in cell.study.store.errors() if error.n == size]
    assert np.median(errors) <= ACCURACY * max(cell.distance(s.u) for s in cell.solutions)


@option()
def predict_many(cell):
    other = 0.99 * cell.mu
    at = {name: [value, 1.01 * value] for name, value in cell.at.items()}
    found = cell.study.predict([cell.mu, other], at=at)
    assert len(found) == 2 * 2 ** len(at) * cell.kind.count
    solutions = cell.study.solve(other, at=cell.at)
    place = solutions[0].mu, solutions[0].parameters
    cell.agrees([r for r in found if (r.mu, r.parameters) == place], solutions=solutions)


@option()
def model(cell):
    first, *_ = ranges(cell.problem)
    model = cell.study.model(method="deflated", at=cell.at)
    table = model.predict({first: cell.mu}, gradients=True, states=True).isel(point=0)
    solutions = cell.study.solve(cell.mu, stability=True, at=cell.at)
    assert (table["count"], table["doubtful"]) == (len(solutions), False)
    for name in solutions[0].outputs:
        expected = sorted(solution.outputs[name] for solution in solutions)
        assert sorted(table[name].values) == pytest.approx(expected, rel=ACCURACY, abs=1e-9)
    counts = sorted(solution.unstable for solution in solutions)
    assert sorted(table["unstable"].values) == counts
    special = [point.mu for point in cell.study.diagram(stability=False, at=cell.at)]
    assert list(model.critical()[first].values[0]) == pytest.approx(special, rel=ACCURACY)


@option("formulas")
def model_saved(cell):
    first, *_ = ranges(cell.problem)
    model = cell.study.model(at=cell.at)
    loaded = replicate.load_model(model.save(cell.folder / "model.nc"))
    ours, theirs = (m.predict({first: cell.mu}, states=True) for m in (loaded, model))
    fields = cell.problem.fields(cell.solutions[0].u)
    for name in [*loaded.outputs, *fields, "count", "unstable"]:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-5, atol=1e-12)


@option("constant")
def predict_sharp(cell):
    found = cell.predicted(sharp=True)
    cell.agrees(found)
    assert all(root.certified for root in found)


@option("proof")
def prove(cell):
    covered = cell.study.prove(method="deflated", at=cell.at)
    assert sum(piece.low <= cell.mu <= piece.high for piece in covered) == cell.kind.count
    found = cell.predicted(certify=True)
    cell.agrees(found)
    assert all(root.certified for root in found)


@option()
def explore(cell):
    page = cell.study.explore(path=cell.folder / "page.html", at=cell.at).read_text("utf-8")
    assert all(solution.branch in page for solution in cell.solutions)


@pytest.fixture(scope="module")
def address():
    """Of a scheduler in this process, whose worker gets each problem by pickling."""
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(1, threads_per_worker=1, processes=False, protocol="tcp", **local) as cluster:
        yield cluster.scheduler_address


@pytest.fixture(scope="module", params=KINDS)
def trained(request, tmp_path_factory):
    kind = KINDS[request.param]
    cell = Cell(kind, kind.make(), tmp_path_factory.mktemp("trained"))
    shutil.copytree(cell.folder / "store", cell.searched)
    cell.study.reduce(training=TRAINING)
    return cell


@pytest.mark.parametrize("name", OPTIONS)
def test_a_cell_agrees_with_solve_or_is_refused(trained, name, tmp_path, request):
    function, arguments, needs = OPTIONS[name]
    if "request" in inspect.signature(function).parameters:
        arguments = (*arguments, request)
    shutil.copytree(trained.folder / "store", tmp_path / "store")
    cell = Cell(trained.kind, trained.problem, tmp_path, trained)
    if needs & {*cell.kind.lacks, "line" if cell.at else "plane"}:
        with pytest.raises(replicate.ReplicateError):
            function(cell, *arguments)
    else:
        function(cell, *arguments)


def test_every_argument_of_every_method_is_crossed():
    named = {"__init__": {"effort", "reporter"}}
    for call in ast.walk(ast.parse(Path(__file__).read_text(encoding="utf-8"))):
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Attribute):
            aliases = {"Study": "__init__", "study_with": "__init__", "predicted": "predict"}
            method = aliases.get(call.func.attr, call.func.attr)
            named.setdefault(method, set()).update(keyword.arg for keyword in call.keywords)
    for method, function in inspect.getmembers(replicate.Study, inspect.isfunction):
        if method == "__init__" or not method.startswith("_"):
            assert set(inspect.signature(function).parameters) - named[method] == {"self"}, method
