"""The default settings of each reduction method: those of the paper's sections 6.2 and 6.3."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from replicate.branches.newton.method import UNIT_FREE
from replicate.errors import InputError
from replicate.problem.validation import checked_count, is_positive
from replicate.rom.greedy.printed.refinement import Adaptivity
from replicate.rounding import round_mu
from replicate.runs.plans.guided import GuidedGreedy
from replicate.runs.plans.printed_reduction import Greedy, Pod, Reduction
from replicate.runs.plans.search import Search

METHODS = ("certified", "deflated", "adaptive", "vanilla", "pod")
"""From the most trustworthy to the least."""

EVERY_BRANCH = METHODS[:2]
"""The methods that train on more than one branch."""


FUNCTIONS_PER_BRANCH, LARGEST_DEFAULT = 6, 80
"""N_max grows with the number of branches, up to where a cubic tensor takes a gigabyte."""


@dataclass(frozen=True, kw_only=True)
class Sizes:
    """The sizes of parameter sets and bases."""

    training: int = 51
    test: int = 151
    pod_size: int = 25
    max_size: int = 35
    certified_size: int = 60


def default_reduction(method: str, interval: tuple[float, float], sizes: Sizes) -> Reduction:
    """The paper's refinement tolerance of 0.01 is a 150th of its range."""
    require_method(method)
    greedy = partial(Greedy, method=method, interval=interval, tolerance=1e-3, size=sizes.max_size)

    def down_to(parts: int) -> Adaptivity:
        return Adaptivity(4, round_mu((interval[1] - interval[0]) / parts))

    match method:
        case "pod":
            return Pod(interval=interval, points=sizes.training, size=sizes.pod_size)
        case "vanilla":
            return greedy(points=sizes.training, tolerance=1e-5)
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
        changes["size"] = checked_count("size", size, 1)
    if training is not None:
        changes["points"] = checked_count("training", training, 2)
    if tolerance is not None:
        if method == "pod" or not is_positive(tolerance):
            raise InputError("A tolerance must be positive, and is for the greedy methods.")
        changes["tolerance"] = tolerance
    return changes


def user_reduction(method: str, search: Search, branches: int) -> Reduction:
    """The same, free of units, and on the search's branches. Many of those need more functions."""
    plan = replace(default_reduction(method, search.interval, Sizes()), newton=UNIT_FREE)
    if not isinstance(plan, Greedy):
        return plan
    guided = GuidedGreedy(**vars(plan), search=search)
    more = min(FUNCTIONS_PER_BRANCH * branches, LARGEST_DEFAULT) * guided.has_every_branch
    return replace(guided, size=max(plan.size, more))
