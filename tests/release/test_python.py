"""Every name and argument of the first release's Python API."""

from contextlib import contextmanager

import numpy as np
import pytest
from distributed import LocalCluster
from scipy import sparse

import replicate
from replicate import InputError, NotStoredError, Study, load_problem
from tests.release.spring import Spring


def firsts(found):
    return sorted(item.outputs["first"] for item in found)


def test_the_exported_names():
    errors = {"InputError", "NotStoredError", "DamagedStoreError"}
    names = {"Problem", "Study", "UFLProblem", "load_problem", "open_store", "ReplicateError"}
    assert set(replicate.__all__) >= {*errors, *names, "__version__"}
    assert all(callable(getattr(replicate, name)) for name in names)
    assert all(issubclass(getattr(replicate, name), replicate.ReplicateError) for name in errors)
    assert issubclass(InputError, ValueError)
    assert issubclass(NotStoredError, LookupError)


class Listener:
    def __init__(self):
        self.notes, self.titles = [], []

    def note(self, text):
        self.notes.append(text)

    @contextmanager
    def task(self, title):
        self.titles.append(title)
        yield lambda fraction, words: None


def test_a_study_takes_every_argument(tmp_path):
    problem, heard = Spring(), Listener()
    options = {"interval": (0.6, 1.9), "workers": 1, "scheduler": None, "reporter": heard}
    study = Study(problem=problem, store=tmp_path / "s", **options)
    assert (study.problem, study.interval) == (problem, (0.6, 1.9))

    solutions = study.solve(mu=1.25)
    assert firsts(solutions) == pytest.approx([-0.5, 0, 0.5])
    assert len({solution.branch for solution in solutions}) == 3
    assert all((s.mu, s.u[0]) == (1.25, s.outputs["first"]) for s in solutions)
    assert all(solution.residual < 1e-8 for solution in solutions)

    (point,) = study.diagram(picture=tmp_path / "a.png")
    assert (point.mu, point.kind, point.frequency) == (pytest.approx(1), "pitchfork", None)
    assert (type(point.branch), list(point.outputs)) == (str, ["first"])
    assert (tmp_path / "a.png").is_file()

    run = study.reduce(method="deflated", size=3, tolerance=1e-6, training=3, errors=False)
    assert set(run.summary) >= {"n", "stop"}
    assert run in study.store.runs()

    roots = study.predict(mu=[1.25, 1.9], certify=True, method="deflated", states=True)
    assert firsts(roots) == pytest.approx([-(0.9**0.5), -0.5, 0, 0, 0.5, 0.9**0.5], abs=1e-5)
    for root in roots:
        assert (root.certified, root.reason, root.extrapolated) == (True, "", False)
        assert (type(root.branch), root.bound < 1e-6) == (str, True)
        assert np.abs(problem.residual(root.u, root.mu)).max() < 1e-6
    assert {(r.extrapolated, r.certified, r.u) for r in study.predict(2.0)} == {(True, None, None)}
    assert heard.notes
    assert heard.titles


@pytest.mark.parametrize("method", ["pod", "vanilla", "adaptive", "deflated", "certified"])
def test_each_method_builds_a_model_that_predicts(tmp_path, method):
    study = Study("bratu", str(tmp_path), interval=(1.0, 1.2))
    with pytest.raises(NotStoredError):
        study.predict(1.0)
    assert study.reduce(method, training=3).method == method
    lowest = min(root.outputs["u_mid"] for root in study.predict(1.0, method=method))
    assert lowest == pytest.approx(0.140539214, rel=1e-3)


def test_a_study_joins_a_scheduler():
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(1, threads_per_worker=1, processes=False, protocol="tcp", **local) as cluster:
        study = Study(Spring(), interval=(1.2, 1.3), scheduler=cluster.scheduler_address)
        assert firsts(study.solve(1.25)) == pytest.approx([-0.5, 0, 0.5])


class Complete(replicate.Problem):
    """a² = mu² and b = a + 1, with every optional member."""

    name, size, parameter_range = "complete", 2, (1.0, 2.0)
    degree, mu_powers, scale = 2, (0, 2), 2.0
    product, mass = sparse.diags([2.0, 3.0]).tocsr(), sparse.diags([1.0, 2.0]).tocsr()
    lifting = np.array([0.0, 1.0])

    def __init__(self):
        self.blocks = {"a": slice(0, 1), "b": slice(1, 2)}

    def residual(self, u, mu):
        return np.array([u[0] ** 2 - mu**2, u[1] - u[0] - 1])

    def jacobian(self, u, mu):
        return np.array([[2 * u[0], 0], [-1, 1]])

    def guess(self, mu):
        return np.array([0.9 * mu, 0.0])

    def outputs(self, u, mu):
        return {"first": u[0], "second": u[1]}

    def lipschitz(self, u, mu, radius):
        return 2.0

    def branch_names(self, outputs):
        return ["plus" if output["first"] > 0 else "minus" for output in outputs]

    def supremizer(self, mode):
        return None

    def fields(self, u):
        return {"T": (("node",), np.pad(u, 1))}

    def state(self, fields):
        return fields["T"][1][1:-1]

    def geometry(self):
        return {"x": (("node",), np.arange(4.0))}


