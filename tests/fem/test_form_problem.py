import math
import pickle

import cloudpickle
import numpy as np
import pytest
import skfem
from scipy import interpolate, special
from skfem.helpers import curl, dd, ddot, det, div, dot, eye, grad, identity, inv, mul, sym_grad
from skfem.helpers import trace as tr

from replicate import InputError
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.units import full_system
from replicate.fem.form_problem import FormProblem
from replicate.problem.parameters import sliced
from replicate.rom.basis.orthonormal import Basis

SQUARE = skfem.MeshTri.init_sqsymmetric().refined(1)
P2 = skfem.Basis(SQUARE, skfem.ElementTriP2())
VECTOR = skfem.Basis(SQUARE, skfem.ElementVector(skfem.ElementTriP1()))
MIXED = skfem.Basis(SQUARE, skfem.ElementVector(P2.elem) * skfem.ElementTriP1(), intorder=4)
WALLS = MIXED.get_dofs(skip=["u^2"])
PINNED = [WALLS, MIXED.nodal_dofs[2, 0]]
DATA = P2.interpolate(1 + P2.doflocs[0] ** 2)


def bratu(u, v, w):
    return dot(grad(u), grad(v)) - w["load"] * np.exp(u) * v


def flow(u, p, v, q, w):
    viscous = ddot(grad(u), grad(v)) / w.load
    return viscous + dot(mul(grad(u), u), v) - p * div(v) - q * div(u)


def problem(form, basis=P2, **options):
    defaults = {"fixed": options.get("fixed"), "parameters": {"load": (1.0, 7.0)}}
    if "fixed" not in options:
        defaults["fixed"] = basis.get_dofs()
    return FormProblem(form, basis, **defaults | options)


def solved(whole, mu):
    system = full_system(sliced(whole))
    solve = newton(system, mu, system.guess(mu), NewtonSettings())
    assert solve.converged
    return solve.u


def state(whole):
    return np.random.default_rng(0).uniform(-0.02, 0.05, whole.size)


def free(whole):
    """The dof of each unknown."""
    dofs = whole.dofs(np.arange(1.0, whole.size + 1)) - whole.dofs(np.zeros(whole.size))
    return np.argsort(dofs)[-whole.size :]


def assembled(form, basis, dofs, **w):
    """The residual as scikit-fem alone gives it."""
    fields = basis.interpolate(dofs)
    fields = fields if isinstance(fields, tuple) else (fields,)
    return skfem.LinearForm(lambda *tests: form(*fields, *tests)).assemble(basis, **w)


def neo_hooke(u, v, w):
    deformation = grad(u) + identity(u)
    stress = deformation + (np.log(det(deformation)) - 1) * np.swapaxes(inv(deformation), 0, 1)
    return ddot(stress, grad(v)) - w.load * v[1]


def masked(u, v, w):
    conductivity = np.ones_like(w.x[0])
    conductivity[w.x[0] > 0.5] = 3.0
    total = np.zeros(u.shape)
    total += conductivity * dot(grad(u), grad(v))
    return total + interpolate.CubicSpline([0, 0.5, 1], [1, 3, 2])(w.x[1]) * u**2 * v


def with_source(source):
    return lambda u, v, w: dot(grad(u), grad(v)) + source(u, w) * v


