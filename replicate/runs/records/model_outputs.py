"""How each output of a stored model is computed: by a formula if one is known, else on the mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from replicate.problem.known_outputs import Trial
from replicate.problem.ranges import whole
from replicate.rom.hyperreduction.outputs import reduce_integral, stored_integral
from replicate.rom.models.outputs import ReducedOutput
from replicate.rom.models.reducer import TOLERANCE, built_in_outputs, traced_outputs
from replicate.runs.records.model_arrays import ModelArrays

MOST_TRIALS = 32
"""A traced output is compared with the user's function at so many training roots."""
MOST_STATES = 256
"""A cubature that was not stored is trained on so many of them."""


def output_formulas(
    arrays: ModelArrays, names: Sequence[str], roots: Callable[[], Sequence[Trial]]
) -> dict[str, ReducedOutput]:
    """Those of the outputs that need no mesh. `roots` gives the model's training roots.

    A store holds only the integrals. Functions are traced anew, which is quick, and which puts
    right a model whose outputs an earlier release has fitted.
    """
    problem = whole(arrays.problem)
    formulas = built_in_outputs(problem, arrays.model(arrays.size), names)
    if formulas:
        return formulas
    integrals = {name: problem.output_integral(name) for name in names}
    if not all(integrals.values()):
        formulas = traced_outputs(arrays.basis, _some(roots(), MOST_TRIALS))
    dimension = arrays.dimension(arrays.size)
    tolerance = arrays.run.settings.get("tolerance", TOLERANCE)
    for k, (name, integral) in enumerate(integrals.items()):
        if integral is None:
            continue
        formula = stored_integral(arrays.operators, f"output{k}", integral, dimension)
        if formula is None:
            known = [(arrays.basis.state(a), point) for a, point in _some(roots(), MOST_STATES)]
            formula = reduce_integral(arrays.basis, integral, known, tolerance)
        if formula is not None:
            formulas[name] = formula
    return formulas


def _some(roots: Sequence[Trial], most: int) -> Sequence[Trial]:
    return roots[:: 1 + len(roots) // most]