def test_a_problem_may_set_every_documented_member():
    study = Study(Complete())
    exact = {"minus": pytest.approx([-1.5, -0.5]), "plus": pytest.approx([1.5, 2.5])}
    assert {s.branch: s.u for s in study.solve(1.5)} == exact
    stored = study.store.solution("complete", 1.5, "plus")
    assert stored["T"].values == pytest.approx([0, 1.5, 2.5, 0])
    assert stored["x"].values.tolist() == [0, 1, 2, 3]
    run = study.reduce(training=3, errors=True)
    assert study.store.errors(problem="complete", n=run.summary["n"])
    roots = study.predict(1.5, certify=True, states=True)
    assert {root.branch: root.u for root in roots if root.certified} == exact


def test_the_defaults_of_a_problem():
    problem, u = Spring(), np.array([1.0, 2.0, 6.0])
    assert (problem.name, tuple(problem.mu_powers)) == ("Spring", (0, 1))
    assert (problem.scale, problem.blocks) == (pytest.approx(3**0.5), {"u": slice(0, 3)})
    assert problem.guess(1.0).tolist() == problem.lifting.tolist() == [0, 0, 0]
    assert (problem.product @ u).tolist() == (problem.mass @ u).tolist() == u.tolist()
    assert problem.state(problem.fields(u)).tolist() == u.tolist()
    assert (problem.geometry(), problem.supremizer(u), problem.branch_names([])) == ({}, None, None)
    assert replicate.Problem.outputs(problem, u, 1.0) == {"mean": 3.0}
    assert replicate.Problem.lipschitz(problem, u, 1.0, 1.0) is replicate.Problem.degree is None


@pytest.mark.parametrize(
    ("name", "interval", "outputs"),
    [
        ("coanda", (0.5, 2), "vy p_inlet"),
        ("channel", (0.016, 0.064), "vy p_inlet"),
        ("step", (0.024, 0.096), "vy p_inlet"),
        ("bratu", (0.5, 4), "u_mid"),
        ("chafee-infante", (0.5, 12), "slope u_mid"),
    ],
)
def test_the_built_in_problems(name, interval, outputs):
    problem = load_problem(name=name, mesh=None, engine="skfem")
    assert (problem.name, problem.parameter_range) == (name, pytest.approx(interval))
    assert set(problem.outputs(np.zeros(problem.size), interval[0])) >= set(outputs.split())


def test_a_flow_takes_every_option(duct):
    roles = {"inlet": ["west"], "outlet": ["east"], "wall": ["south", "north"]}
    flow = load_problem(
        "flow", mesh=duct, engine="skfem", peak=2, probes={"a": (1, 0.5)}, forces=["south"], **roles
    )
    outputs = flow.outputs(np.zeros(flow.size), 1.0)
    assert set(outputs) >= {"a_vx", "a_vy", "a_p", "south_fx", "south_fy"}
    assert set(flow.fields(np.zeros(flow.size))) >= {"velocity", "pressure"}


@pytest.mark.fenics
def test_a_ufl_problem_takes_every_argument():
    import dolfin as df

    space = df.FunctionSpace(df.UnitIntervalMesh(4), "P", 2)
    u, mu = df.Function(space), df.Constant(1.0)
    trial, test = df.TrialFunction(space), df.TestFunction(space)
    problem = replicate.UFLProblem(
        form=(u.dx(0) * test.dx(0) - 8 * mu * test) * df.dx,
        u=u,
        mu=mu,
        bcs=[df.DirichletBC(space, 0, "on_boundary")],
        parameter_range=(1.0, 2.0),
        outputs={"mid": lambda u: u(0.5), "area": u * df.dx},
        degree=1,
        mu_powers=(0, 1),
        product=trial.dx(0) * test.dx(0) * df.dx,
        mass=trial * test * df.dx,
        lipschitz=lambda u, mu, radius: 1.0,
        name="parabola",
    )
    (solution,) = Study(problem).solve(1.5)
    assert solution.outputs == pytest.approx({"mid": 1.5, "area": 1.0})
    assert (problem.name, problem.lipschitz(solution.u, 1.5, 1.0)) == ("parabola", 1.0)
