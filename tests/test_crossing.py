"""Every kind of problem, crossed with every method and option of `Study`.

Each cell must give an answer that agrees with `solve`. It may raise a `ReplicateError` only if its
option needs something that its kind is said to lack.

To add a kind, add an entry to `KINDS`. To add an option, write a function with `@option`.
"""

import ast
import inspect
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest
import skfem
from distributed import LocalCluster
from scipy import sparse
from skfem.helpers import dot, grad

import replicate
from replicate.problem.ranges import ranges
from replicate.store.lineage import EVERY_BRANCH, METHODS
from tests.branches.systems import Notes

TRAINING = 4
ACCURACY = 1e-2
"""Of a model's roots between so few training values, relative to the largest solution."""


class Chain(replicate.Problem):
    """Allen and Cahn's equation at three points. It gives nothing but what is required."""

    size, parameter_range = 3, (0.2, 1.2)

    def residual(self, u, mu):
        return 2 * u - np.r_[u[1:], 0] - np.r_[0, u[:-1]] - mu * (u - u**3)

    def outputs(self, u, mu):
        return {"middle": u[1], "peak": np.abs(u).max()}


class PolynomialChain(Chain):
    degree = 3

    def jacobian(self, u, mu):
        return sparse.diags([-1.0, 2 - mu * (1 - 3 * u**2), -1.0], [-1, 0, 1], (3, 3))

    def lipschitz(self, u, mu, radius):
        return 6 * abs(mu) * (np.abs(u).max() + radius)


class Dimer(replicate.Problem):
    """Two molecules x join to one y, which keeps x + 2 y."""

    size, degree, parameter_range = 2, 2, (0.5, 2.0)

    def residual(self, u, mu):
        return (mu * u[0] ** 2 - u[1]) * np.array([2.0, -1.0])

    def guess(self, mu):
        return np.ones(2)

    def admissible(self, u, mu):
        return bool(u[0] > 0)

    def outputs(self, u, mu):
        return {"x": u[0], "y": u[1]}

    def lipschitz(self, u, mu, radius):
        return 4.5 * abs(mu)


class Parabola(replicate.Problem):
    """x² = a - b, which folds inside the box, and an unknown that follows x."""

    size, degree = 2, 2
    parameters = {"a": (0.5, 2.0), "b": (0.0, 1.0)}

    def residual(self, u, a, b):
        return np.array([u[0] ** 2 - a + b, u[1] - b * u[0]])

    def guess(self, a, b):
        return np.ones(2)

    def other_guesses(self, a, b):
        return [-np.ones(2)]

    def outputs(self, u, a, b):
        return {"x": u[0], "scaled": b * u[1] ** 2}

    def lipschitz(self, u, a, b, radius):
        return 2.0


def on_line(form, refined=2, **more):
    basis = skfem.Basis(skfem.MeshLine().refined(refined), skfem.ElementLineP2())
    outputs = {
        "mean": skfem.Functional(lambda w: w.u),
        "release": skfem.Functional(lambda w: np.exp(w.u)),
        "peak": lambda dofs: dofs.max(),
    }
    return replicate.FormProblem(form, basis, fixed=basis.get_dofs(), outputs=outputs, **more)


def quadratic(u, v, w):
    return dot(grad(u), grad(v)) - w.mu * (1 + u * u) * v


def bratu(u, v, w):
    return dot(grad(u), grad(v)) - w.mu * np.exp(u) * v


def absorbing(u, v, w):
    return dot(grad(u), grad(v)) + w.mu * np.exp(u) * v


def fin(u, v, w):
    return dot(grad(u), grad(v)) + (w.loss * np.sinh(u) - w.load) * v


def saddle_point(refined=2):
    """Nonlinear diffusion in mixed form: u is the multiplier of the flux's divergence."""

    def mixed(flux, u, other, v, w):
        balance = (w.mu * (1 + w.x[0]) - grad(flux)[0]) * v
        return (flux + flux**3) * other - u * grad(other)[0] + balance

    element = skfem.ElementLineP1() * skfem.ElementLineP0()
    basis = skfem.Basis(skfem.MeshLine().refined(refined), element, intorder=4)
    return replicate.FormProblem(mixed, basis, parameter_range=(1.0, 2.0))