SOURCES = [
    lambda u, w: np.exp(u / (1 + w.load * u)),
    lambda u, w: u * abs(u) + np.sign(u) * np.abs(u) ** 2.5 + (u > 0) * u,
    lambda u, w: np.where((u > 0) & (w.x[0] < 0.6), np.sin(u), -(u**2)),
    lambda u, w: np.maximum(u, 0.01) + np.clip(u, -0.01, w.load / 99) + u.clip(0),
    lambda u, w: np.linalg.norm(grad(u), axis=0) + np.sum(u.grad**2, axis=0),
    lambda u, w: dot(np.array([w.x[1], u]), grad(u)) + dot(np.array([1, w.load]), curl(u)),
    lambda u, w: DATA * np.tanh(u) + dot(grad(DATA), grad(u)) * w.h,
    lambda u, w: special.erf(u) + special.expit(u) + special.erfc(2 * u) + special.j0(w.x[0]),
    lambda u, w: sum(f(u) for f in (np.tan, np.arcsin, np.arctan, np.sinh, np.cosh, np.expm1)),
    lambda u, w: sum(f(u) for f in (np.arccos, np.arcsinh, np.arctanh, np.log1p, np.exp2, np.cos)),
    lambda u, w: sum(f(2 + u) for f in (np.arccosh, np.cbrt, np.log2, np.log10, np.reciprocal)),
    lambda u, w: sum(f(u, 1 + u * u) for f in (np.hypot, np.arctan2, np.logaddexp)) + (2 + u) ** u,
]
CASES = [
    *((with_source(source), P2) for source in SOURCES),
    (masked, P2),
    (neo_hooke, VECTOR),
    (lambda u, v, w: ddot(sym_grad(u) + eye(tr(grad(u)) ** 3, 2), grad(v)), VECTOR),
    (lambda u, p, v, q, w: flow(u, p, v, q, w) - 1e-3 * p * q, MIXED),
]


@pytest.mark.parametrize(("form", "basis"), CASES)
def test_a_form_gives_scikit_fems_residual_and_its_derivative(form, basis):
    whole = problem(form, basis)
    u, direction = state(whole), np.cos(np.arange(whole.size))
    expected = assembled(form, basis, whole.dofs(u), load=2.0)[free(whole)]
    assert whole.residual(u, 2.0) == pytest.approx(expected, abs=1e-13)
    ahead, behind = (whole.residual(u + h * direction, 2.0) for h in (1e-7, -1e-7))
    assert whole.jacobian(u, 2.0) @ direction == pytest.approx((ahead - behind) / 2e-7, abs=1e-7)


def test_jacobians_agree_with_those_written_by_hand():
    def of_bratu(u, v, w):
        return dot(grad(u), grad(v)) - 2 * np.exp(w.at) * u * v

    def of_flow(u, p, v, q, w):
        convection = dot(mul(grad(u), w.at[0]) + mul(grad(w.at[0]), u), v)
        return ddot(grad(u), grad(v)) / 2 + convection - p * div(v) - q * div(u)

    for whole, basis, form in (
        (problem(bratu), P2, of_bratu),
        (problem(flow, MIXED, fixed=PINNED, values=MIXED.doflocs[1]), MIXED, of_flow),
    ):
        u, kept = 10 * state(whole), free(whole)
        expected = skfem.BilinearForm(form).assemble(basis, at=whole.dofs(u))[kept][:, kept]
        assert abs(whole.jacobian(u, 2.0) - expected).max() < 1e-14 * abs(expected).max()


def test_a_slope_that_is_zero_over_zero_takes_its_limit():
    whole = problem(lambda u, v, w: (1 + np.sqrt(dot(u.grad, u.grad))) * dot(u.grad, v.grad))
    zero = np.zeros(whole.size)
    assert abs(whole.jacobian(zero, 1.0) - problem(bratu).jacobian(zero, 0.0)).max() < 1e-14


ELEMENTS = [
    (skfem.MeshLine().refined(2), skfem.ElementLineP1(), 2),
    (skfem.MeshLine().refined(2), skfem.ElementLineP2(), 3),
    (skfem.MeshLine().refined(2), skfem.ElementLineHermite(), 3),
    (SQUARE, skfem.ElementTriP1(), 3),
    (SQUARE, skfem.ElementTriP2(), 6),
    (SQUARE, skfem.ElementTriP3(), 6),
    (SQUARE, skfem.ElementTriMini(), 6),
    (SQUARE, skfem.ElementDG(skfem.ElementTriP1()), 3),
    (skfem.MeshTri2.init_circle(1), skfem.ElementTriP2(), 6),
    (skfem.MeshQuad().refined(1), skfem.ElementQuad1(), 4),
    (skfem.MeshQuad().refined(1), skfem.ElementQuad2(), 9),
    (skfem.MeshTet().refined(1), skfem.ElementTetP1(), 4),
    (skfem.MeshTet().refined(1), skfem.ElementTetP2(), 10),
    (skfem.MeshHex().refined(1), skfem.ElementHex1(), 8),
    (skfem.MeshHex(), skfem.ElementHex2(), 27),
    (SQUARE * skfem.MeshLine(), skfem.ElementWedge1(), 6),
]


