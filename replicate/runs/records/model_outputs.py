"""How each output of a stored model is computed: by a formula if one is known, else on the mesh."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

from replicate.arrays import Variables
from replicate.problem.base import Problem
from replicate.problem.known_outputs import Trial
from replicate.problem.pointwise import OutputIntegral
from replicate.problem.ranges import whole
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.hyperreduction.outputs import reduce_integral, stored_integral
from replicate.rom.models.interface import ReducedModel
from replicate.rom.models.outputs import ModelOutputs, ReducedOutput
from replicate.rom.models.reducer import (
    built_in_outputs,
    outputs_on_mesh,
    traced_outputs,
)
from replicate.rom.online.trained import TrainedModel

MOST_TRIALS = 32
"""A traced output is compared with the user's function at so many training roots."""
MOST_STATES = 256
"""A cubature is trained on so many of them."""
OF_OUTPUTS = re.compile(r"output\d+_.*|outputs|formula\d+_.*|output_sizes")
"""The arrays of integrals, of a built-in problem's outputs, and of a model that stands alone."""


def model_outputs(
    problem: Problem,
    names: Sequence[str],
    model: ReducedModel,
    trained: Callable[[], TrainedModel],
    basis: Callable[[], Basis],
    stored: Variables,
    tolerance: float,
) -> ModelOutputs:
    """The training roots and the basis are asked for only if an output needs them.

    Of the formulas, `stored` holds only the integrals. Functions are traced anew, which is quick,
    and which puts right a model whose outputs an earlier release has fitted.
    """
    on_mesh = outputs_on_mesh(basis)
    formulas = built_in_outputs(problem, model, names)
    if formulas:
        return ModelOutputs(names, formulas, on_mesh)
    integrals = {name: whole(problem).output_integral(name) for name in names}
    if not all(integrals.values()):
        formulas = traced_outputs(basis(), _some(trained().roots, MOST_TRIALS))
    for k, (name, integral) in enumerate(integrals.items()):
        if integral is None:
            continue
        formula = stored_integral(stored, f"output{k}", integral, model.dimension)
        if formula is None:
            formula = _reduced(integral, basis(), trained().roots, tolerance)
        if formula is not None:
            formulas[name] = formula
    return ModelOutputs(names, formulas, on_mesh)


def integral_arrays(
    basis: Basis, names: Sequence[str], roots: Sequence[Trial], tolerance: float
) -> Variables:
    """What a store keeps of the outputs that are integrals, by their places among `names`."""
    arrays: Variables = {}
    for k, name in enumerate(names):
        integral = whole(basis.problem).output_integral(name)
        formula = integral and _reduced(integral, basis, roots, tolerance)
        if formula:
            arrays |= formula.variables(f"output{k}")
    return arrays


def without_outputs(arrays: Variables) -> Variables:
    """The stored arrays of a model, less all that was made for the outputs that it had."""
    return {name: array for name, array in arrays.items() if not OF_OUTPUTS.fullmatch(name)}


def _reduced(
    integral: OutputIntegral, basis: Basis, roots: Sequence[Trial], tolerance: float
) -> ReducedOutput | None:
    """From the model's own roots, so that an output which is added later gets the same rule."""
    known = [(basis.state(a), point) for a, point in _some(roots, MOST_STATES)]
    return reduce_integral(basis, integral, known, tolerance)


def _some(roots: Sequence[Trial], most: int) -> Sequence[Trial]:
    return roots[:: 1 + len(roots) // most]
