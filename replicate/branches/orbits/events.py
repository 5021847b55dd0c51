"""The special points between two orbits: where a multiplier crosses the unit circle."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from math import inf

import numpy as np

from replicate.arrays import EPSILON
from replicate.branches.continuation.approach import careful_step
from replicate.branches.orbits.cycles import TOLERANCE, Cycle, OrbitArc, OrbitLost
from replicate.branches.orbits.floquet import LEAST_ERROR
from replicate.branches.systems.scaled import ScaledSystem

CYCLE_FOLD = "cycle-fold"
PERIOD_DOUBLING = "period-doubling"
TORUS = "torus"

LEVEL = 10
"""Where mu's slope by arclength is below so many times the orbits' error, the mesh in time may
decide which way it moves. So it is in a canard."""
ON_CIRCLE = 1e-3
"""A located multiplier is this near to the circle. Else the search has ended on a jump."""
TURN_HALVINGS = 4
"""Of an arc on which mu turns although no multiplier seems to cross."""
FLIP_HALVINGS = 24
"""Of one on which a multiplier has passed -1 unseen. A large one can change its sign in no time."""
TINY = 1e-300
"""Stands for the modulus of a multiplier that is too small to have been computed."""


@dataclass
class Events:
    """What lies between two orbits, in order."""

    cycles: list[Cycle] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """Each completes the sentence "On this branch, …"."""


def events_on(arc: OrbitArc) -> Events:
    """The k-th largest modulus of a multiplier is continuous, so Brent's method can make it 1.

    The multiplier there tells the kind. Crossings in opposite directions cancel in the count, but
    show in the sign of mu's change or in the number of multipliers below -1. Two folds show
    in neither, but in the cubic through the ends.
    """
    events = Events()
    a = arc.at(0.0)
    b = arc.at(1.0)
    turns = [] if _is_level(arc.system.steady, a, b) else arc.cubic.turns()
    cuts = [sum(turns) / 2] if len(turns) == 2 else []
    try:
        for low, high in pairwise([0.0, *cuts, 1.0]):
            _search(arc, low, high, 0, events)
    except OrbitLost:
        events.doubts.append(f"a special point {_between(a, b)} could not be located")
    return events


def step_before_a_crossing(arc: OrbitArc) -> float:
    """The longest step after this arc, so that no multiplier crosses and returns within it.

    Each is followed by its logarithm, a growth rate times the period. The modulus itself stays near
    zero until the last moment. One that keeps close to the circle must not hide another.
    """
    a = arc.at(0.0)
    b = arc.at(1.0)
    if not (a.floquet and b.floquet) or b.unstable is None:
        return inf
    count = min(len(a.floquet.others), len(b.floquet.others))
    moduli = np.abs([a.floquet.others[:count], b.floquet.others[:count]])
    before, now = np.log(np.clip(moduli, EPSILON, 1 / EPSILON))
    return careful_step(arc.cubic.length, before, now)


def _is_eventful(steady: ScaledSystem, a: Cycle, b: Cycle) -> bool:
    is_known = a.unstable is not None and b.unstable is not None
    return _turns(steady, a, b) or (is_known and (a.unstable != b.unstable or _flips(a, b)))


def _search(arc: OrbitArc, low: float, high: float, depth: int, events: Events) -> None:
    steady = arc.system.steady
    a = arc.at(low)
    b = arc.at(high)
    is_unknown = a.unstable is None or b.unstable is None
    if is_unknown and depth:
        raise OrbitLost
    if not _is_eventful(steady, a, b):
        return
    if is_unknown:
        events.cycles.append(_marked(_turning_point(arc, low, high), CYCLE_FOLD))
        return
    crossed = _crossings(arc, low, high, *sorted((a.unstable or 0, b.unstable or 0)))
    kinds = [cycle.point.kind for cycle in crossed]
    is_turn_explained = CYCLE_FOLD in kinds or not _turns(steady, a, b)
    is_flip_explained = kinds.count(PERIOD_DOUBLING) % 2 == _flips(a, b)
    is_explained = is_turn_explained and is_flip_explained
    if not is_explained and depth < (TURN_HALVINGS if is_flip_explained else FLIP_HALVINGS):
        middle = (low + high) / 2
        _search(arc, low, middle, depth + 1, events)
        _search(arc, middle, high, depth + 1, events)
        return
    if not is_explained:
        events.doubts.append(f"a special point {_between(a, b)} could not be told")
    if not is_turn_explained:  # Without it, the orbits just before the turn would be missed.
        events.cycles.append(_turning_point(arc, low, high))
    may_turn = _turns(steady, a, b) or _is_level(steady, a, b)
    for cycle in crossed:
        if cycle.point.kind == CYCLE_FOLD and not may_turn:
            events.doubts.append(
                f"other orbits branch off at mu = {cycle.mu:.6g}, and are not followed"
            )
            cycle = replace(cycle, point=replace(cycle.point, kind=""))
        events.cycles.append(cycle)


def _crossings(arc: OrbitArc, low: float, high: float, fewest: int, most: int) -> list[Cycle]:
    """Where the count of multipliers outside the circle passes from `fewest` to `most`."""
    found: dict[float, Cycle] = {}
    rank = fewest
    while rank < most:
        t = arc.root_of(partial(_log_modulus, rank), low, high)
        value = _ranked(arc.at(t), rank)
        if abs(abs(value) - 1) > ON_CIRCLE:
            raise OrbitLost
        if abs(value.imag) > ON_CIRCLE:
            kind = TORUS
        else:
            kind = CYCLE_FOLD if value.real > 0 else PERIOD_DOUBLING
        crossing = sum(
            abs(abs(_ranked(arc.at(t), k)) - abs(value)) < LEAST_ERROR for k in range(rank, most)
        )
        found[t] = _marked(arc.at(t), kind, max(crossing, 2 if kind == TORUS else 1))
        rank += found[t].point.kernel
    return [found[t] for t in sorted(found)]


def _turning_point(arc: OrbitArc, low: float, high: float) -> Cycle:
    return arc.at(arc.root_of(lambda cycle: cycle.point.tangent[-1], low, high))


def _ranked(cycle: Cycle, rank: int) -> complex:
    """The multiplier that so many others exceed."""
    if cycle.floquet is None or not cycle.floquet.is_complete:
        raise OrbitLost
    others = cycle.floquet.others
    return (complex(others[rank]) if rank < len(others) else 0) or TINY


def _log_modulus(rank: int, cycle: Cycle) -> float:
    return float(np.log(abs(_ranked(cycle, rank))))


def _marked(cycle: Cycle, kind: str, crossing: int = 1) -> Cycle:
    return replace(cycle, point=replace(cycle.point, kind=kind, kernel=crossing))


def _flips(a: Cycle, b: Cycle) -> bool:
    """Whether an odd number of multipliers has passed -1."""
    return bool(a.floquet and b.floquet and (a.floquet.flips - b.floquet.flips) % 2)


def _turns(steady: ScaledSystem, a: Cycle, b: Cycle) -> bool:
    return a.point.tangent[-1] * b.point.tangent[-1] < 0 and not _is_level(steady, a, b)


def _is_level(steady: ScaledSystem, a: Cycle, b: Cycle) -> bool:
    """Whether the way in which mu moves may be an error's."""
    if a.is_beyond_reach or b.is_beyond_reach:
        return True
    slope = max(abs(a.point.tangent[-1]), abs(b.point.tangent[-1]))
    error = max(a.error, b.error, TOLERANCE)
    return bool(slope < LEVEL * error * steady.extent(a.mu))


def _between(a: Cycle, b: Cycle) -> str:
    return f"between mu = {min(a.mu, b.mu):.6g} and {max(a.mu, b.mu):.6g}"
