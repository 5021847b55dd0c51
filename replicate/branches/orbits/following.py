"""Following a branch of orbits with the tracer, and telling where it ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile

import numpy as np

from replicate.arrays import Matrix, Vector
from replicate.branches.admissible import admits_roughly, excludes_some
from replicate.branches.continuation.arclength import WithFactors
from replicate.branches.continuation.stepping import Stepper
from replicate.branches.continuation.tracer import Tracer
from replicate.branches.orbits.cycles import (
    TOLERANCE,
    Cycle,
    OrbitArc,
    OrbitLost,
    derivative,
    on_fitted_mesh,
)
from replicate.branches.orbits.derivative import OrbitDerivative
from replicate.branches.orbits.equations import OrbitScales, OrbitSystem
from replicate.branches.orbits.events import events_on, step_before_a_crossing
from replicate.branches.orbits.onset import Onset, shrinks_to, way_to_no_amplitude
from replicate.branches.systems.scaled import Metric, ScaledSystem

LONGEST_STEP = 0.15
"""In the arclength of `OrbitSystem`."""
SHORTEST_STEP = 1e-6
SHORTEST_IN_DOUBT = 1e-2
"""Where the multipliers are beyond reach, shorter steps would only follow round-off."""
SHARPEST_TURN = 0.05
"""One minus the cosine of the largest angle between a step and a tangent: about 18 degrees."""
MOST_ORBITS = 2000
"""Of one branch."""
VANISHED = 1e-4
"""An amplitude below this share of the branch's scale is none."""
UNBOUNDED = 1e4
"""One above so many times the steady states' scale has no bound."""
LINGERING = 1e-2
"""An orbit lingers if it somewhere moves at this share of its mean speed."""
LONGER = 1.2
SLOWER = 1.5
"""Beside a saddle-node the least speed falls as the square of the period, and beside a saddle
faster. This power tells both from a canard, whose slow parts only get longer."""
SETTLED = 1e-6
"""The period has no bound if it has become `LONGER` in that way while mu moved by this share."""
NEARLY_SETTLED = 1e-4
"""The same share where no further step succeeds, or the multipliers are beyond reach."""


class OrbitTracer(Tracer[OrbitSystem, OrbitDerivative]):
    def factorise(
        self, system: OrbitSystem, heading: Vector, u: Vector, mu: float
    ) -> OrbitDerivative:
        return derivative(system, heading, u, mu)


@dataclass
class Leg:
    """Some further orbits of a branch, and how it goes on."""

    scales: OrbitScales | None = None
    """None if the branch could not be started."""
    step: float = LONGEST_STEP
    """The length of the next."""
    recent: list[tuple[float, float, float]] = field(default_factory=list)
    """The mu, the period and the least speed of the orbits since mu last moved by much."""
    cycles: list[Cycle] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """Each completes the sentence "On this branch, …", as `remark` does."""
    has_ended: bool = False
    remark: str = ""
    """On an end that is neither the edge of the interval nor a Hopf point."""
    onset: int | None = None
    """The number of the Hopf point at which it ends."""


@dataclass(frozen=True, eq=False)
class OrbitBranch:
    """What is known of a branch before a leg."""

    previous: Cycle
    last: Cycle
    count: int
    """Of its orbits."""
    leg: Leg
    """The one before."""


def follow_orbits(
    steady: ScaledSystem, branch: OrbitBranch, onsets: Sequence[Onset], count: int
) -> Leg:
    """Take so many steps, or those that are left. Any of `onsets` may end the branch."""
    follower = _Follower(steady, branch, onsets)
    leg = follower.leg
    with np.errstate(all="ignore"):
        while len(leg.cycles) < count and not leg.has_ended:
            try:
                follower.advance()
            except (OrbitLost, np.linalg.LinAlgError):
                follower.retreat()
    leg.step = follower.tracer.stepper.length
    return leg


