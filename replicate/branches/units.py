"""Measuring the size of a problem's solutions, where the problem does not state it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from math import inf
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import EPSILON, Vector
from replicate.branches.newton.damped import damped_newton
from replicate.branches.newton.rescue import first_root, in_rescue_order
from replicate.branches.systems.full import FullSystem
from replicate.branches.systems.interface import Solve
from replicate.branches.systems.kinks import has_kink
from replicate.branches.systems.linearisation import TRIAL_STEP, Linearisation, noise
from replicate.branches.systems.scaled import ScaledSystem, Units
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import per_problem
from replicate.problem.parameters import named_point, sliced
from replicate.problem.ranges import Interval, ranges, whole
from replicate.problem.validation import is_built_in

Mask = NDArray[np.bool_]

NONLINEAR = 0.25
"""G is nonlinear over a step if its tangent misses by this share of the step."""

FEW = 16
"""With no more unknowns, each may have a unit of its own. Otherwise each block may."""

QUICKLY_MEASURED = 200
"""With no more unknowns, measuring the units costs little beside a search."""
MUCH_SOONER = 3.0
"""A unit that is right to within this factor is as good as any."""
DISPARITY = 100.0
"""Parts of u whose sizes differ by less are taken to share a unit."""
ZERO = 1e-8
"""A root below this share of the nonlinear length is zero, and says nothing of the unit."""
LARGEST_UNIT = 30
"""A unit is at most so many times the size of the roots, however linear G is around them."""
DECADES = 30
"""The nonlinear length is sought within so many powers of ten of a root's size."""
STRIDES = (1e4, 10.0, 2.0, 1.2)
"""A step over which G is linear grows by each of these factors in turn, while G stays so."""
CLEARLY = 1e3
"""A part of a root is real if it is over so many times its error, and under so many times the
Newton step that a trial change of it causes."""

SHARES = (0.382, 0.944, 0.090, 0.708, 0.236, 1.0, 0.0)
"""Where in the interval a first root is sought: not at round values, which are often singular."""
ROOTS = 3
"""Units are measured at so many roots, since one may be zero, or lie beside a fold."""
MORE_FAILURES = 2
"""After the first of them, Newton's method may fail so often: once on either side."""


_units: WeakKeyDictionary[Problem, Units] = per_problem()
_local_units: WeakKeyDictionary[Problem, dict[object, Units]] = per_problem()
_scales: WeakKeyDictionary[Problem, float] = per_problem()


def units_of(problem: Problem) -> Units:
    """The problem's units, which are measured once. Its slices share them."""
    problem = whole(problem)
    if problem not in _units:
        _units[problem] = measure_units(problem)
    return _units[problem]


def solution_scale(problem: Problem) -> float:
    """The norm of a typical solution."""
    problem = whole(problem)
    if problem not in _scales:
        units = units_of(problem)
        _scales[problem] = units.scale / float(np.max(units.weights))
    return _scales[problem]


def remember_scale(problem: Problem, scale: float) -> None:
    """Take `solution_scale` from a stored model, since measuring it takes full-order solves."""
    _scales[whole(problem)] = scale


def full_system(problem: Problem) -> FullSystem:
    """A new system in the problem's own norm."""
    return FullSystem(problem, solution_scale(problem))


def scaled_system(problem: Problem, interval: Interval | None = None) -> ScaledSystem:
    """A new system in the problem's units, by default over its whole range.

    On another slice, or another range, solutions may have quite another size. A small problem is
    therefore measured again there.
    """
    low, high = sorted(interval or problem.parameter_range)
    own = whole(problem)
    is_elsewhere = len(ranges(own)) > 1 or [low, high] != sorted(problem.parameter_range)
    if problem.size > QUICKLY_MEASURED or not is_elsewhere:
        return ScaledSystem(problem, (low, high), units_of(problem))
    measured = _local_units.setdefault(own, {})
    place = low, high, *named_point(problem, low).items(), getattr(problem, "along", "")
    if place not in measured:
        measured[place] = _measured(problem, (low, high)) or units_of(problem)
    return ScaledSystem(problem, (low, high), measured[place])


