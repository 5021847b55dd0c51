import numpy as np
import pytest
import skfem
from scipy import sparse
from scipy.optimize import brentq, lsq_linear
from skfem.helpers import dot, grad

from replicate import Study
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.units import full_system
from replicate.fem.form_problem import FormProblem
from replicate.problem.parameters import sliced
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.basis.pod import pod
from replicate.rom.hyperreduction.cubature import ROOT_SHARE, hyper_reduce
from replicate.rom.hyperreduction.nonnegative import nonnegative
from replicate.rom.hyperreduction.sampled import HyperModel
from replicate.rom.models.operators import Operators
from replicate.rom.models.reducer import Reducer, model_from, reduced_system, with_points
from replicate.runs.records.stored_model import StoredModel
from tests.rom.provable import projected_system

SETTINGS = NewtonSettings()
SQUARE = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP2(), intorder=8)


def root(system, mu, guess):
    solve = newton(system, mu, guess, SETTINGS)
    assert solve.converged
    return solve


def branch(problem, values, guess=None):
    system, solves = full_system(problem), []
    for mu in values:
        start = solves[-1].u if solves else system.guess(mu) if guess is None else guess
        solves.append(root(system, mu, start))
    return solves


def relative_error(problem, u, exact):
    return full_system(problem).norm(u - exact) / np.hypot.reduce([*problem.norms(exact).values()])


def bratu(basis=SQUARE):
    return FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) - w.mu * np.exp(u) * v,
        basis,
        fixed=basis.get_dofs(),
        parameter_range=(4.0, 7.0),
        outputs={"peak": np.max},
    )


def trained(problem, known, size, tolerance=1e-3):
    basis, _ = pod(problem, [u for u, _ in known], size)
    return basis, Reducer(basis, lambda: known, tolerance).model()


def test_a_stored_model_has_both_branches_and_never_touches_the_mesh(tmp_path, monkeypatch):
    problem = bratu()
    study = Study(problem, tmp_path)
    run = study.reduce("deflated")
    exact = sorted(study.solve(5.3), key=lambda solution: solution.outputs["peak"])
    for name in ("residual", "jacobian"):
        monkeypatch.setattr(problem, name, None)
    stored = StoredModel(study.store, run, problem)
    model = stored.model(stored.size)
    system = reduced_system(problem, model)
    for solution in exact:
        a = root(system, 5.3, 1.02 * stored.basis.coefficients(solution.u)).u
        assert relative_error(problem, stored.basis.state(a), solution.u) < 1e-3
    assert len(exact) == 2
    assert (model.rules[0].weights > 0).all()
    assert len(model.rules[0].points) < SQUARE.dx.size / 10
    assert reduced_system(problem, stored.model(2)).jacobian(np.ones(2), 5.3).shape == (2, 2)


def test_a_tighter_tolerance_takes_more_points_and_comes_closer_to_galerkin():
    problem = bratu()
    known = with_points(problem, branch(problem, np.linspace(4, 6.8, 12)))
    counts = []
    for tolerance in (1.0, 1e-4):
        basis, model = trained(problem, known, 4, tolerance)
        systems = reduced_system(problem, model), projected_system(problem, basis.vectors)
        hyper, galerkin = (root(system, 5.03, np.zeros(4)).u for system in systems)
        assert np.linalg.norm(hyper - galerkin) < ROOT_SHARE * tolerance * np.linalg.norm(galerkin)
        counts.append(len(model.rules[0].points))
    assert counts[0] < counts[1]


def test_a_fit_that_skips_the_trials_with_too_few_mixtures_gives_the_same_rule():
    problem = bratu()
    known = with_points(problem, branch(problem, np.linspace(4, 6.8, 12)))
    random = np.random.default_rng(0)
    basis, _ = pod(problem, [u + 0.01 * random.standard_normal(len(u)) for u, _ in known], 8)
    whole, first = hyper_reduce(basis, problem.split_terms, known, 1e-7)
    skipping, again = hyper_reduce(basis, problem.split_terms, known, 1e-7, first)
    assert again == first > 0
    assert np.array_equal(skipping.rules[0].weights, whole.rules[0].weights)


def test_a_pitchfork_off_a_curved_branch_stays_whole():
    """Carrier's problem with a hyperbolic cosine. Mirror images split off a symmetric solution."""
    line = skfem.Basis(skfem.MeshLine(np.linspace(-1, 1, 101)), skfem.ElementLineP2())

    def form(u, v, w):
        source = 2 * (1 - w.x[0] ** 2) * u + 8 * (np.cosh(u / 2) - 1) - 1
        return w.mu**2 * dot(grad(u), grad(v)) - source * v

    problem = FormProblem(form, line, fixed=line.get_dofs(), parameter_range=(0.4, 0.6))
    x = problem.state({"u": problem.geometry()["x"]})
    middle = branch(problem, np.linspace(0.6, 0.4, 9), 1.5 * np.cos(np.pi * x / 2) ** 3)
    full = full_system(problem)

    def critical(system, start, mu):
        jacobian = sparse.csr_matrix(system.jacobian(root(system, mu, start).u, mu)).toarray()
        return [part[..., 1] for part in np.linalg.eigh(jacobian)]

    exact = brentq(lambda mu: critical(full, middle[5].u, mu)[0], 0.46, 0.48, xtol=1e-7)
    values, tilt = exact * np.array([0.99, 0.97, 0.93, 0.87]), critical(full, middle[5].u, exact)[1]
    sides = [
        branch(problem, values, middle[5].u + 0.5 * s * tilt / abs(tilt).max()) for s in (-1, 1)
    ]
    basis, model = trained(problem, with_points(problem, [*middle, *sides[0], *sides[1]]), 10)
    system, start = reduced_system(problem, model), basis.coefficients(middle[5].u)
    for side in (-1, 1):
        assert side * critical(system, start, exact * (1 + side * 1e-4))[0] > 0
    guesses = [basis.coefficients(solve.u) for solve in (sides[0][0], middle[5], sides[1][0])]
    tilts = [x @ basis.state(root(system, exact * (1 - 1e-3), a).u) for a in guesses]
    assert tilts[0] == pytest.approx(-tilts[2], rel=1e-3)
    assert abs(tilts[1]) < 1e-3 * abs(tilts[0])