class _Follower:
    """Between two steps of the tracer it fits the mesh, and looks for events and ends."""

    def __init__(self, steady: ScaledSystem, branch: OrbitBranch, onsets: Sequence[Onset]) -> None:
        before = branch.leg
        assert before.scales
        self.steady = steady
        self.scales = before.scales
        self.onsets = onsets
        self.earlier = branch.count
        self.last = branch.last
        self.leg = Leg(self.scales, recent=before.recent)
        self.has_met_border = False
        arc = OrbitArc(steady, self.scales, branch.previous, branch.last)
        stepper = Stepper(before.step, SHARPEST_TURN)
        stepper.bend = arc.system.carried(arc.cubic.bend, branch.last.mesh)
        self.tracer = OrbitTracer(last=branch.last.point, linear=None, stepper=stepper)

    def advance(self) -> None:
        tracer = self.tracer
        system = self.last.system(self.steady, self.scales)
        shortest = SHORTEST_IN_DOUBT if self.last.is_beyond_reach else SHORTEST_STEP
        if tracer.is_done(system) or not system.covers(self.last.mu):
            self.leg.has_ended = True
        elif tracer.stepper.length < shortest:
            self._give_up(system)
        else:
            tracer.stepper.length = min(tracer.stepper.length, self._longest_step(system))
            tracer.advance(system)
            if tracer.last is not self.last.point:
                self._arrive(system)

    def retreat(self) -> None:
        """Undo a step whose orbit was lost on its new mesh, or is not admissible."""
        self.tracer.last = self.last.point
        self.tracer.linear = None
        self.tracer.stepper = Stepper(self.tracer.stepper.length / 4, SHARPEST_TURN)

    def _longest_step(self, system: OrbitSystem) -> float:
        """The amplitude may double or halve. At zero the equations are singular."""
        point = self.last.point
        way = way_to_no_amplitude(system, point) * Metric(system, point.z).norm(point.tangent)
        return min(LONGEST_STEP, way / 2 if way > 0 else -way)

    def _arrive(self, system: OrbitSystem) -> None:
        tracer = self.tracer
        factors = [WithFactors(tracer.last, tracer.linearise(system))]
        tracer.linear = None
        found = on_fitted_mesh(factors, holds_mu=tracer.last.mu in system.interval)
        new = Cycle.of(found)
        if not self._is_admissible(new):
            self.has_met_border = True
            raise OrbitLost
        tracer.last = new.point
        tracer.linear = found.linear
        tracer.stepper.bend = system.carried(np.asarray(tracer.stepper.bend), new.mesh)
        arc = OrbitArc(self.steady, self.scales, self.last, new)
        tracer.stepper.length = min(tracer.stepper.length, step_before_a_crossing(arc))
        events = events_on(arc)
        self.leg.cycles += [*events.cycles, new]
        self.leg.doubts += events.doubts
        self.last = new
        system = new.system(self.steady, self.scales)
        recent = self._since_mu_moved(NEARLY_SETTLED)
        self.leg.recent = [*recent, (new.mu, new.period, float(self._speeds(system).min()))]
        self._look_for_the_end(system)

    def _look_for_the_end(self, system: OrbitSystem) -> None:
        last = self.last
        if self.tracer.is_done(system):
            self.leg.has_ended = True
            return
        for number, onset in enumerate(self.onsets):
            hopf = shrinks_to(system, last.point, onset)
            if hopf:
                self.leg.cycles.append(hopf)
                self.leg.onset = number
                self.leg.has_ended = True
                return
        amplitude = system.amplitude(last.point.root.u)
        settled = NEARLY_SETTLED if last.is_beyond_reach else SETTLED
        if amplitude < VANISHED * self.scales.swing:
            self._end(
                f"the orbits shrink to a steady state at mu = {last.mu:.6g}, where the diagram "
                "has no Hopf point to follow"
            )
        elif amplitude > UNBOUNDED * max(self.steady.scale, self.scales.swing):
            self._end(f"the amplitude grows without bound near mu = {last.mu:.6g}")
        elif self._has_unbounded_period(system, settled):
            self._end_of_period()
        elif self.earlier + len(self.leg.cycles) >= MOST_ORBITS:
            self._cut_short(f"the limit of {MOST_ORBITS} orbits is reached at mu = {last.mu:.6g}")

    def _give_up(self, system: OrbitSystem) -> None:
        if self.has_met_border:
            self._end(f"the orbits leave what is admissible near mu = {self.last.mu:.6g}")
        elif self._has_unbounded_period(system, NEARLY_SETTLED):
            self._end_of_period()
        else:
            self._cut_short(f"no step succeeds beyond mu = {self.last.mu:.6g}")

    def _has_unbounded_period(self, system: OrbitSystem, settled: float) -> bool:
        speeds = self._speeds(system)
        if speeds.min() > LINGERING * np.sum(self.last.mesh.weights * speeds):
            return False
        for _, period, least in self._since_mu_moved(settled):
            longer = self.last.period / period
            if longer > LONGER and least > longer**SLOWER * speeds.min():
                return True
        return False

    def _speeds(self, system: OrbitSystem) -> Matrix:
        return system.norms(self.last.mesh.slopes(self.last.states)) / self.last.period

    def _since_mu_moved(self, share: float) -> list[tuple[float, float, float]]:
        near = share * self.steady.extent(self.last.mu)
        latest = takewhile(
            lambda old: abs(old[0] - self.last.mu) <= near, reversed(self.leg.recent)
        )
        return list(latest)[::-1]

    def _is_admissible(self, cycle: Cycle) -> bool:
        problem = self.steady.problem
        states = cycle.states.reshape(-1, problem.size) if excludes_some(problem) else ()
        return all(
            admits_roughly(problem, u, cycle.mu, max(cycle.error, TOLERANCE)) for u in states
        )

    def _end_of_period(self) -> None:
        self._end(
            f"the period grows without bound near mu = {self.last.mu:.6g}, as it does beside a "
            f"homoclinic orbit. The last one is {self.last.period:.4g}"
        )

    def _cut_short(self, reason: str) -> None:
        self.leg.doubts.append(f"{reason}, so further orbits may be missing")
        self.leg.has_ended = True

    def _end(self, remark: str) -> None:
        self.leg.remark = remark
        self.leg.has_ended = True
