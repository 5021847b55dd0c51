"""Unknown numbers, weights and integrals over facets, against exact solutions."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.special import jn_zeros
from skfem.helpers import dot, grad

from replicate import FormProblem, InputError, Problem, Study, load_model, load_problem
from replicate.branches.systems.workspace import workspace
from replicate.cli.app import main
from replicate.linalg.lu.factorisation import counting
from tests.branches.systems import Notes

CASES = Path(__file__).parents[1] / "cases"
LINE = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP2())


@pytest.fixture
def study(tmp_path):
    def of(problem, **options):
        if isinstance(problem, str):
            problem = load_problem(f"{CASES}/{problem}")
        notes = Notes()
        return Study(problem, tmp_path / "store", effort=0, reporter=notes, **options), notes

    return of


def poisson(u, v, w):
    return dot(grad(u), grad(v)) - w.mu * v


def on_line(form=poisson, **options):
    return FormProblem(
        form, LINE, **{"fixed": LINE.get_dofs(), "parameter_range": (1, 2)} | options
    )


def test_the_liquid_bridge_is_stable_up_to_its_circumference(study, tmp_path):
    bridge, notes = study("bridge.py:bridge", interval=(6.1, 6.5))
    (point,) = bridge.diagram()
    assert (point.kind, point.mu) == ("pitchfork", pytest.approx(2 * np.pi, rel=1e-4))
    assert [solution.unstable for solution in bridge.solve(6.2, stability=True)] == [0, 1, 1]
    (cylinder,) = bridge.solve(6.4, stability=True)
    assert cylinder.unstable == 1
    assert cylinder.outputs == pytest.approx({"pressure": 1, "tilt": 0}, abs=1e-9)
    assert bridge.problem.dofs(cylinder.u) == pytest.approx(np.ones(33))

    bridge.reduce(training=4)
    bridge.model().save(tmp_path / "model.nc")
    model = load_model(tmp_path / "model.nc")
    table = model.predict({"length": 6.2}, states=True)
    assert table["p"].values == pytest.approx(table["pressure"].values)
    assert table["tilt"].values[0, 0] == pytest.approx(0, abs=1e-7)
    assert model.critical({})["length"].item() == pytest.approx(point.mu, rel=1e-5)
    assert "Warning" not in notes.text


def test_an_export_has_the_unknown_number(tmp_path):
    store = ["--store", str(tmp_path / "store")]
    problem = [f"{CASES}/bridge.py:bridge", "--effort", "0", "--range", "4", "4.5"]
    assert main(["solve", *problem, "--mu", "4.2", *store]) == 0
    assert main(["export", "--mu", "4.2", "--out", str(tmp_path / "bridge.vtu"), *store]) == 0
    assert meshio.read(tmp_path / "bridge.vtu").field_data["p"] == pytest.approx(1)


def test_a_number_that_is_no_multiplier_evolves():
    def nonlocal_source(u, s, p, v, t, q, w):
        return dot(grad(u), grad(v)) - (s + p) * v + (s - u) * t + (u - w.mu) * q

    scalars = {"s": 2.0, "p": 3.0}
    default = on_line(nonlocal_source, scalars=scalars, guess=1.0)
    assert default.guess(1.0)[-3:].tolist() == [1, 2, 3]
    assert default.mass.diagonal()[-2:] == pytest.approx([1, 0])
    matrix = skfem.BilinearForm(lambda u, v, w: 2 * u * v).assemble(LINE)
    for mass in (matrix, lambda u, v, w: 2 * u * v, lambda u, s, p, v, t, q, w: 2 * u * v + s * t):
        given = on_line(nonlocal_source, scalars=scalars, mass=mass).mass.diagonal()
        assert given == pytest.approx([*2 * default.mass.diagonal()[:-2], 1, 0])


def test_the_multiplier_of_a_mean_leaves_the_factors_sparse():
    """Without the multiplier's row and column this matrix is singular, so it cannot come last."""
    basis = skfem.Basis(skfem.MeshTri().refined(6), skfem.ElementTriP1())
    entries = []
    for form, scalars in (
        (lambda u, v, w: dot(grad(u), grad(v)) + u * v, None),
        (lambda u, p, v, q, w: dot(grad(u), grad(v)) + p * v + (u - w.mu) * q, {"p": 0.0}),
    ):
        problem = FormProblem(form, basis, scalars=scalars, parameter_range=(1, 2))
        with counting() as tally:
            factors = workspace(problem).factorise(problem.jacobian(problem.guess(1.0), 1.0))
        assert tally.count == 1
        entries.append(factors.entries)
    assert entries[1] < 1.2 * entries[0]


def test_the_weighted_disc_has_its_hopf_point(study):
    disc, notes = study("disc.py:weighted")
    (point,) = disc.diagram()
    assert (point.kind, point.mu) == ("hopf", pytest.approx(5 + 0.075 * jn_zeros(0, 1)[0] ** 2))
    assert "Warning" not in notes.text


def test_a_weight_multiplies_every_integral(study):
    """A heated disc of radius 2 that is cooled at its rim: u = mu (2 - r² / 4)."""
    basis = skfem.Basis(skfem.MeshLine([0.0, 1.0, 2.0]), skfem.ElementLineP2(), intorder=6)
    rim = basis.boundary(lambda x: x[0] == 2)
    outputs = {
        "heat": skfem.Functional(lambda w: w.u),
        "loss": (skfem.Functional(lambda w: -dot(grad(w.u), w.n)), rim),
    }
    options = {"parameter_range": (1, 2), "outputs": outputs, "weight": lambda x: x[0]}
    problem = FormProblem(poisson, basis, boundary=[(lambda u, v, w: u * v, rim)], **options)
    (solution,) = study(problem)[0].solve(1.5)
    assert solution.outputs == pytest.approx({"heat": 1.5 * 3, "loss": 1.5 * 2})
    radius = problem.state({"u": (("node",), problem.geometry()["x"][1])})
    assert radius @ problem.mass @ radius == pytest.approx(4)
    assert radius @ problem.product @ radius == pytest.approx(4 + 2**2 * 2)