def between_walls(refinements=2):
    """Particles drift towards a wall, with a mobility that is no polynomial."""

    def drift(u, v, w):
        return (grad(u)[0] + w.mu * np.tanh(u)) * grad(v)[0]

    basis = skfem.Basis(skfem.MeshLine().refined(refinements), skfem.ElementLineP2())
    outputs = {"total": skfem.Functional(lambda w: w.u), "wall": lambda dofs: dofs[0]}
    return replicate.FormProblem(drift, basis, guess=1.0, parameter_range=(1, 2), outputs=outputs)


def pipe(refinements=2):
    """A given flow through a round pipe. The drop of the pressure is an unknown number."""

    def thickening(u, drop, v, q, w):
        return (1 + u * u) * dot(grad(u), grad(v)) + w.drag * u * v - drop * v + (w.flow - u) * q

    basis = skfem.Basis(skfem.MeshLine().refined(refinements), skfem.ElementLineP2())
    wall = basis.boundary(lambda x: x[0] == 1)
    return replicate.FormProblem(
        thickening,
        basis,
        fixed=basis.get_dofs(lambda x: x[0] == 1),
        scalars={"drop": 1.0},
        weight=lambda x: x[0],
        parameters={"flow": (0.3, 0.5), "drag": (1, 2)},
        outputs={
            "drop": skfem.Functional(lambda w: w.drop),
            "shear": (skfem.Functional(lambda w: dot(grad(w.u), w.n)), wall),
        },
    )


class Floor(replicate.Problem):
    """Three nodes of a loaded string, which come to lie on a floor."""

    size, parameter_range = 3, (0.3, 1.5)

    def residual(self, u, mu):
        return np.minimum(2 * u - np.r_[u[1:], 0] - np.r_[0, u[:-1]] + mu, u + 1)

    def outputs(self, u, mu):
        return {"side": u[0], "middle": u[1]}


@dataclass(frozen=True)
class Kind:
    make: Callable[..., replicate.Problem]
    """One with a mesh takes the number of its refinements."""
    mu: float
    """A value that is none of the training values."""
    count: int
    """The number of solutions there. The search must find them all with no effort."""
    at: dict = field(default_factory=dict)
    lacks: tuple = ()
    """Of `constant`, `proof`, `mesh`, `formulas`. A line also lacks a `plane`, a box a `line`."""


KINDS = {
    "arrays": Kind(Chain, 1.03, 3, lacks=("constant", "proof", "mesh", "formulas")),
    "polynomial arrays": Kind(PolynomialChain, 1.03, 3, lacks=("mesh",)),
    "conserved total": Kind(Dimer, 1.1, 1, lacks=("mesh",)),
    "polynomial form": Kind(lambda *n: on_line(quadratic, *n, parameter_range=(4.0, 5.0)), 4.3, 2),
    "hyper-reduced form": Kind(lambda *n: on_line(bratu, *n, parameter_range=(3.2, 3.6)), 3.33, 2),
    "saddle point": Kind(saddle_point, 1.3, 1),
    "moving boundary values": Kind(
        lambda *n: on_line(
            absorbing, *n, parameter_range=(1.0, 2.0), values=lambda mu: np.sin(mu) / 4
        ),
        1.3,
        1,
    ),
    "form with a total": Kind(between_walls, 1.3, 1),
    "contact": Kind(Floor, 0.7, 1, lacks=("constant", "proof", "mesh", "formulas")),
    "number, weight and flux": Kind(pipe, 0.37, 1, {"drag": 1.7}),
    "box of arrays": Kind(Parabola, 1.7, 2, {"b": 0.3}, lacks=("mesh",)),
    "box of a form": Kind(
        lambda *n: on_line(fin, *n, parameters={"load": (4, 8), "loss": (1, 3)}),
        5.3,
        1,
        {"loss": 1.7},
    ),
}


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