def measure_units(problem: Problem) -> Units:
    """The units on the problem's own range, with further parameters at their defaults."""
    problem = sliced(problem)
    low, high = sorted(problem.parameter_range)
    units = _measured(problem, (low, high))
    if units:
        return units
    guess = np.asarray(problem.guess(high), dtype=float)
    return Units(norm_in(problem.product, guess) or problem.scale)


def _measured(problem: Problem, interval: Interval) -> Units | None:
    """The stated `scale`, or else the distance from a root over which G becomes nonlinear.

    None if no root was found to measure at.
    """
    default = cast(cached_property[float], Problem.scale).func
    if is_built_in(whole(problem)) or problem.scale != default(problem):
        return Units(problem.scale)
    system = ScaledSystem(problem, interval, Units(0.0))
    with np.errstate(all="ignore"):
        linears = _some_roots(system)
        if not linears:
            return None
        soft = [linear.smooth(noise(problem.size), 2) for linear in linears]
        weights = _weights(linears, soft)
        if weights is not None:
            return Units(1.0, linears[0].u, weights)
        directions = list(map(_most_nonlinear, linears, soft))
        return Units(_size(linears, directions, system.norm) or problem.scale, linears[0].u)


def _most_nonlinear(linear: Linearisation, soft: Vector) -> Vector:
    """The softest mode, unless G is nonlinear much sooner in another direction.

    That mode may belong to unknowns that enter linearly. The response to the nonlinear terms then
    points to those that do not.
    """
    system = linear.system
    best = soft
    shortest = _nonlinear_length(linear, soft, system.norm) or inf
    direction = soft if shortest < inf else noise(len(soft))
    length = shortest if shortest < inf else _nonlinear_length(linear, direction, system.norm)
    if length:
        response = _nonlinear_response(linear)(length / system.norm(direction) * direction)
        axes = list(np.eye(len(soft))) if len(soft) <= FEW else []
        for candidate in (response, *axes):
            if not system.norm(candidate):
                continue
            sooner = _nonlinear_length(linear, candidate, system.norm)
            if 0 < sooner < shortest / MUCH_SOONER:
                best = candidate
                shortest = sooner
    return best


def _nonlinear_response(linear: Linearisation) -> Callable[[Vector], Vector]:
    """From a step to the Newton correction for what the tangent misses of G over it."""
    system = linear.system
    u = linear.u
    mu = linear.mu
    base = system.residual(u, mu)
    return lambda step: linear.solve(system.residual(u + step, mu) - base - linear.jacobian @ step)


def _some_roots(system: ScaledSystem) -> list[Linearisation]:
    """A few roots from the guess, or else the first that any means will find."""
    values = [system.axis.value(share) for share in SHARES]
    found = _roots_from_guess(system, values)
    if found:
        return found
    for mu in in_rescue_order(system, values):
        linear = _linearised(system, first_root(system, mu))
        if linear:
            return [linear]
    return []


def _roots_from_guess(system: ScaledSystem, values: Sequence[float]) -> list[Linearisation]:
    """Those that Newton's method finds at the first of these values.

    A failure costs more than a root. So once there is a root, no value beyond a failure is tried,
    and a few more failures end the sampling.
    """
    found: list[Linearisation] = []
    failed: list[float] = []
    patience = MORE_FAILURES
    for mu in values:
        if found:
            low, high = sorted((mu, found[0].mu))
            if any(low < failure < high for failure in failed):
                continue
        linear = _linearised(system, damped_newton(system, mu, system.guess(mu)))
        if linear:
            found.append(linear)
        else:
            failed.append(mu)
            if found:
                patience -= 1
        if len(found) == ROOTS or not patience:
            break
    return found


def _linearised(system: ScaledSystem, root: Solve) -> Linearisation | None:
    with suppress(np.linalg.LinAlgError):
        if root.converged:
            return Linearisation(system, root.u, root.mu)
    return None


