"""Where a greedy algorithm samples next, and when it stops."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from math import inf, isclose

from replicate.branches.continuation.deflated import dips
from replicate.branches.systems.interface import Solve
from replicate.rom.basis.orthonormal import tie_breaker
from replicate.rom.certify.certificate import certify
from replicate.rom.certify.estimators import LARGEST_H, Estimate, estimator_values, with_fresh_betas
from replicate.rom.greedy.printed.growing_model import Estimator, GrowingModel
from replicate.rom.greedy.printed.iteration import Iteration

TWINS = 1e-3
"""Roots at one mu whose residuals agree to this share are taken for mirror images."""


@dataclass(frozen=True)
class Goal:
    """What a greedy algorithm must reach."""

    tolerance: float
    """On the estimator divided by the norm of the reduced solution."""
    max_size: int
    require_tau: bool = False
    """Also go on until tau ≤ 1 everywhere."""
    fresh_iterations: tuple[int, ...] = ()
    """Iterations in which no beta is carried over, besides the last."""
    certified: bool = False
    """Judge roots by the Newton-Kantorovich bound, and rank them by h."""
    solutions: Callable[[float], int] = lambda mu: 1
    """How many are known to exist at mu. Each needs a reduced root."""

    def misses(self, estimates: Sequence[Estimate]) -> dict[Estimate, float]:
        """The estimates that are not good enough, each with the number that ranks it."""
        if self.certified:
            return {e: e.h for e in estimates if e.h > LARGEST_H or self.exceeds(e, e.bound)}
        return {
            e: value
            for e, value in zip(estimates, estimator_values(estimates), strict=True)
            if self.exceeds(e, value) or (self.require_tau and e.tau > 1)
        }

    def exceeds(self, estimate: Estimate, value: float) -> bool:
        """Whether this value of an estimator is above the tolerance."""
        return estimate.relative(value) > self.tolerance


def unmet(model: GrowingModel, goal: Goal) -> list[Estimate]:
    """The worst first. Spurious branches come last, since most vanish as the true ones improve."""
    values = goal.misses(model.now.estimates)
    spurious = model.on_spurious_branches()
    return sorted(values, key=lambda e: (e in spurious, -float(f"{values[e]:.5g}"), e.root.mu))


def estimate(
    model: GrowingModel, goal: Goal, sweep: Estimator, lowest: int = 0, also: Collection[float] = ()
) -> None:
    """Sweep, and compute beta where it is stale, for the worst root, and for the `lowest` few."""
    now = model.now
    now.estimates = sweep(model, sorted({*now.training, *also}), now.estimates)
    fresh = now.saturated or now.number in goal.fresh_iterations
    chosen = [e for e in now.estimates if fresh or e.stale]
    while True:
        now.estimates = with_fresh_betas(
            model.basis, model.executor, now.estimates, chosen, goal.certified
        )
        chosen = unmet(model, goal)[:1] + sorted(now.estimates, key=lambda e: e.beta)[:lowest]
        if all(e.beta_computed for e in chosen):
            return


def unestimated(model: GrowingModel, goal: Goal) -> list[float]:
    """The training values at which a solution has no reduced root, and so no estimate."""
    counts = Counter(estimate.root.mu for estimate in model.now.estimates)
    return [mu for mu in model.now.training if counts[mu] < goal.solutions(mu)]


def next_samples(model: GrowingModel, goal: Goal, probes: bool = False) -> dict[float, bool]:
    """The values to sample, the worst first, and whether each is only a probe for unseen branches.

    Values without an estimate come first, the farthest from any snapshot, or else the largest.
    """
    now = model.now
    sampled = {snapshot.mu for snapshot in model.snapshots}
    gaps = sorted(
        unestimated(model, goal),
        key=lambda mu: (-min((abs(mu - other) for other in sampled), default=inf), -mu),
    )
    spurious = model.on_spurious_branches()
    worst = [e.root.mu for e in unmet(model, goal) if e.root.mu in sampled or e not in spurious]
    samples = dict.fromkeys([*gaps, *worst], False)
    if probes:
        skipped = {*sampled, *samples, *now.probed}
        samples |= {mu: True for mu in _near_singular(model.trusted) if mu not in skipped}
    return {mu: probe for mu, probe in samples.items() if not (now.full or mu in now.exhausted)}


def stop_reason(model: GrowingModel, goal: Goal, probes: bool = False) -> str:
    """Nothing, while there is more to try. A certified model's roots are certified at the end."""
    now = model.now
    if now.added or not now.saturated or next_samples(model, goal, probes):
        return ""
    if goal.certified:
        now.estimates = certify(model.basis, model.executor, now.estimates)
    missed = any(e.objection for e in now.estimates) if goal.certified else unmet(model, goal)
    turned_away = now.full and now.size < goal.max_size
    if now.estimates and not (missed or turned_away or unestimated(model, goal)):
        return "converged"
    return "size limit" if now.full else "no new snapshot"


def spurious_root(model: GrowingModel, goal: Goal) -> Solve | None:
    """The worst root that is no solution. Round-off does not choose between its mirror images."""
    surplus = model.surplus()
    ranked = [e for e in unmet(model, goal) if e in surplus]
    if not ranked:
        return None
    worst = ranked[0].root
    norm = ranked[0].residual_norm
    alike = (e.root for e in ranked if isclose(e.residual_norm, norm, rel_tol=TWINS))
    twins = (root for root in alike if root.mu == worst.mu)
    return min(twins, key=lambda root: tie_breaker(model.basis.state(root.u)), default=worst)


def _near_singular(iteration: Iteration) -> Iterator[float]:
    """The training values around the local minima of beta along each branch."""
    index = {mu: i for i, mu in enumerate(iteration.training)}
    branches: dict[int, dict[int, float]] = defaultdict(dict)
    for e in iteration.estimates:
        if e.root.mu in index:
            branches[e.branch][index[e.root.mu]] = e.beta
    return (iteration.training[i] for beta in branches.values() for i in dips(beta))