@pytest.mark.parametrize(
    ("form", "options", "is_warned"),
    [
        (lambda u, v, w: w.x[0] * poisson(u, v, w), {}, True),
        (lambda u, v, w: 2 * w.x[0] * dot(grad(u), grad(v)) - w.mu * u * v * w.x[0] / 3, {}, True),
        (lambda u, v, w: w.x[0] * (poisson(u, v, w) + u * v / w.x[0] ** 2), {}, True),
        (lambda u, v, w: w.x[0] * poisson(u, v, w), {"mass": lambda u, v, w: u * v}, False),
        (lambda u, v, w: (1 + w.x[0]) * dot(grad(u), grad(v)) - w.mu * w.x[0] * v, {}, False),
        (lambda u, v, w: w.h * poisson(u, v, w), {}, False),
    ],
)
def test_a_factor_in_space_that_the_mass_lacks_is_warned_of(study, form, options, is_warned):
    _, notes = study(on_line(form, **options))
    assert ("`weight`" in notes.text) == is_warned


class Constrained(Problem):
    """Three springs whose displacements have a given sum."""

    size, parameter_range = 4, (1.0, 2.0)

    def residual(self, u, mu):
        return np.append(u[:3] + u[:3] ** 3 + u[3], (u[:3].sum() - mu) / 3)


def test_a_multiplier_with_the_default_mass_is_warned_of(study):
    assert "u[3] as a Lagrange multiplier" in study(Constrained())[1].text
    for diagonal in ([1.0, 1.0, 1.0, 0.0], np.ones(4)):
        problem = Constrained()
        problem.mass = sparse.diags(diagonal).tocsr()
        assert not study(problem)[1].text


@pytest.mark.parametrize(
    "residual",
    [
        lambda x, y, z, mu: [-y, mu * x + y + x**3, z],
        lambda x, y, z, mu: [-y, y - mu * x + x**3, z],
        lambda x, y, z, mu: [y + z, -x - 0.2 * y, -0.2 - z * (x - mu)],
    ],
)
def test_an_oscillator_has_no_multiplier(study, residual):
    class Oscillator(Problem):
        size, parameter_range = 3, (1.0, 2.0)

        def residual(self, u, mu):
            return np.array(residual(*u, mu))

    assert not study(Oscillator())[1].text


def test_a_flux_is_predicted_without_the_mesh_and_within_its_bound(study, tmp_path):
    """For u'' = mu sinh(u) on a long interval, the slope at the wall is 2 √mu sinh(u / 2)."""
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 41) ** 2), skfem.ElementLineP2())
    wall = basis.boundary(lambda x: x[0] == 0)
    outputs = {
        "flux": (skfem.Functional(lambda w: dot(grad(w.u), w.n)), wall),
        "drag": (skfem.Functional(lambda w: np.exp(grad(w.u)[0] / w.mu)), wall),
    }
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) + w.mu * np.sinh(u) * v,
        basis,
        fixed=[0],
        values=1.0,
        parameter_range=(50, 80),
        outputs=outputs,
    )
    layer, _ = study(problem)
    (solution,) = layer.solve(64)
    assert solution.outputs["flux"] == pytest.approx(16 * np.sinh(0.5), rel=1e-4)
    layer.reduce(size=2, training=4)
    (root,) = layer.predict(64, sharp=True)
    layer.model().save(tmp_path / "model.nc")
    table = load_model(tmp_path / "model.nc").predict({"mu": 64})
    for name, exact in solution.outputs.items():
        error = abs(root.outputs[name] - exact)
        assert 0 < error <= root.output_bounds[name] < 2 * error
        assert table[name].item() == pytest.approx(root.outputs[name])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"scalars": ["p"]}, "must map the name"),
        ({"scalars": {"p": np.nan}}, "must map the name"),
        ({"scalars": {"x": 1.0}}, "cannot have the name 'x'"),
        ({"scalars": {"p": 1.0}}, "5 arguments"),
        ({"weight": 2.0}, "function of the position"),
        ({"weight": lambda x: x[0] - 0.5}, "positive"),
        ({"outputs": {"flux": (lambda w: w.u, LINE.boundary())}}, "pairs of a Functional"),
    ],
)
def test_a_slip_is_named(options, cause):
    with pytest.raises(InputError, match=cause):
        on_line(**options)


@pytest.mark.parametrize("more", [{}, {"other": (1, 2)}])
def test_a_factor_with_a_kink_beyond_the_range_is_no_power(study, more):
    def form(u, v, w):
        return dot(grad(u), grad(v)) - np.maximum(w.load, 2) * (1 + u * u) * v - w.load * v

    problem = on_line(form, parameter_range=None, parameters={"load": (2.2, 3)} | more)
    wider, _ = study(problem, interval=(1, 3))
    wider.reduce(training=5)
    (root,), (solution,) = wider.predict(1.3), wider.solve(1.3)
    assert root.outputs == pytest.approx(solution.outputs, rel=1e-4)
