"""Which plan `reduce` runs for each method, and its default settings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from replicate.branches.newton.method import UNIT_FREE
from replicate.errors import InputError
from replicate.limits import MOST_FUNCTIONS, MOST_PARAMETERS, MOST_TRAINING_VALUES, checked_count
from replicate.problem.ranges import Interval
from replicate.problem.validation import is_positive
from replicate.rom.greedy.printed.refinement import Adaptivity
from replicate.rounding import round_mu
from replicate.runs.plans.printed_reduction import Greedy, Pod, Reduction, SearchedGreedy
from replicate.runs.plans.reduce import Reduce
from replicate.runs.plans.search import Search
from replicate.store.lineage import EVERY_BRANCH, METHODS

ON_A_LINE: dict[str, Any] = {"points": 51, "size": 80, "tolerance": 1e-5}
"""In one parameter two more digits cost few modes. A cubic tensor of this size takes 650 MB."""
ON_A_BOX: dict[str, Any] = {"points": 13, "size": 120, "tolerance": 5e-4}
"""Half the paper's tolerance of 1e-3, so that this holds between the lines too."""
PAPER_TOLERANCE = 1e-3
"""Of the paper's deflated and adaptive greedy algorithms."""
VANILLA_TOLERANCE = 1e-5
"""Of its vanilla greedy algorithm."""


@dataclass(frozen=True, kw_only=True)
class Sizes:
    """The sizes of parameter sets and bases in the paper's sections 6.2 and 6.3."""

    training: int = 51
    test: int = 151
    pod_size: int = 25
    max_size: int = 35
    certified_size: int = 60


def default_reduction(method: str, interval: tuple[float, float], sizes: Sizes) -> Reduction:
    """The paper's refinement tolerance of 0.01 is a 150th of its range."""
    require_method(method)
    greedy = partial(
        Greedy, method=method, interval=interval, tolerance=PAPER_TOLERANCE, size=sizes.max_size
    )

    def down_to(parts: int) -> Adaptivity:
        return Adaptivity(4, round_mu((interval[1] - interval[0]) / parts))

    match method:
        case "pod":
            return Pod(interval=interval, points=sizes.training, size=sizes.pod_size)
        case "vanilla":
            return greedy(points=sizes.training, tolerance=VANILLA_TOLERANCE)
        case "deflated":
            return greedy(points=sizes.training)
        case "adaptive":
            return greedy(points=4, adaptivity=down_to(150))
    return greedy(points=4, adaptivity=down_to(300), size=sizes.certified_size)


def require_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f"There is no method {method!r}. Choose {', '.join(reversed(METHODS))}.")


def chosen_settings(
    method: str, size: int | None, tolerance: float | None, training: int | None
) -> dict[str, Any]:
    """The fields of a plan that a user has set, checked."""
    require_method(method)
    changes: dict[str, Any] = {}
    if size is not None:
        changes["size"] = checked_count("size", size, 1, MOST_FUNCTIONS)
    if training is not None:
        changes["points"] = checked_count("training", training, 2, MOST_TRAINING_VALUES)
    if tolerance is not None:
        if method == "pod" or not is_positive(tolerance):
            raise InputError("A tolerance must be positive, and is for the greedy methods.")
        changes["tolerance"] = tolerance
    return changes


def user_reduction(
    method: str, interval: Interval, others: Mapping[str, Interval], effort: float
) -> Reduce | Reduction:
    """The plan for a user's problem. `others` has the further parameters to train on."""
    if len(others) >= MOST_PARAMETERS:
        raise InputError(
            f"A model is trained on at most {MOST_PARAMETERS} parameters, not {len(others) + 1}. "
            "Make some of them constants of the problem, or set all but the first."
        )
    if method in EVERY_BRANCH:
        defaults = ON_A_BOX if others else ON_A_LINE
        return Reduce(method=method, interval=interval, others=others, effort=effort, **defaults)
    if others:
        raise InputError(
            f"The method `{method}` follows one branch in one parameter. Set every parameter but "
            "the first, or use `deflated` or `certified`."
        )
    plan = replace(default_reduction(method, interval, Sizes()), newton=UNIT_FREE)
    if isinstance(plan, Greedy):
        return SearchedGreedy(**vars(plan), search=Search(interval=interval, effort=effort))
    return plan
