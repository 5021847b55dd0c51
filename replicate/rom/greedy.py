"""The paper's greedy algorithms, and the certified one that joins them.

for iteration in deflated_greedy(model, settings):
    print(iteration.size, max(estimate.linear for estimate in iteration.estimates))
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from replicate.rom.estimators import Estimate
from replicate.rom.loop import GreedyLoop, GreedySettings, Iteration, Recall, Variant
from replicate.rom.model import GrowingModel, deflated_estimator, plain_estimator
from replicate.rom.refinement import lowest_betas, midpoints, neighbours, refinement, valleys
from replicate.rom.snapshots import Harvest, deflated_snapshots, single_snapshot


@dataclass(frozen=True)
class Adaptivity:
    """When and where the training set is refined."""

    points: int
    """The paper's n_ref."""
    tolerance: float
    as_printed: bool = False
    """Refine only when the minimiser of beta has moved, which can stop before it has begun."""

    def __call__(self, last: Iteration, now: Iteration) -> set[float]:
        """Refine around every minimum of beta until its neighbours are within the tolerance."""
        training, beta = now.training, lowest_betas(now.training, now.estimates)
        if now.number == 1 and now.snapshots:
            return set()
        lowest = bifurcation_guess(now)
        if self.as_printed:
            moved = now.number > 2 and abs(lowest - bifurcation_guess(last)) > self.tolerance
            return refinement(training, lowest, self.points) if moved else set()
        added: set[float] = set()
        for centre in valleys(beta):
            if max(abs(mu - centre) for mu in neighbours(training, centre)) > self.tolerance:
                added |= refinement(training, centre, self.points)
        if len(now.estimates) > len(training) or (now.closing and not added):
            # A wide interval could hide a bifurcation, and cannot hold coexisting branches apart.
            added |= midpoints(training, wider_than=(training[-1] - training[0]) / 11)
        return added


def bifurcation_guess(iteration: Iteration) -> float:
    """mu_bif: the training value with the smallest beta, before this iteration's refinement."""
    before = [mu for mu in iteration.training if mu not in iteration.added]
    beta = lowest_betas(before, iteration.estimates)
    return min(beta, key=beta.__getitem__)


def _nothing(number: int) -> None:
    return None


def vanilla_greedy(
    model: GrowingModel, settings: GreedySettings, recall: Recall = _nothing
) -> GreedyLoop:
    """Algorithm 2: one root for each mu, and one snapshot where the estimator is largest."""
    return GreedyLoop(model, settings, Variant(plain_estimator, _one_snapshot), recall)


def adaptive_greedy(
    model: GrowingModel, settings: GreedySettings, adaptivity: Adaptivity, recall: Recall = _nothing
) -> GreedyLoop:
    """Algorithm 4: the vanilla greedy on a training set that closes in on the bifurcations."""
    return GreedyLoop(model, settings, Variant(plain_estimator, _one_snapshot, adaptivity), recall)


def deflated_greedy(
    model: GrowingModel, settings: GreedySettings, recall: Recall = _nothing
) -> GreedyLoop:
    """Algorithm 6: every root for each mu, and every snapshot where the estimator is largest."""
    variant = Variant(deflated_estimator, _every_snapshot, deflated=True)
    return GreedyLoop(model, settings, variant, recall)


def certified_greedy(
    model: GrowingModel, settings: GreedySettings, adaptivity: Adaptivity, recall: Recall = _nothing
) -> GreedyLoop:
    """Algorithms 4 and 6 joined, and driven by the Newton-Kantorovich bound."""
    resolution = adaptivity.tolerance / 2
    variant = Variant(deflated_estimator, _every_snapshot, adaptivity, True, resolution)
    return GreedyLoop(model, settings, variant, recall)


def _one_snapshot(model: GrowingModel, mu: float, estimates: Sequence[Estimate]) -> Harvest:
    if model.snapshots_at(mu):
        return Harvest((), ())
    task = (mu, model.nearest_snapshots(mu, 1), model.newton)
    return next(model.executor.map(single_snapshot, [task]))


def _every_snapshot(model: GrowingModel, mu: float, estimates: Sequence[Estimate]) -> Harvest:
    guesses = [model.basis.state(e.root.u) for e in estimates if e.root.mu == mu]
    nearest = model.nearest_snapshots(mu, len(guesses))
    task = (mu, model.snapshots_at(mu), guesses, nearest, model.newton)
    return next(model.executor.map(deflated_snapshots, [task]))
