from collections import Counter

import numpy as np
import pytest

from replicate import Study
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.systems.interface import Solve
from replicate.branches.tasks import Executor
from replicate.rom.certify.estimators import Estimate
from replicate.rom.greedy.printed.algorithms import deflated_greedy
from replicate.rom.greedy.printed.growing_model import GrowingModel
from replicate.rom.greedy.printed.iteration import Iteration
from replicate.rom.greedy.printed.refinement import refinement, valleys
from replicate.rom.greedy.printed.selection import Goal
from replicate.runs.records.convert import solutions
from tests.branches.systems import Algebraic


def test_refinement_fills_the_neighbours_interval_and_handles_the_ends():
    training = (0.5, 1.0, 1.5, 2.0)
    assert refinement(training, 1.0, 4) == {0.7, 0.9, 1.1, 1.3}
    assert refinement(training, 0.5, 4) == {0.6, 0.7, 0.8, 0.9}
    assert refinement(training, 2.0, 1) == {1.75}


def test_only_a_deep_minimum_of_beta_or_the_end_of_a_branch_is_a_valley():
    beta = [1.0, 0.9, 1.0, 0.3, 0.2, 0.7, 0.6, float("inf")]
    assert valleys(dict(enumerate(beta))) == [4, 6]


def test_round_off_does_not_choose_between_mirrored_spurious_roots():
    # Along the first axis the roots are 0, ±1 and 2. Only the last is a solution.
    problem = Algebraic(lambda u, mu: [(u[0] ** 3 - u[0]) * (u[0] - 2), u[1] + u[0] - 2], 2)

    def removed(noise):
        roots = {2.0: 0.0, 1.0: 1 + noise, -1.0: 1 - noise, 0.0: 0.5}
        estimates = [
            Estimate(Solve(1.0, np.array([a])), k, residual, 1.0, beta=1.0)
            for k, (a, residual) in enumerate(roots.items())
        ]
        snapshots = [Solve(1.0, np.array([2.0, 0.0]))]
        first = Iteration(1, (1.0,), snapshots, size=1, estimates=estimates, exhausted=(1.0,))
        model = GrowingModel(Executor(problem), NewtonSettings())
        model.replay(first)
        return next(deflated_greedy(model, Goal(1e-3, 2))).spurious.u[0]

    assert removed(1e-4) == removed(-1e-4) != 0


@pytest.mark.xdist_group("quick")
def test_the_deflated_greedys_last_sweep_has_every_branch_and_no_carried_beta(quick_results):
    store, run = quick_results.store, quick_results["deflated"]
    last = store.estimates(run=run, iteration=run.summary["iterations"])
    training = {estimate.mu for estimate in last}
    truth = {(s.mu, s.branch) for s in solutions(store, quick_results["sweep"]) if s.mu in training}
    assert len(training) == 16
    assert Counter((estimate.mu, estimate.branch) for estimate in last) == Counter(truth)
    assert all(estimate.beta_computed and estimate.relative <= 1e-3 for estimate in last)


@pytest.mark.xdist_group("quick")
def test_the_adaptive_greedy_closes_in_on_the_pitchfork(quick_results):
    (pitchfork,) = quick_results.store.bifurcations(run=quick_results["diagram"])
    assert quick_results["adaptive"].summary["bifurcations"] == pytest.approx(
        [pitchfork.mu], abs=0.01
    )


def test_the_adaptive_greedy_finds_each_of_several_bifurcations():
    run = Study("chafee-infante").reduce("adaptive")
    assert run.summary["bifurcations"] == pytest.approx([1, 4, 9], abs=11.5 / 150)


def test_the_deflated_greedy_covers_all_seven_branches_of_chafee_infante():
    study = Study("chafee-infante")
    assert study.reduce("deflated").summary["stop"] == "converged"
    for mu, count in [(0.8, 1), (2.0, 3), (6.0, 5), (11.0, 7)]:
        full, reduced = study.solve(mu), study.predict(mu)
        assert len(full) == count
        assert [root.branch for root in reduced] == [root.branch for root in full]
        for a, b in zip(full, reduced, strict=True):
            assert b.outputs == pytest.approx(a.outputs, abs=1e-3)
    points = study.diagram()
    assert [point.kind for point in points] == ["pitchfork"] * 3
    assert [point.mu for point in points] == pytest.approx([1, 4, 9], rel=1e-7)


def test_a_problem_that_is_no_polynomial_is_certified_through_projection():
    study = Study("bratu")
    assert study.reduce("certified").summary["bifurcations"] == pytest.approx([3.5138], abs=0.02)
    roots = study.predict(1.0, certify=True, states=True)
    for root, solution in zip(roots, study.solve(1.0), strict=True):
        miss = root.u - solution.u
        assert root.certified
        assert 1 <= root.bound / (miss @ study.problem.product @ miss) ** 0.5 < 1.2
    assert study.predict(3.7) == []
