"""Every solution at one value of mu."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from replicate.branches.continuation.arclength import linearised
from replicate.branches.continuation.curves import Branch, connected, cut
from replicate.branches.search.distant import MOST_STEPS, deflate, patience, starting_guess
from replicate.branches.systems.interface import NEAR_SINGULAR, POLISHED, Solve
from replicate.branches.systems.scaled import ScaledSystem

LOCAL_SHARE = 0.25
"""Of the search's patience, this much is spent again at a value that is asked for."""


@dataclass(frozen=True)
class Cut:
    roots: dict[int, Solve]
    """By the number of the branch. Those on no traced branch are numbered after all that are."""
    warnings: list[str]


def solutions_at(
    system: ScaledSystem, branches: Sequence[Branch | None], mu: float, effort: float
) -> Cut:
    """Cut the branches at mu, and with some `effort`, deflate there for roots on none of them."""
    with np.errstate(all="ignore"):
        cuts = {k: root for k, b in enumerate(branches) if b and (root := cut(system, b, mu))}
        kept = system.distinct(cuts.values(), POLISHED)  # Where branches meet, the first keeps it.
        roots = {k: root for k, root in cuts.items() if root in kept}
        warnings = [
            f"A branch passes mu = {mu:g}, but Newton's method fails on it ({root.failure})."
            for root in cuts.values()
            if not root.converged
        ]
        families = [k for k in roots if all(point.on_continuum for point in branches[k] or ())]
        for i, k in enumerate(families):
            if any(j in roots and connected(system, roots[j], roots[k]) for j in families[:i]):
                del roots[k]
        further = _further_roots(system, list(roots.values()), mu, effort)
        if not (roots or further or np.isfinite(system.residual(system.guess(mu), mu)).all()):
            warnings.append(f"At the problem's guess, {system.not_finite(mu)}.")
    if further:
        warnings.append(
            f"{len(further)} of the solutions at mu = {mu:g} lie on no traced branch, so diagrams "
            "and reduced models lack them. Raise the effort, or narrow the range."
        )
    return Cut(roots | dict(enumerate(further, len(branches))), warnings)


def _further_roots(
    system: ScaledSystem, known: list[Solve], mu: float, effort: float
) -> list[Solve]:
    roots = list(known)
    dice = np.random.default_rng(1)
    start = system.work
    budget = effort * LOCAL_SHARE * patience(system)
    steps = min(MOST_STEPS, ceil(budget))
    while system.work - start < budget and len(roots) < len(known) + 100:
        states = [root.u for root in roots]
        root = deflate(system, mu, starting_guess(system, mu, states, dice), states, steps)
        new = linearised(system, root, np.ones(len(root.u) + 1))
        if not new:
            continue
        if any(system.same_root(u, root.u, NEAR_SINGULAR) for u in states):
            continue
        if not (new.point.kernel and any(connected(system, root, other) for other in roots)):
            roots.append(root)
    return roots[len(known) :]