@pytest.mark.parametrize(("mesh", "element", "count"), ELEMENTS)
def test_fields_are_values_at_the_nodes_of_upright_cells(mesh, element, count):
    def plane(x):
        return 1 + sum((k + 2) * x[k] for k in range(len(x)))

    whole = problem(
        lambda u, v, w: (u - w.load * plane(w.x)) * v, skfem.Basis(mesh, element), fixed=()
    )
    geometry = {name: values for name, (_, values) in whole.geometry().items()}
    points, cells = np.array([geometry[k] for k in "xyz" if k in geometry]), geometry["cells"]
    assert whole.fields(solved(whole, 1.0))["u"][1] == pytest.approx(plane(points), abs=1e-9)
    assert np.array_equal(whole.state(whole.fields(state(whole))), state(whole))
    assert cells.shape[1] == count
    sides = {(2, 4): [1, 3], (2, 9): [1, 3], (3, 8): [1, 3, 4], (3, 27): [1, 3, 4]}
    sides = sides.get((len(points), count), range(1, len(points) + 1))
    edges = points[:, cells[:, sides]] - points[:, cells[:, :1]]
    assert len(points) == 1 or (np.linalg.det(edges.swapaxes(0, 1)) > 0).all()


def test_a_clamped_beam_sags_as_the_textbook_says():
    basis = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineHermite())
    beam = problem(lambda u, v, w: ddot(dd(u), dd(v)) - w.load * v, basis)
    assert beam.fields(solved(beam, 2.0))["u"][1].max() == pytest.approx(2 / 384)


def test_a_mixed_form_on_raviart_thomas_elements_evolves_in_its_potential():
    basis = skfem.Basis(SQUARE.refined(), skfem.ElementTriRT1() * skfem.ElementTriP0())
    whole = problem(
        lambda s, u, t, v, w: dot(s, t) + u * div(t) - (div(s) + w.load * np.exp(u)) * v,
        basis,
        fixed=(),
        outputs={"mean": skfem.Functional(lambda w: w.u)},
    )
    primal = problem(bratu, outputs={"mean": skfem.Functional(lambda w: w["u"])})
    expected = primal.outputs(solved(primal, 2.0), 2.0)
    assert whole.outputs(solved(whole, 2.0), 2.0) == pytest.approx(expected, rel=0.04)
    assert whole.mass[whole.blocks["s"]].count_nonzero() == 0
    assert whole.mass.sum() == pytest.approx(1)
    assert np.array_equal(whole.state(whole.fields(state(whole))), state(whole))


def test_boundary_values_and_fluxes_may_depend_on_the_parameters():
    """u = load x + slope y solves Laplace's equation."""
    top = P2.boundary(lambda x: x[1] == 1)
    whole = problem(
        lambda u, v, w: dot(grad(u), grad(v)),
        fixed=P2.get_dofs(lambda x: x[1] < 1),
        values=lambda load, slope: load * P2.doflocs[0] + slope * P2.doflocs[1],
        boundary=[(lambda u, v, w: (u**2 - (w.load * w.x[0] + w.slope) ** 2 - w.slope) * v, top)],
        parameters={"load": (1, 2), "slope": (0, 1)},
    )
    (x, y), u = (whole.geometry()[k][1] for k in "xy"), solved(whole, 1.7)
    assert whole.fields(u)["u"][1] == pytest.approx(1.7 * x + 0.5 * y, abs=1e-9)
    assert whole.degree == 2
    assert len(whole.parameter_terms(1.7, 0.5)) == 6


