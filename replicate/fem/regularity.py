"""Telling equations that are singular in every state, as when a boundary condition is missing."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import sparse

from replicate.arrays import EPSILON, Matrix, Sparse, Vector
from replicate.errors import InputError
from replicate.linalg.lu.factorisation import counting, elimination_order, factorise
from replicate.problem.base import Problem
from replicate.problem.conserving import Conserving, with_its_totals

ROUND_OFF = 1e-14
"""A vector is in the kernel if in each equation its terms cancel to this share of their size."""
QUICK_SIZE = 20_000
"""With more unknowns only constants are tried, which takes no factorisation."""
AMPLITUDES = (0.1, 1e-7, 1e5, 1e11)
"""Of the random states that are tried. In unknown units a term may show at only one of them."""
NO_EQUATION = "the form lacks the test field of"
SCALING_SWEEPS = 4
"""Of Ruiz's scaling. Each takes the square root of the spread between rows, and between columns."""


def require_regular(
    problem: Problem,
    jacobian: Callable[[Vector], Sparse],
    guess: Vector,
    point: Sequence[float],
    argument: str = "fixed",
    are_spurious: Callable[[Matrix], bool] = lambda laws: False,
) -> None:
    """Raise an `InputError` that names the field which the equations leave undetermined.

    Equations that conserve a total are singular too, but need only be regular once that is kept.
    That does not go for laws that `are_spurious`, which only the discretisation has.
    `argument` is the one in which the user gives boundary conditions.
    """
    complaint = _in_every_state(jacobian, guess, problem.blocks, argument)
    if not complaint:
        return
    # A field without an equation is conserved at each dof, which nobody means.
    kept = problem if complaint.startswith(NO_EQUATION) else with_its_totals(problem)
    if isinstance(kept, Conserving) and not are_spurious(kept.laws):
        complaint = _in_every_state(
            lambda u: kept.jacobian(u, *point), guess, problem.blocks, argument
        )
    if complaint:
        raise InputError(f"{problem.name} is singular in every state: {complaint}")


def _in_every_state(
    jacobian: Callable[[Vector], Sparse], guess: Vector, blocks: Mapping[str, slice], argument: str
) -> str:
    """What is undetermined, or nothing if the Jacobian is regular at some state."""
    noise = np.random.default_rng(0).uniform(0.5, 1.0, len(guess))
    complaints = []
    for amplitude in AMPLITUDES:
        with np.errstate(all="ignore"):
            matrix = jacobian(guess + amplitude * noise)
        if np.isfinite(matrix.data).all():
            complaints.append(_complaint(matrix, blocks, noise, argument))
            if not complaints[-1]:
                return ""
    return complaints[0] if complaints else ""


def _complaint(matrix: Sparse, blocks: Mapping[str, slice], noise: Vector, argument: str) -> str:
    sizes = abs(matrix)
    ones = np.ones(len(noise))
    for field, block in blocks.items():
        constant = np.zeros(len(noise))
        constant[block] = 1.0
        if not (sizes @ ones)[block].any():
            return f"{NO_EQUATION} `{field}`, or gives it no equation in a field."
        if not (sizes @ constant).any():
            return f"the form does not depend on `{field}`."
        if (np.abs(matrix @ constant) <= ROUND_OFF * (sizes @ constant).max()).all():
            return (
                f"any constant can be added to `{field}`. A boundary condition is missing: add it "
                f"to `{argument}`. Of the pressure of an enclosed flow, fix one dof."
            )
    kernel = _kernel(matrix, noise) if len(noise) <= QUICK_SIZE else None
    if kernel is None:
        return ""
    field = max(blocks, key=lambda name: np.abs(kernel[blocks[name]]).max())
    return (
        f"the equations do not determine `{field}`. A boundary condition is missing from "
        f"`{argument}`, or the elements or their quadrature do not suit the form."
    )


def _kernel(matrix: Sparse, noise: Vector) -> Vector | None:
    """By inverse iteration, once rows and columns have a like size."""
    for _ in range(SCALING_SWEEPS):
        rows, columns = (abs(matrix).max(axis=k).toarray().ravel() for k in (1, 0))
        left, right = (sparse.diags(np.where(s > 0, s, 1.0) ** -0.5) for s in (rows, columns))
        matrix = left @ matrix @ right
    try:
        with counting():
            lu = factorise(matrix + sparse.diags(EPSILON * noise), elimination_order(matrix))
    except np.linalg.LinAlgError:
        return None
    vector = lu.solve(noise * lu.solve(noise - 0.7))
    return vector if np.abs(matrix @ vector).max() <= ROUND_OFF * np.abs(vector).max() else None
