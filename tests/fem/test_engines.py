import numpy as np
import pytest

from replicate import InputError
from replicate.branches.continuation.deflated import deflated_continuation
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.units import full_system
from replicate.catalogue.channels import coanda
from replicate.catalogue.width import VariableWidth
from replicate.fem import choose_engine, taylor_hood
from replicate.linalg.eigen.inf_sup import lowest_modes
from replicate.mesh.triangles import Mesh
from replicate.problem.parameters import sliced
from replicate.rom.certify.certificate import KantorovichConstants

ENGINES = ["skfem", pytest.param("fenics", marks=pytest.mark.fenics)]


@pytest.mark.parametrize("engine", ENGINES)
def test_forms_integrate_polynomials_exactly(engine):
    corners = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
    mesh = Mesh(corners, np.array([[0, 1, 2], [0, 2, 3]]))
    forms, (x, y) = taylor_hood(mesh, engine), mesh.nodes.T
    v, w = np.column_stack([x**2, x * y]).ravel(), np.column_stack([y**2, x]).ravel()
    assert v @ forms.stiffness @ v == pytest.approx(4 / 3 + 2 / 3)
    assert v @ forms.mass @ v == pytest.approx(1 / 5 + 1 / 9)
    assert corners[:, 0] @ forms.divergence @ v == pytest.approx(-1)
    assert w @ forms.convection(v) == pytest.approx(1 / 6 + 1 / 4)
    assert v @ forms.convection_hessian(w) @ v == pytest.approx(2 * (1 / 6 + 1 / 4))
    assert v @ forms.cube(v) == pytest.approx(1 / 9 + 2 / 21 + 1 / 25)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_two_sides_of_a_cut_keep_their_own_unknowns(engine):
    corners = np.array([[0.0, 0], [1, 0], [1, 1], [0, 0], [1, 1], [0, 2]])
    mesh = Mesh(corners, np.array([[0, 1, 2], [3, 4, 5]]))
    below = np.r_[np.arange(6) < 3, mesh.edges[:, 0] < 3]
    v, forms = np.repeat(below, 2).astype(float), taylor_hood(mesh, engine)
    np.testing.assert_allclose(forms.stiffness @ v, 0, atol=1e-13)
    assert v @ forms.mass @ v == pytest.approx(1)
    assert below[:6] @ forms.pressure_mass @ below[:6] == pytest.approx(1 / 2)


@pytest.mark.fenics
def test_the_engines_agree_on_residuals_jacobians_solutions_and_beta(channel):
    problems = [coanda(channel.mesh, engine) for engine in ("skfem", "fenics")]
    u = np.random.default_rng(0).normal(0, 10, channel.size)
    residuals, jacobians = zip(
        *((p.residual(u, 0.7), p.jacobian(u, 0.7)) for p in problems), strict=True
    )
    assert np.abs(residuals[0] - residuals[1]).max() < 1e-12 * np.abs(residuals[0]).max()
    assert abs(jacobians[0] - jacobians[1]).max() < 1e-12 * abs(jacobians[0]).max()

    def solutions(problem):
        system = full_system(problem)
        roots = deflated_continuation(system, [1.0, 1.05, 1.1], NewtonSettings()).roots[0].values()
        states = sorted((root.u for root in roots), key=lambda u: problem.outputs(u, 1.0)["vy"])
        factors = [system.factorise(u, 1.0) for u in states]
        return states, [lowest_modes(lu, problem.product, 1, 1e-6)[0].beta for lu in factors]

    (states, betas), (other_states, other_betas) = map(solutions, problems)
    assert len(states) == 3
    np.testing.assert_allclose(states, other_states, rtol=0, atol=1e-8)
    np.testing.assert_allclose(betas, other_betas, rtol=1e-8)


@pytest.mark.fenics
@pytest.mark.parametrize("kind", [coanda, VariableWidth])
def test_a_certificate_on_fenics_holds_for_the_solution_on_scikit_fem(channel, kind):
    mu, tight = 1.1, NewtonSettings(tolerance=None, accuracy=1e-12)
    rough, exact = (sliced(kind(channel.mesh, engine)) for engine in ("fenics", "skfem"))
    system, u = full_system(rough), rough.guess(mu)
    u = newton(system, mu, u, tight).u
    error = system.norm(newton(full_system(exact), mu, u, tight).u - u)
    correction = KantorovichConstants(rough, u, mu).a
    assert error <= correction < 2 * error


@pytest.mark.parametrize(
    ("installed", "numpy", "cause"), [(None, "1.26.4", "not installed"), (True, "2.1.0", "numpy<2")]
)
def test_fenics_is_refused_with_the_remedy_where_it_cannot_work(
    monkeypatch, installed, numpy, cause
):
    monkeypatch.setattr("replicate.fem.installed.find_spec", lambda name: installed)
    monkeypatch.setattr(np, "__version__", numpy)
    assert choose_engine("auto") == "skfem"
    with pytest.raises(InputError, match=f"{cause}.*scripts/install-fenics"):
        choose_engine("fenics")