@pytest.mark.parametrize(
    ("source", "degree", "powers"),
    [
        (lambda u, w: w.load, 1, (0, 1)),
        (lambda u, w: np.square(u) * np.sin(w.x[0]) / np.sqrt(w.load), 2, (-0.5, 0)),
        (lambda u, w: (u - w.load) ** 2 * u, 3, (0, 1, 2)),
        (lambda u, w: np.where(w.x[0] < 0.5, (1 + w.load) * u**3, u), 3, (0, 1)),
        (lambda u, w: u**4, None, None),
        (lambda u, w: np.where(u < 100, u, 100), None, None),
        (lambda u, w: u * np.sin(w.load * w.x[0]), None, None),
    ],
)
def test_a_polynomial_is_recognised(source, degree, powers):
    whole = problem(with_source(source))
    assert whole.degree == degree
    if powers:
        assert (whole.mu_powers, whole.parameter_terms(2.0)) == (powers, None)


@pytest.mark.parametrize("stabilised", [0, 1e-3])
def test_a_pressure_has_no_mass_and_brings_its_supremizer(stabilised):
    def form(u, p, v, q, w):
        return flow(u, p, v, q, w) - stabilised * dot(grad(p), grad(q))

    whole = problem(form, MIXED, fixed=PINNED)
    velocity, pressure = whole.blocks["u"], whole.blocks["p"]
    assert whole.mass[pressure].count_nonzero() == 0 < whole.mass[velocity].diagonal().min()
    basis = Basis(whole)
    basis.add_snapshot(state(whole))
    assert [len(rows) for rows in basis.rows().values()] == [2, 1]


def test_the_norm_is_h1_in_units_of_the_domain_and_the_mass_may_vary():
    for length in (1.0, 1e-6):
        basis = skfem.Basis(SQUARE.scaled(length), P2.elem)
        whole = problem(bratu, basis, fixed=(), mass=lambda u, v, w: w.load * u * v)
        u = basis.doflocs[0] / length
        assert whole.norms(u)["u"] ** 2 == pytest.approx(length**2 * 4 / 3, rel=1e-12, abs=0)
        assert whole.mass_at(3.0).sum() == pytest.approx(3 * length**2, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("form", "options", "cause"),
    [
        (lambda u, v, w: grad(u) * grad(v), {}, r"not shape \(2, 32, 6\)"),
        (lambda u, v, w: (u * v, u * v), {}, "not tuple"),
        (lambda u, v: u * v, {}, "3 arguments"),
        (bratu, {"basis": MIXED}, "2 fields"),
        (lambda u, v, w: u * v * v, {}, "not linear in its test"),
        (lambda u, v, w: u * v - w.load, {}, "not multiplied by a test"),
        (lambda u, v, w: 1j * u * v, {}, "complex"),
        (with_source(lambda u, w: w["lode"]), {}, "no parameter 'lode'.*load"),
        (with_source(lambda u, w: w.lode), {}, "no parameter 'lode'"),
        (with_source(lambda u, w: u.nothing), {}, "fails at .*u.nothing"),
        (with_source(lambda u, w: np.floor(u)), {}, "`floor`"),
        (with_source(lambda u, w: special.gamma(u)), {}, "`gamma`"),
        (with_source(lambda u, w: u + w.load * np.sign(u)), {}, "jumps"),
        (with_source(lambda u, w: np.where(u > 0.5, 1, 2)), {}, "jumps"),
        (with_source(lambda u, w: np.round(u)), {}, "cannot be differentiated"),
        (with_source(lambda u, w: np.interp(u, [0, 1], [0, 2])), {}, "differentiated at .*interp"),
        (with_source(lambda u, w: np.asarray(u, dtype=float)), {}, "plain numbers"),
        (with_source(lambda u, w: np.vectorize(math.exp)(u)), {}, "cannot be differentiated"),
        (with_source(lambda u, w: u * u.mean()), {}, "each quadrature point by itself"),
        (with_source(lambda u, w: u if w.load > 2 else -u), {}, "np.where"),
        (with_source(lambda u, w: w.load), {"fixed": ()}, "constant can be added to `u`"),
        (flow, {"basis": MIXED, "fixed": WALLS}, "constant can be added to `p`"),
        (lambda u, p, v, q, w: dot(u, v) + p * div(v), {"basis": MIXED}, "test field of `p`"),
        (
            lambda u, v, w: ddot(sym_grad(u), sym_grad(v)) - v[0],
            {"basis": VECTOR, "fixed": VECTOR.nodal_dofs[:, 0]},
            "do not determine `u`",
        ),
        (bratu, {"fixed": [10**6]}, "`fixed`"),
        (bratu, {"fixed": np.arange(P2.N)}, "no unknown"),
        (bratu, {"values": np.ones(3)}, "`values`"),
        (bratu, {"guess": np.ones(3)}, "`guess`"),
        (bratu, {"parameters": {"load": 3}}, "`parameters`"),
        (bratu, {"parameters": {"x": (0, 1)}}, "Rename"),
        (bratu, {"boundary": [bratu]}, "`boundary`"),
        (bratu, {"basis": SQUARE, "fixed": ()}, "skfem.Basis"),
        (bratu, {"product": bratu}, "linear in the trial"),
    ],
)
def test_a_slip_is_named(form, options, cause):
    with pytest.raises(InputError, match=cause):
        problem(form, **options)


