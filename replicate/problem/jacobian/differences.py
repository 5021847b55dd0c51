"""Finite differences that choose the step for each entry, whatever its units."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from replicate.arrays import EPSILON, Indices, Vector

RATIO = 4.0
"""Each step is this much shorter than the last. A power of two adds no round-off."""
ORDERS = 4
"""Richardson's table keeps this many columns, which reach order eight."""
RUNGS = 32
"""At most this many steps, which span the digits of a double and a few more."""
SETTLED = 1e-11
"""An error this small, relative to its row, grows again only through round-off."""
FINE = RATIO**-8
"""Long steps pass over a narrow feature, so their result must agree with that of this step."""
COARSE = 1e-7
"""How well, relative to its row. So short a step loses half the digits."""
CLEAR_JUMP = 1e-2
"""At that step, the two sides of a smooth function differ by far less than this share of a row."""
MIDDLE = RATIO**-3
"""At this step a difference of order four loses as little to round-off as to its length."""
LADDER = np.log(2) * RATIO ** np.arange(34, -35, -1)
"""The steps among which a unit is sought: 1e20 to 1e-20. Their digits make round-off irregular."""
USUAL = LADDER[LADDER < RATIO**5]
"""Most functions bend well below the longest of these."""
EVEN = 1e-3
"""Growth is even if its ratio is that of the steps, to this accuracy."""
RUN = 3
"""Round-off does not shrink steadily with the step for this many rungs in a row."""
SAFETY = 10
"""An estimate of an error may fall short by this factor."""
TWO_DIGITS = 100
"""A step is long enough if it loses no more than this factor of its precision to round-off."""
NODES = RATIO**-6 * np.array([1.0, -1.0, np.sqrt(7), -np.sqrt(5)])
"""Short steps, which lose five digits to round-off. No kink and no rounding suits their ratios."""
STRETCHES = (1.0, RATIO**2)
"""Of those steps. The second serves a noisy function, such as an adaptive integrator's result."""
CLOSE = 1e-8
"""Over those, two slopes agree if they do to this share of their row."""


def interpolated(value: Callable[[float], Vector]) -> Iterator[tuple[Vector, Vector]]:
    """The slopes at t = 0 of the polynomials of degree 2, 3 and 4 through some functions' values.

    Each takes one more of the `NODES`, in Newton's form. With it comes the size that the slope has
    within t = 1, by the parabola, since at a fold the slope itself is zero.
    """
    nodes = [0.0]
    divided = [value(0.0)]
    slope = np.zeros_like(divided[0])
    factor = 1.0
    for node in NODES.tolist():
        row = [value(node)]
        for earlier, old in zip(reversed(nodes), divided, strict=True):
            row.append((row[-1] - old) / (node - earlier))
        nodes.append(node)
        divided = row
        slope = slope + factor * divided[-1]
        factor *= -node
        if len(divided) == 3:
            size = np.abs(slope) + 2 * np.abs(divided[2])
        if len(divided) >= 3:
            yield slope, size


def fourth_order(ends: Callable[[float], tuple[Vector, Vector]]) -> Vector:
    """The slopes at t = 0 from four values. Those of smooth functions are `SETTLED` already."""
    long, short = (np.subtract(*ends(t)) / (2 * t) for t in (MIDDLE, MIDDLE / 2))
    return np.asarray((4 * short - long) / 3)


def on_own_side(
    ends: Callable[[float], tuple[Vector, Vector]],
    step: float,
    here: Vector,
    rows: Indices,
    slopes: Vector,
) -> Vector:
    """The slopes, with a one-sided difference wherever a kink is too near for a central one.

    The arguments are those of `extrapolated`, with a short `step` and the values at t = 0. Within
    that step of a kink, the slopes ahead and behind differ. The one that crosses the kink changes
    with the step, and the other does not. Right on a kink neither does, and the mean stays.
    """

    def one_sided(t: float) -> Vector:
        ahead, behind = ends(t)
        return np.array([ahead - here, here - behind]) / t

    long = one_sided(step)
    jump = long[0] - long[1]
    is_kink = np.abs(jump) > CLEAR_JUMP * np.bincount(rows, np.abs(long).max(axis=0))[rows]
    if not is_kink.any():
        return slopes
    short = one_sided(step / RATIO)
    changes = np.abs(short - long)
    is_kink &= SAFETY * changes.min(axis=0) < changes.max(axis=0)
    if not is_kink.any():
        return slopes
    return np.where(is_kink, np.choose(changes.argmin(axis=0), long), slopes)


