"""The one greedy loop. A `Variant` tells it how to estimate, sample and refine."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from math import inf

from replicate.rom.certificate import certify
from replicate.rom.estimators import Estimate, estimator_values, is_stale, refresh
from replicate.rom.model import Estimator, GrowingModel
from replicate.rom.refinement import midpoints
from replicate.rom.snapshots import Harvest
from replicate.solvers.ensemble import dips
from replicate.solvers.system import Solve

MARGIN = 0.1
"""A certified greedy drives h below this, so that h ≤ 1 holds between its values too."""


@dataclass(frozen=True)
class GreedySettings:
    """The first snapshot is taken at the largest training value that has a solution."""

    training: tuple[float, ...]
    tolerance: float
    """On the estimator divided by the norm of the reduced solution."""
    max_size: int
    require_tau: bool = False
    """Also go on until tau ≤ 1 everywhere."""
    fresh_iterations: tuple[int, ...] = ()
    """Iterations in which no beta is carried over, besides the last."""


@dataclass(frozen=True)
class Iteration:
    """One pass: new snapshots, and then a sweep with the larger basis.

    A closing pass computes every beta, and the loop can end only on such a one.
    """

    number: int
    training: tuple[float, ...]
    snapshots: Sequence[Solve] = ()
    spurious: Solve | None = None
    """A reduced root without a solution, whose correction was added in place of a snapshot."""
    log: Sequence[Solve] = ()
    size: int = 0
    dimension: int = 0
    estimates: Sequence[Estimate] = ()
    added: tuple[float, ...] = ()
    """The training values that this pass added."""
    spent: tuple[float, ...] = ()
    """Values known to have no new snapshot to give."""
    probed: tuple[float, ...] = ()
    """Values where a probe found no unseen branch. They may still give snapshots later."""
    full: bool = False
    stop: str = ""
    """`converged`, `size limit` or `no new snapshot`; empty while the loop goes on."""

    @property
    def closing(self) -> bool:
        """Whether the basis cannot grow, or had no reason to."""
        return self.full or not (self.snapshots or self.spurious)


Recall = Callable[[int], Iteration | None]
Refiner = Callable[[Iteration, Iteration], set[float]]
"""From the previous pass and the present one, the values to add to the training set."""


@dataclass(frozen=True)
class Variant:
    estimator: Estimator
    sample: Callable[[GrowingModel, float, Sequence[Estimate]], Harvest]
    refine: Refiner | None = None
    deflated: bool = False
    """Remove spurious roots, and before stopping, probe where beta dips for unseen branches."""
    resolution: float | None = None
    """If given, certify, and validate in the middle of each interval that is wider than this.

    There must be a limit: as beta tends to zero, round-off alone makes h exceed any margin.
    """

    @property
    def certified(self) -> bool:
        return self.resolution is not None


class GreedyLoop:
    """Iterating over it builds the model. Iterations that `recall` returns are not computed."""

    def __init__(
        self, model: GrowingModel, settings: GreedySettings, variant: Variant, recall: Recall
    ) -> None:
        self.model, self.settings, self.variant, self.recall = model, settings, variant, recall

    def __iter__(self) -> Iterator[Iteration]:
        last = Iteration(0, self.settings.training)
        while not last.stop:
            if recalled := self.recall(last.number + 1):
                self.model.replay(recalled.snapshots, recalled.spurious)
            last = recalled or self._assess(last, self._enrich(last))
            yield last

    def _enrich(self, last: Iteration) -> Iteration:
        """Take snapshots at the worst value, or at the next worst if they are known (Remark 2)."""
        model, limit = self.model, self.settings.max_size
        now = Iteration(
            last.number + 1, last.training, spent=last.spent, probed=last.probed, full=last.full
        )
        for mu, probing in [] if last.full else self._candidates(last):
            harvest = self.variant.sample(model, mu, last.estimates)
            now = replace(now, log=[*now.log, *harvest.log])
            known = sum(estimate.root.mu == mu for estimate in last.estimates) if probing else 0
            if len(harvest.roots) > known:
                fits = model.extend(harvest.roots, limit)
                now = replace(now, snapshots=harvest.roots) if fits else replace(now, full=True)
                break
            if probing:
                now = replace(now, probed=(*now.probed, mu))
            else:
                now = replace(now, spent=(*now.spent, mu))
        if now.closing and not now.full and (spurious := self._spurious(last)):
            model.repel(spurious)
            now = replace(now, spurious=spurious if model.basis.size > last.size else None)
        size, dimension = model.basis.size, len(model.basis.vectors)
        return replace(now, size=size, dimension=dimension, full=now.full or size == limit)

    def _spurious(self, last: Iteration) -> Solve | None:
        """The worst root that is left over where full-order deflation has had its say."""
        surplus = self.model.surplus(last.estimates) if self.variant.deflated else []
        ranked = [estimate for estimate in self._ranked(last.estimates) if estimate in surplus]
        return self.model.first_twin(ranked[0], ranked) if ranked else None

    def _assess(self, last: Iteration, now: Iteration) -> Iteration:
        """Sweep, refine the training set, and decide whether to stop."""
        closing = now.closing
        fresh = closing or now.number in self.settings.fresh_iterations
        now = replace(now, estimates=self._estimate(now.training, last.estimates, fresh))
        doubtful = self.model.doubtful(now.estimates)
        trusted = replace(now, estimates=[e for e in now.estimates if e not in doubtful])
        added = self.variant.refine(last, trusted) if self.variant.refine else set()
        if closing and not added and self.variant.resolution is not None:
            validation = midpoints(now.training, self.variant.resolution)
            checked = self._estimate({*now.training, *validation}, now.estimates, True)
            added = (
                set() if now.full else {e.root.mu for e in self._ranked(checked)} - {*now.training}
            )
            now = replace(now, estimates=checked)
        if added:
            training = tuple(sorted({*now.training, *added}))
            estimates = self._estimate(training, now.estimates, fresh)
            return replace(now, training=training, estimates=estimates, added=tuple(sorted(added)))
        if closing and (now.full or not self._candidates(now)):
            return self._conclude(now)
        return now

    def _conclude(self, now: Iteration) -> Iteration:
        if self.variant.certified:
            now = replace(
                now, estimates=certify(self.model.basis, self.model.executor, now.estimates)
            )
            done = not any(estimate.objection for estimate in now.estimates)
        else:
            done = not self._ranked(now.estimates)
        turned_away = now.full and now.size < self.settings.max_size
        if done and now.estimates and not turned_away:
            return replace(now, stop="converged")
        return replace(now, stop="size limit" if now.full else "no new snapshot")

    def _estimate(
        self, values: Sequence[float] | set[float], earlier: Sequence[Estimate], fresh: bool
    ) -> list[Estimate]:
        """Sweep, and compute beta where it is stale or decides what happens next."""
        model, variant = self.model, self.variant
        estimates = variant.estimator(model, sorted(values), earlier)
        chosen = [estimate for estimate in estimates if fresh or is_stale(estimate)]
        while True:
            estimates = refresh(model.basis, model.executor, estimates, chosen, variant.certified)
            chosen = self._ranked(estimates)[:1]
            if variant.refine:
                chosen += sorted(estimates, key=lambda estimate: estimate.beta)[:2]
            if all(estimate.beta_computed for estimate in chosen):
                return estimates

    def _ranked(self, estimates: Sequence[Estimate]) -> list[Estimate]:
        """The estimates that are not yet good enough, the worst first.

        Doubtful branches come last, since most of them vanish as the true ones are resolved.
        """
        settings, doubtful = self.settings, self.model.doubtful(estimates)
        if self.variant.certified:
            values = {e: e.h for e in estimates}
            bad = [e for e in estimates if e.h > MARGIN or e.relative(e.bound) > settings.tolerance]
        else:
            values = dict(zip(estimates, estimator_values(estimates), strict=True))
            bad = [
                e
                for e, value in values.items()
                if e.relative(value) > settings.tolerance or (settings.require_tau and e.tau > 1)
            ]
        return sorted(bad, key=lambda e: (e in doubtful, -float(f"{values[e]:.5g}"), e.root.mu))

    def _candidates(self, last: Iteration) -> list[tuple[float, bool]]:
        """Where to sample next, in order, and whether that is only a probe.

        A value without a reduced root has no estimate at all, so it comes first.
        """
        sampled = {snapshot.mu for snapshot in self.model.snapshots}
        gaps = sorted(
            {*last.training} - {estimate.root.mu for estimate in last.estimates},
            key=lambda mu: (-min((abs(mu - other) for other in sampled), default=inf), -mu),
        )
        doubtful = self.model.doubtful(last.estimates)
        worst = [
            estimate.root.mu
            for estimate in self._ranked(last.estimates)
            if estimate.root.mu in sampled or estimate not in doubtful
        ]
        candidates = dict.fromkeys([*gaps, *worst], False)
        if self.variant.deflated:
            skipped = {*sampled, *candidates, *last.probed}
            candidates |= dict.fromkeys(_dips(last, doubtful, skipped), True)
        return [(mu, probing) for mu, probing in candidates.items() if mu not in last.spent]


def _dips(iteration: Iteration, doubtful: set[Estimate], skipped: set[float]) -> list[float]:
    """The training values around the local minima of beta along each branch."""
    index = {mu: i for i, mu in enumerate(iteration.training)}
    branches: dict[int, dict[int, float]] = defaultdict(dict)
    for estimate in iteration.estimates:
        if estimate.root.mu in index and estimate not in doubtful:
            branches[estimate.branch][index[estimate.root.mu]] = estimate.beta
    values = (iteration.training[i] for beta in branches.values() for i in dips(beta))
    return [mu for mu in values if mu not in skipped]