def test_a_weak_reaction_in_large_units_is_not_taken_for_a_missing_condition():
    whole = problem(with_source(lambda u, w: (u / 1e9) ** 3 * 1e9 - w.load), fixed=())
    assert whole.size == P2.N


def test_the_definition_follows_every_part_of_the_problem():
    moved = skfem.Basis(SQUARE.translated([1, 0]), P2.elem)
    variants = [
        problem(bratu),
        problem(lambda u, v, w: bratu(u, v, w) + np.maximum(u - 1e3, 0) * v),
        problem(lambda u, v, w: bratu(u, v, w) + np.maximum(u - 2e3, 0) * v),
        problem(bratu, moved),
        problem(bratu, skfem.Basis(SQUARE, P2.elem, intorder=6)),
        problem(bratu, skfem.Basis(SQUARE, skfem.ElementTriP1())),
        problem(bratu, fixed=P2.get_dofs(lambda x: x[0] == 0)),
        problem(bratu, values=1e-3),
        problem(bratu, outputs={"peak": np.max}),
        problem(bratu, outputs={"peak": np.min}),
    ]
    assert len({whole.definition for whole in variants}) == len(variants)
    used = problem(bratu)
    used.fields(solved(used, 1.0))
    assert used.definition == variants[0].definition


def test_a_worker_gets_the_same_problem_without_its_shape_functions():
    whole = problem(flow, MIXED, fixed=PINNED, values=lambda load: load * MIXED.doflocs[1])
    rebuilt, u = cloudpickle.loads(cloudpickle.dumps(whole.recipe))(), state(whole)
    assert np.array_equal(rebuilt.residual(u, 2.0), whole.residual(u, 2.0))
    assert (rebuilt.jacobian(u, 2.0) != whole.jacobian(u, 2.0)).nnz == 0
    plain = problem(flow, MIXED, fixed=PINNED)
    assert len(cloudpickle.dumps(plain.recipe)) < len(pickle.dumps(MIXED)) / 5


def test_a_worker_does_not_take_a_variable_that_changed_after_the_problem_was_built():
    strength = [1.0]
    whole = problem(with_source(lambda u, w: strength[0] * u**2))
    strength[0] = 2.0
    with pytest.raises(InputError, match="has changed"):
        cloudpickle.loads(cloudpickle.dumps(whole.recipe))().residual(state(whole), 1.0)