def extrapolated(
    ends: Callable[[float], tuple[Vector, Vector]], rows: Indices, reach: Vector
) -> tuple[Vector, Vector]:
    """The slopes at t = 0 of some functions, and their errors, by Ridders's method from t = 1.

    `ends(t)` gives their values at t and at -t. Those with the same entry in `rows` belong to one
    equation, whose round-off they share: `reach` is the size of each one's unknown in units of t.
    Each slope stops on its own, so next to a kink it goes on until the step no longer crosses it.
    """
    best = np.full(len(rows), np.nan)
    error = np.full(len(rows), np.inf)
    done = np.zeros(len(rows), dtype=bool)
    table: list[Vector] = []
    noise = error
    fine, finer = (np.subtract(*ends(t)) / (2 * t) for t in (FINE, FINE / RATIO))
    for t in (RATIO ** -np.arange(RUNGS)).tolist():
        ahead, behind = ends(t)
        above = table
        table = [(ahead - behind) / (2 * t)]
        slope = table[0]
        change = np.full(len(rows), np.inf)
        for order, old in enumerate(above[:ORDERS], 1):
            gap = table[-1] - old
            table.append(table[-1] + gap / (RATIO ** (2 * order) - 1))
            gap = np.abs(gap)
            slope = np.where(gap < change, table[-1], slope)
            change = np.fmin(change, gap)
        size = np.where(np.isfinite(slope), np.abs(slope), 0.0)
        terms = np.bincount(rows, size * reach)[rows] + np.abs(ahead) + np.abs(behind)
        earlier = noise
        noise = 2 * EPSILON * terms / t
        row_size = np.bincount(rows, size)[rows]
        if t > FINE:
            allowed = SAFETY * (np.abs(fine - finer) + noise * t / FINE) + COARSE * row_size
            change[np.abs(slope - fine) > allowed] = np.inf
        doubt = change + noise
        better = ~done & (doubt < error)
        best = np.where(better, slope, best)
        error = np.where(better, doubt, error)
        settled = ~better & (error <= SETTLED * row_size)
        done |= settled | (np.isfinite(noise) & (change <= noise) & (noise >= earlier / 2))
        if done.all():
            break
    return best, error


def staircases(
    ends: Callable[[float], tuple[Vector, Vector]], rows: Indices, reach: Vector
) -> Indices:
    """Which of the same functions rise steadily over long steps, but not over the shortest.

    Rounding does that, and would make `extrapolated` miss a slope. A kink, or a table, changes the
    slope by no more than the slopes ahead and behind differ.
    """
    slope, error = extrapolated(ends, rows, reach)
    middle, _ = ends(0.0)
    sides = []
    for t in (RATIO**-3, RATIO**-4):
        ahead, behind = ends(t)
        sides += [(ahead - middle) / t, (middle - behind) / t]
    allowed = SAFETY * (np.ptp(sides, axis=0) + error) + COARSE * np.abs(slope)
    return np.flatnonzero(np.abs(slope - np.mean(sides, axis=0)) > allowed)


def units(slopes: Callable[[float], Vector], values: Vector) -> tuple[Vector, Vector]:
    """Two scales of some functions, from their `values` and one-sided `slopes(step)` at one point.

    The first is the step over which each bends: below it the slopes converge steadily, until
    round-off takes over. It is infinite if there is no such run. The second is the shortest step
    that loses no more than two digits to round-off, or zero.
    """
    if len(values) == 1:  # The shortest bend counts, so longer steps would change nothing.
        bend, floor = _units_on(USUAL, slopes, values)
        if bend[0] < USUAL[2]:
            return bend, floor
    return _units_on(LADDER, slopes, values)


def _units_on(
    ladder: Vector, slopes: Callable[[float], Vector], values: Vector
) -> tuple[Vector, Vector]:
    last = slopes(ladder[0])
    bend = np.full(len(last), np.inf)
    felt = np.zeros(len(last))
    clean = np.zeros(len(last))
    before = np.full(len(last), np.nan)
    run = np.zeros(len(last), dtype=int)
    rise = run
    for step in ladder[1:].tolist():
        slope = slopes(step)
        change = np.abs(slope - last) / (np.abs(slope) + np.abs(last))
        run = np.where((change > 4 * EPSILON) & (change < before / 2), run + 1, 0)
        rise = np.where(np.abs(change / before / RATIO - 1) < EVEN, rise + 1, 0)
        bend[run == RUN] = step * RATIO**RUN
        felt[TWO_DIGITS * step * np.abs(slope) > np.abs(values)] = step
        turns_noisy = (before <= TWO_DIGITS * EPSILON) & (change > TWO_DIGITS * EPSILON)
        clean[(clean == 0) & turns_noisy] = step * RATIO
        clean[rise >= 2 * RUN] = step  # A kink blurs longer steps as round-off does, but evenly.
        last = slope
        before = change
    return bend, np.maximum(felt, clean)
