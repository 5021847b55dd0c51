"""Every solution at one value of mu."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from replicate.branches.admissible import admits
from replicate.branches.continuation.arclength import linearised
from replicate.branches.continuation.continua import on_one_continuum
from replicate.branches.continuation.curves import Branch, cut
from replicate.branches.search.copies import period_to
from replicate.branches.search.distant import MOST_STEPS, deflate, patience, starting_guess
from replicate.branches.systems.interface import NEAR_SINGULAR, POLISHED, Solve
from replicate.branches.systems.scaled import ScaledSystem

LOCAL_SHARE = 0.25
"""Of the search's patience, this much is spent again at a value that is asked for."""
MOST_FURTHER = 100
"""Some problems have solutions without end."""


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
        tried = {k: cut(system, branch, mu) for k, branch in enumerate(branches) if branch}
        cuts = {k: root for k, root in tried.items() if root}
        kept = system.distinct(cuts.values(), POLISHED)  # Where branches meet, the first keeps it.
        roots = {k: root for k, root in cuts.items() if root in kept and admits(system, root.u, mu)}
        warnings = [
            f"A branch passes mu = {mu:g}, but Newton's method fails on it ({root.failure})."
            for root in cuts.values()
            if not root.converged
        ]
        families = [k for k in roots if all(point.on_continuum for point in branches[k] or ())]
        for i, k in enumerate(families):
            if any(
                j in roots and on_one_continuum(system, roots[j], roots[k]) for j in families[:i]
            ):
                del roots[k]
        further = _further_roots(system, branches, roots, mu, effort)
        if not (roots or further or np.isfinite(system.residual(system.guess(mu), mu)).all()):
            warnings.append(f"At the problem's guess, {system.not_finite(mu)}.")
    if further:
        warnings.append(
            f"{len(further)} of the solutions at mu = {mu:g} lie on no traced branch, so diagrams "
            "and reduced models lack them. Raise the effort, or narrow the range."
        )
    return Cut(roots | dict(enumerate(further, len(branches))), warnings)


def _further_roots(
    system: ScaledSystem,
    branches: Sequence[Branch | None],
    cuts: dict[int, Solve],
    mu: float,
    effort: float,
) -> list[Solve]:
    """The admissible roots that deflation finds beside the cuts of the branches."""
    roots = list(cuts.values())
    arcs = {root: branches[k] or () for k, root in cuts.items()}
    traced = [branch for branch in branches if branch]
    random = np.random.default_rng(1)
    budget = effort * LOCAL_SHARE * patience(system)
    steps = min(MOST_STEPS, ceil(budget))
    start = system.work
    while system.work - start < budget and len(roots) < len(cuts) + MOST_FURTHER:
        states = [root.u for root in roots]
        root = deflate(system, mu, starting_guess(system, mu, states, random), states, steps)
        new = linearised(system, root, np.ones(len(root.u) + 1))
        if not (new and admits(system, root.u, mu)):
            continue
        if any(system.same_root(u, root.u, NEAR_SINGULAR) for u in states):
            continue
        if not new.point.kernel and period_to(system, traced, root) is not None:
            continue
        alike = (on_one_continuum(system, other, root, arcs.get(other, ())) for other in roots)
        if not (new.point.kernel and any(alike)):
            roots.append(root)
    return roots[len(cuts) :]
