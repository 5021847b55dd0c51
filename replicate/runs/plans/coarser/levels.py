"""One problem on a series of meshes: checking the series, and carrying results along it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from replicate.arrays import Vector
from replicate.branches.continuation.arclength import Point
from replicate.branches.systems.scaled import Units
from replicate.branches.units import QUICKLY_MEASURED, scaled_system
from replicate.catalogue.loading import coarser_flow, load_problem
from replicate.errors import InputError
from replicate.fem.transfer import Transfer, require_transferable
from replicate.linalg.inner_product import norm_in
from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import refresh
from replicate.problem.parameters import Slice, sliced
from replicate.problem.ranges import Interval, ranges
from replicate.problem.validation import is_built_in, require_inner_product, validate
from replicate.runs.engine.runner import Run

Coarser = Sequence[Problem | str] | Problem | str | None
"""What a user may give for `coarser`."""


def checked_coarser(problem: Problem, given: Coarser) -> list[Problem]:
    """The coarser problems, loaded, and refused unless they are this one on smaller meshes."""
    if given is None:
        return []
    items = given if isinstance(given, list | tuple) else [given]
    coarser = [_loaded(problem, item) for item in items]
    for coarse in coarser:
        if _spans(coarse) != _spans(problem):
            raise InputError(
                f"A coarser problem must have the same parameters. One has {_spans(coarse)}, and "
                f"{problem.name} has {_spans(problem)}."
            )
    for coarse, fine in pairwise([*coarser, problem]):
        require_transferable(coarse, fine)
        if coarse.size >= fine.size:
            sizes = ", ".join(f"{level.size:,}" for level in (*coarser, problem))
            raise InputError(
                "Give the coarser problems coarsest first, each with fewer unknowns than the next. "
                f"With {problem.name} last, they have {sizes}."
            )
    return coarser


def _loaded(problem: Problem, item: object) -> Problem:
    if isinstance(item, str):
        item = coarser_flow(problem) if item == "auto" else load_problem(item)
    if not isinstance(item, Problem):
        raise InputError(f"`coarser` must be a list of problems, and {item!r} is not one.")
    if not is_built_in(item):
        validate(item)
        require_inner_product(item)
    return item


def _spans(problem: Problem) -> str:
    spans = ranges(problem).items()
    return ", ".join(f"{name} from {min(ends):g} to {max(ends):g}" for name, ends in spans)


def mesh_keys(coarser: Sequence[Problem]) -> tuple[str, ...]:
    """What stands for the coarser problems among the settings of a plan."""
    return tuple(f"{problem.engine} {refresh(problem)}" for problem in coarser)


def on_same_line(coarse: Problem, fine: Problem) -> Problem:
    """The coarse problem, with its parameters held as those of the fine one are."""
    if isinstance(fine, Slice):
        return sliced(coarse, fine.at, fine.along)
    return sliced(coarse)


def named_by(run: Run, keys: Sequence[str]) -> list[Problem]:
    """The problems that `mesh_keys` stand for."""
    by_key = dict(zip(mesh_keys(run.coarser), run.coarser, strict=True))
    return [by_key[key] for key in keys]


def carried_point(transfer: Transfer, point: Point) -> Point:
    """A point of a coarse branch, interpolated. A transfer is affine, so its tangent follows."""
    u = transfer(point.root.u)
    slope = transfer(point.root.u + point.tangent[:-1]) - u
    tangent = np.append(slope, point.tangent[-1])
    return replace(point, root=replace(point.root, u=u), tangent=tangent)


def carried_units(
    coarse: Problem, fine: Problem, interval: Interval, transfer: Transfer, states: Sequence[Vector]
) -> Units | None:
    """The coarse problem's units for the fine one, since measuring them costs many solves.

    `states` are coarse solutions. The largest tells how the two norms compare. With None, the fine
    problem measures its own: that is cheap, or the coarse units do not carry over.
    """
    units = scaled_system(coarse, interval).units
    if fine.size <= QUICKLY_MEASURED or is_built_in(fine) or np.ndim(units.weights):
        return None
    largest = max(states, key=lambda u: norm_in(coarse.product, u), default=np.zeros(coarse.size))
    norm = norm_in(coarse.product, largest)
    if not norm:
        return None
    ratio = norm_in(fine.product, transfer(largest)) / norm
    origin = transfer(np.asarray(units.origin)) if np.ndim(units.origin) else units.origin
    return Units(ratio * units.scale, origin, units.weights)
