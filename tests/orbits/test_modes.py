"""The leading modes of a steady state, and the criticality of special points."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import replicate
from replicate.errors import InputError, NotStoredError
from tests.orbits.oscillators import Evolution, case, spiral, studied
from tests.store.samples import sql


def heated(mesh, element, drift=0.0):
    """u_t = Δu - drift u_x + mu u - u³, with u = 0 on the boundary."""
    basis = skfem.Basis(mesh, element)

    def form(u, v, w):
        return dot(grad(u), grad(v)) + (drift * grad(u)[0] - w.mu * u + u**3) * v

    return replicate.FormProblem(form, basis, fixed=basis.get_dofs(), parameters={"mu": (1, 5)})


def check_modes(problem, solution, modes):
    point = solution.parameters.values() or [solution.mu]
    jacobian, mass = problem.jacobian(solution.u, *point), problem.mass_at(*point)
    for mode in modes:
        forces = jacobian @ mode.vector
        assert (
            abs(forces + mode.growth_rate * (mass @ mode.vector)).max() < 1e-7 * abs(forces).max()
        )
        assert mode.vector.conj() @ (problem.product @ mode.vector) == pytest.approx(1)
    assert np.linalg.matrix_rank([mode.vector for mode in modes], 1e-6) == len(modes)


@pytest.mark.parametrize("cells", [60, 400])
@pytest.mark.parametrize("drift", [0.0, 3.0])
def test_the_modes_of_a_rod_have_their_exact_rates(cells, drift):
    rod = heated(skfem.MeshLine(np.linspace(0, 1, cells + 1)), skfem.ElementLineP2(), drift)
    study, _ = studied(rod)
    (solution,) = study.solve(2.0)
    modes = study.modes(solution)
    exact = 2 - drift**2 / 4 - (np.pi * np.arange(1, 7)) ** 2
    assert [mode.growth_rate for mode in modes] == pytest.approx(exact, rel=1e-4)
    check_modes(rod, solution, modes)


def test_a_double_rate_has_two_vectors():
    square = heated(skfem.MeshQuad().refined(4), skfem.ElementQuad2())
    study, _ = studied(square)
    (solution,) = study.solve(2.0)
    modes = study.modes(solution, 4)
    assert [m.growth_rate for m in modes] == pytest.approx(
        2 - np.pi**2 * np.array([2, 5, 5, 8]), rel=1e-3
    )
    check_modes(square, solution, modes)


def test_a_hopf_point_has_its_pair_and_a_small_problem_no_more_modes_than_unknowns():
    study, _ = studied(case("Roessler"))
    (hopf,) = study.diagram()
    upper, lower, last = study.modes(hopf)
    assert (upper.growth_rate, lower.growth_rate) == pytest.approx(
        np.array([1j, -1j]) * hopf.frequency
    )
    assert (lower.vector, last.vector.imag) == (
        pytest.approx(upper.vector.conj()),
        pytest.approx(0),
    )
    (solution,) = study.solve(0.3)
    check_modes(study.problem, solution, study.modes(solution))


def test_what_is_no_steady_state_of_the_problem_is_refused():
    study, _ = studied(case("Bautin"))
    fold, hopf = study.diagram(orbits=True)
    with pytest.raises(NotStoredError, match="multipliers"):
        study.modes(fold)
    with pytest.raises(InputError, match="Give a solution"):
        study.modes(0.3)
    with pytest.raises(InputError, match="`count`"):
        study.modes(hopf, 0)
    with pytest.raises(InputError, match="other unknowns"):
        studied(case("Roessler"))[0].modes(study.solve(0.1)[0])


@pytest.mark.parametrize(("cubic", "kind"), [(-1, "supercritical"), (1, "subcritical"), (0, None)])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("point", ["pitchfork", "hopf"])
def test_criticality_is_the_sign_of_the_cubic_term_on_the_centre_manifold(point, sign, cubic, kind):
    """The stable mode z follows 2 r², and so hides the cubic term behind one of the other sign."""

    def rate(u, mu):
        *critical, z = u
        square = sum(x * x for x in critical)
        growth = sign * (mu - 0.3) - cubic * square + cubic * z - square**2
        moves = spiral(*critical, growth) if point == "hopf" else [growth * critical[0]]
        return [*moves, 2 * square - z]

    study, _ = studied(Evolution(rate, [0] * (3 if point == "hopf" else 2), (0, 1)))
    assert [p.criticality for p in study.diagram() if p.kind == point] == [kind]


def test_without_stability_there_is_no_criticality():
    study, _ = studied("chafee-infante", interval=(5, 15))
    assert {p.criticality for p in study.diagram()} == {"supercritical"}
    assert {p.criticality for p in study.diagram(stability=False)} == {None}
    with pytest.raises(InputError, match="need the stability"):
        study.diagram(stability=False, orbits=True)


def test_a_diagram_that_was_stored_without_criticality_gets_it():
    study, _ = studied(case("Bautin"))
    study.diagram()
    sql(study.store, "UPDATE bifurcation_rows SET criticality = NULL")
    sql(study.store, "UPDATE runs SET summary = json_remove(summary, '$.has_criticality')")
    assert [point.criticality for point in study.diagram()] == ["subcritical"]
