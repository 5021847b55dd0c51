import numpy as np
import pytest

from replicate.branches.continuation.deflated import deflated_continuation
from replicate.branches.continuation.natural import extrapolate, follow
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Solve
from replicate.branches.units import full_system
from replicate.linalg.lu.factorisation import counting
from tests.branches.systems import Algebraic

SETTINGS = NewtonSettings()


def pitchfork(u, mu):
    return u**3 - (mu - 1) * u


def test_the_channel_has_three_mirrored_roots_below_the_pitchfork(channel, branches):
    for mu, roots in branches.items():
        vy = sorted(channel.outputs(root.u, mu)["vy"] for root in roots.values())
        assert len(vy) == (3 if mu < 1.09 else 1)
        np.testing.assert_allclose(vy, -np.flip(vy), atol=1e-7)
        assert all(np.linalg.norm(channel.residual(r.u, mu)) < 1e-10 for r in roots.values())


def test_continuation_reuses_its_factorisations(channel, branches):
    targets = np.linspace(1.5, 0.6, 31)[1:].round(12).tolist()
    with counting() as tally:
        *_, last = follow(full_system(channel), branches[1.5][0], targets, SETTINGS)
    np.testing.assert_allclose(last.u, branches[0.6][0].u, atol=1e-7)
    assert tally.count <= 6


def test_extrapolation_is_exact_on_a_cubic_path():
    path = [Solve(mu, np.array([mu**3 - mu])) for mu in (1.0, 1.1, 1.25, 1.3, 1.4)]
    assert extrapolate(None, path, 1.5) == pytest.approx([1.5**3 - 1.5])


def test_a_branch_is_followed_away_from_right_beside_its_branch_point():
    start = Solve(1.0001, np.array([0.01]))
    (end,) = follow(full_system(Algebraic(pitchfork)), start, [1.25], SETTINGS)
    assert end.u == pytest.approx([0.5])


def test_detached_branches_of_an_imperfect_pitchfork_are_found():
    system = full_system(Algebraic(lambda u, mu: pitchfork(u, mu) - 0.01, start=1.0))
    for mu, roots in deflated_continuation(system, np.linspace(0.5, 2, 31), SETTINGS):
        exact = np.roots([1, 0, 1 - mu, -0.01])
        found = sorted(root.u[0] for root in roots.values())
        assert found == pytest.approx(sorted(exact[np.isreal(exact)].real), abs=1e-7)


def test_a_branch_that_ends_in_a_fold_does_not_lend_its_number_to_another():
    problem = Algebraic(lambda u, mu: u * ((u - 1) ** 2 + 1.02 - mu), start=2.0)
    ensemble = deflated_continuation(full_system(problem), np.linspace(0.5, 2, 16), SETTINGS)
    trivial = [(k, abs(root.u[0]) < 1e-9) for _, roots in ensemble for k, root in roots.items()]
    (number,) = {k for k, is_zero in trivial if is_zero}
    assert [is_zero for k, is_zero in trivial if k == number] == [True] * 16


def test_a_branch_is_followed_onto_an_exactly_singular_point():
    problem = Algebraic(lambda u, mu: [pitchfork(u[0], mu), (2 - mu) * u[1]], size=2)
    start = Solve(1.64, np.array([0.8, 0.0]))
    (end,) = follow(full_system(problem), start, [2.0], SETTINGS)
    assert end.u == pytest.approx([1, 0])