def test_several_parameters_boundary_terms_and_moving_values():
    problem = FormProblem(
        lambda u, v, w: np.sqrt(1 + u**2) * dot(grad(u), grad(v)) - np.sin(w.wave * w.x[0]) * v,
        SQUARE,
        fixed=SQUARE.get_dofs(lambda x: x[0] == 0),
        values=lambda heat, wave: heat * (1 + SQUARE.doflocs[1] ** 2),
        boundary=[(lambda u, v, w: u**4 * v, SQUARE.boundary(lambda x: x[0] == 1))],
        parameters={"heat": (0.5, 1.0), "wave": (1.0, 3.0)},
    )
    slices = [sliced(problem, {"wave": wave}) for wave in (1.0, 1.7, 2.4, 3.0)]
    known = [k for part in slices for k in with_points(part, branch(part, [0.5, 0.65, 0.8, 1.0]))]
    basis, model = trained(problem, known, 8)
    model = model_from(model.variables(), problem)
    across = sliced(problem, {"heat": 0.9}, "wave")
    (exact,) = branch(across, [2.0])
    a = root(reduced_system(across, model), 2.0, basis.coefficients(known[5][0])).u
    assert relative_error(across, basis.state(a), exact.u) < 1e-4
    assert sum(len(rule.points) for rule in model.rules) < SQUARE.dx.size / 4


def test_a_kink_and_fixed_values_that_are_not_zero():
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) + (u + 30 * np.maximum(u - 2.5, 0) - w.mu) * v,
        SQUARE,
        fixed=SQUARE.get_dofs(),
        values=2 + SQUARE.doflocs[0] / 3,
        parameter_range=(10.0, 20.0),
    )
    *solves, exact = branch(problem, [*np.linspace(10, 20, 9), 13.0])
    basis, model = trained(problem, with_points(problem, solves), 5)
    a = root(reduced_system(problem, model), 13.0, np.zeros(5)).u
    assert relative_error(problem, basis.state(a), exact.u) < 1e-3
    assert len(model.rules[0].points) < SQUARE.dx.size / 4


def test_a_source_in_a_small_corner_is_not_overlooked():
    fine = skfem.Basis(skfem.MeshTri().refined(6), skfem.ElementTriP1())

    def form(u, v, w):
        inside = np.hypot(w.x[0] - 0.7, w.x[1] - 0.2) < 0.02
        return dot(grad(u), grad(v)) - 500 * w.mu * inside * np.cos(u) * v

    problem = FormProblem(form, fine, fixed=fine.get_dofs(), parameter_range=(1.0, 3.0))
    *solves, exact = branch(problem, [1.0, 1.5, 2.5, 3.0, 2.0])
    basis, model = trained(problem, with_points(problem, solves), 3)
    a = root(reduced_system(problem, model), 2.0, np.zeros(3)).u
    assert relative_error(problem, basis.state(a), exact.u) < 1e-5
    assert len(model.rules[0].points) < 30


def test_a_polynomial_form_gets_exact_tensors():
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) / w.mu - (u - u**3) * v,
        SQUARE,
        fixed=SQUARE.get_dofs(),
        values=lambda mu: mu**2 * SQUARE.doflocs[0],
        parameter_range=(1.0, 3.0),
    )
    basis = Basis(problem)
    basis.add_snapshot(np.cos(np.arange(problem.size)))
    model, a = Reducer(basis, list).model(), np.array([0.3, -2.0])
    assert isinstance(model, Operators)
    expected = projected_system(problem, basis.vectors).residual(a, 1.7)
    assert reduced_system(problem, model).residual(a, 1.7) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize(("factor", "kind"), [(np.sqrt, Operators), (np.exp, HyperModel)])
def test_a_slice_of_a_polynomial_has_tensors_if_its_parameter_enters_by_powers(factor, kind):
    whole = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) + (factor(w.a * w.a) ** -1 * u**2 - np.cos(w.b)) * v,
        SQUARE,
        fixed=SQUARE.get_dofs(),
        parameters={"a": (1.0, 2.0), "b": (0.0, 1.0)},
    )
    problem = sliced(whole, {"b": 0.2})
    *solves, exact = branch(problem, [1.0, 1.5, 2.0, 1.2])
    basis, model = trained(problem, with_points(problem, solves), 3)
    a = root(reduced_system(problem, model), 1.2, np.zeros(len(basis.vectors))).u
    assert isinstance(model, kind)
    assert relative_error(problem, basis.state(a), exact.u) < 1e-6


@pytest.mark.parametrize("shift", [0.0, -0.9])
def test_nonnegative_least_squares_agrees_with_a_bounded_solver(shift):
    random = np.random.default_rng(0)
    matrix = random.uniform(size=(12, 60))
    target = matrix @ random.uniform(size=60) * (1 + shift * random.uniform(size=12))
    found, best = nonnegative(matrix, target, 0.0), lsq_linear(matrix, target, (0, np.inf), "bvls")
    assert matrix @ found == pytest.approx(matrix @ best.x, abs=1e-9)
    assert found.min() == 0 < np.count_nonzero(found) <= 12
