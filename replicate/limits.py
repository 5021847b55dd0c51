"""The most that one request may ask for, from Python and from the command line alike.

Each is far beyond any sensible use. It turns a slip of the keyboard into a quick refusal, where
that would otherwise exhaust the memory or never end.
"""

from __future__ import annotations

from collections.abc import Iterable
from math import prod
from numbers import Integral, Real

from replicate.errors import InputError

MOST_POINTS = 1_000_000
"""The combinations of parameter values in one prediction. A root takes about a kilobyte."""
MOST_SCATTERED_POINTS = 20_000_000
"""The points of one question to a `Model`, whose answer takes some tens of bytes for each root."""
MOST_ENTRIES = 2**30
"""The nodal values that it gives at once, for one root at each point. They take 8 GB."""
MOST_EFFORT = 10_000
"""A search of ten seconds then takes a day."""
MOST_TRAINING_VALUES = 10_000
"""Each iteration of a greedy algorithm estimates every root at every one of them."""
MOST_FUNCTIONS = 10_000
"""Of a basis. Its dense Jacobian then takes 800 MB."""
MOST_PARAMETERS = 20
"""That one model is trained on. Its random points say little of a larger box."""
MOST_MODES = 200
"""Of one steady state. Each takes a factorisation."""
MOST_WORKERS = 256
"""Local processes, each with its own copy of the problem."""


def checked_count(name: str, count: object, least: int, most: int) -> int:
    """A whole number from `least` to `most`."""
    if not isinstance(count, Integral) or not least <= int(count) <= most:
        raise InputError(
            f"`{name}` must be a whole number of at least {least} and at most {most:,}, "
            f"not {count!r}."
        )
    return int(count)


def checked_effort(effort: object) -> float:
    """The factor on the length of a search."""
    if not isinstance(effort, Real) or effort < 0 or not effort <= MOST_EFFORT:
        raise InputError(
            f"The effort must be 0 or a positive number such as 4, up to {MOST_EFFORT:,}, "
            f"not {effort!r}."
        )
    return float(effort)


def require_few_points(counts: Iterable[int]) -> None:
    """Refuse a grid with these numbers of values along its parameters, if it is too large."""
    if prod(counts) > MOST_POINTS:
        raise InputError(
            f"One request takes at most {MOST_POINTS:,} points, counting every combination of "
            "the parameters' values. Ask for fewer, or in several parts."
        )