def _size(
    linears: Sequence[Linearisation], directions: Sequence[Vector], norm: Callable[[Vector], float]
) -> float:
    """The nonlinear length, unless the roots are much smaller yet not zero. Zero if unknown."""
    size = max(norm(linear.u) for linear in linears)
    lengths = list(map(partial(_nonlinear_length, norm=norm), linears, directions))
    length = max(lengths)
    if not length:
        return size
    # The distance to the nearest of many kinks shrinks with the mesh, and is no unit.
    spread = max(norm(linear.u - linears[0].u) for linear in linears)
    longest = lengths.index(length)
    step = length / norm(directions[longest]) * directions[longest]
    if length < spread and _ends_at_kink(linears[longest], step):
        return spread
    return length if size < ZERO * length else min(length, LARGEST_UNIT * size)


def _ends_at_kink(linear: Linearisation, step: Vector) -> bool:
    """Whether it is a kink that keeps G from being linear over a longer step than this."""
    here = np.append(linear.u, linear.mu)
    longer = np.append(STRIDES[-1] * step, 0.0)
    return any(has_kink(linear.system, here, end) for end in (here + longer, here - longer))


def _nonlinear_length(
    linear: Linearisation, direction: Vector, norm: Callable[[Vector], float]
) -> float:
    """Zero where G is linear in this direction, at every size that floats can hold."""
    direction = direction / norm(direction)
    response = _nonlinear_response(linear)

    def is_linear(length: float) -> bool:
        steps = (length * direction, -length * direction)
        return all(norm(response(step)) < NONLINEAR * length for step in steps)

    start = norm(linear.u) or norm(np.ones_like(linear.u))
    lengths = (start * 10.0**power for power in sorted(range(-DECADES, DECADES + 1), key=abs))
    length = next(filter(is_linear, lengths), 0.0)
    for factor in STRIDES:
        while length and is_linear(factor * length):
            length *= factor
            if length > 10.0**DECADES * start:
                return 0.0
    return length


def _weights(linears: Sequence[Linearisation], soft: Sequence[Vector]) -> Vector | None:
    """One over the size of each part of u, if these differ widely and `product` ignores that."""
    system = linears[0].system
    problem = system.problem
    identity = np.eye(min(system.problem.size, FEW), dtype=bool)
    if (problem.product.diagonal() != 1).any():
        return None
    parts: list[Mask] = list(identity)
    if problem.size > FEW:
        indices = np.arange(problem.size)
        parts = [np.isin(indices, indices[block]) for block in problem.blocks.values()]
    if len(parts) == 1:
        return None
    sizes = np.zeros(problem.size)
    for part in parts:
        directions = [part * (v if problem.size > FEW else 1.0) for v in soft]
        norm = partial(_norm_of, part)
        sizes[part] = _size(linears, directions, norm)
        # Round-off in the other parts can pass for a far nonlinearity in this one.
        real = [norm(linear.u) for linear in linears if not _is_noise(linear, part)]
        if real:
            sizes[part] = np.minimum(sizes[part], LARGEST_UNIT * max(real))
        elif sizes[part].max() <= max(norm(linear.u) for linear in linears):
            sizes[part] = 0.0  # It enters linearly, and its size was that of its noise.
    known = sizes > 0
    if not known.any() or sizes.max() < DISPARITY * sizes[known].min():
        return None
    # A part that is zero and enters linearly is as large as the others drive it to be.
    linear = linears[0]
    driven = np.abs(linear.solve(abs(linear.jacobian) @ sizes * noise(problem.size)))
    for part in (part for part in parts if not sizes[part].any()):
        sizes[part] = _norm_of(part, driven) or sizes[known].max()
    return 1 / sizes


def _is_noise(linear: Linearisation, part: Mask) -> bool:
    """Whether a part of a root is zero but for errors: Newton's, round-off's, or unfelt by G."""
    system = linear.system
    u = linear.u
    mu = linear.mu
    residual = system.residual(u, mu)
    round_off = EPSILON * (abs(linear.jacobian) @ np.abs(u))
    error = _norm_of(part, linear.solve(residual))
    error += _norm_of(part, linear.solve(round_off * noise(len(u))))
    felt = _norm_of(part, linear.solve(system.residual(u * (1 + TRIAL_STEP * part), mu) - residual))
    return not (CLEARLY * error < _norm_of(part, u) < CLEARLY * felt)


def _norm_of(part: Mask, v: Vector) -> float:
    return float(np.linalg.norm(v[part]))
