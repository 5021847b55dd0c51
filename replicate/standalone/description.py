"""What a model takes from its problem, as JSON and a few arrays. A store and a file both keep it.

With these, the model's own arrays, its training lines and its basis make a whole model.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from replicate.arrays import Variables
from replicate.errors import InputError
from replicate.problem.box import Box, Others
from replicate.rom.hyperreduction.sampled import HyperModel, Rule, Sampled
from replicate.rom.models.interface import ReducedModel
from replicate.rom.models.operators import Operators
from replicate.rom.models.outputs import Integrated, ModelOutputs, Projected, ReducedOutput
from replicate.rom.online.growing_modes import GrowingModes
from replicate.rom.online.naming import Naming
from replicate.rom.online.trained import TrainedLine, TrainedModel
from replicate.standalone.data import ONE_TERM, ModelData, NodalBasis, table_of, with_table
from replicate.symbolic.functions import Terms
from replicate.symbolic.programs import Program, SlopeProgram

Description = Mapping[str, Any]

NEEDS_MESH = (
    "The model of {} assembles on the mesh at each step, so it cannot stand alone. Give the "
    "problem a `degree` if it is a polynomial in u, or write it as a `FormProblem`, and reduce "
    "it again."
)
NEEDS_CODE = (
    "The model of {} cannot stand alone, since `parameter_terms` or `values` could not be traced. "
    "Write it with arithmetic and NumPy's functions of the parameters, as in `rim * profile`: "
    "without `if`, `math`, or assignment into an array."
)


def described(data: ModelData) -> tuple[Description, Variables]:
    """Those of a `portable` model. It raises an `InputError` if the equations cannot travel."""
    trained = data.trained
    arrays: Variables = {
        "tie": (("one_and_mode",), data.tie),
        "output_sizes": (("sized_output",), data.naming.sizes()),
    }
    outputs = []
    for k, name in enumerate(data.outputs.names):
        formula = data.outputs.formulas[name]
        arrays |= formula.variables(f"formula{k}")
        integrand = formula.integrand.described() if isinstance(formula, Integrated) else None
        outputs.append({"name": name, "integrand": integrand, "exact": bool(formula.is_exact)})
    if data.modes:
        arrays |= data.modes.variables()
    description = {
        "name": data.name,
        "parameters": list(data.parameters),
        "box": trained.box.intervals,
        "held": trained.held,
        "defaults": dict(data.defaults),
        "scale": trained.scale,
        "accuracy": trained.accuracy,
        "every_branch": trained.every_branch,
        "equations": _described_equations(data.name, trained.model),
        "outputs": outputs,
        "names": list(table_of(data.naming).values()),
        "warnings": list(data.warnings),
    }
    return description, arrays


def from_description(
    description: Description,
    arrays: Variables,
    lines: Mapping[Others, TrainedLine],
    nodal: Callable[[], NodalBasis],
) -> ModelData:
    """The inverse of `described`. `arrays` also has those of the model's equations."""
    interval, *others = map(tuple, description["box"])
    trained = TrainedModel(
        _equations(description["equations"], arrays),
        Box(interval, tuple(others)),
        tuple(description["held"]),
        lines,
        *(description[name] for name in ("scale", "accuracy", "every_branch")),
    )
    formulas = {
        output["name"]: _formula(output, arrays, f"formula{k}")
        for k, output in enumerate(description["outputs"])
    }
    _, sizes = arrays["output_sizes"]
    naming = Naming(None, len(description["parameters"]) > 1, lambda: sizes)
    return ModelData(
        description["name"],
        description["parameters"],
        trained,
        ModelOutputs(list(formulas), formulas),
        with_table(naming, {len(names): names for names in description["names"]}),
        arrays["tie"][1],
        nodal,
        GrowingModes.from_variables(arrays),
        defaults=description["defaults"],
        warnings=description["warnings"],
    )


def _described_equations(name: str, model: ReducedModel) -> Description:
    if not isinstance(model, Operators | HyperModel):
        raise InputError(NEEDS_MESH.format(name))
    terms = model.terms.program
    if terms is None:
        raise InputError(NEEDS_CODE.format(name))
    if isinstance(model, Operators):
        return {"kind": "tensors", "terms": terms.described()}
    integrals = [
        {
            "components": [len(integral.rule.trial), len(integral.rule.test)],
            "pairs": integral.pairs,
            "fluxes": integral.fluxes.described(),
            "slopes": integral.slopes.described(),
        }
        for integral in model.integrals
    ]
    return {"kind": "cubature", "terms": terms.described(), "integrals": integrals}


def _equations(description: Description, arrays: Variables) -> ReducedModel:
    terms = Terms.of_program(Program.from_description(description["terms"]))
    if description["kind"] == "tensors":
        return Operators.from_variables(ONE_TERM | arrays, terms)
    _, loads = arrays["loads"]
    integrals = []
    for k, integral in enumerate(description["integrals"]):
        trial, test = integral["components"]
        sizes = {"mode": len(loads), "trial": trial, "test": test}
        rule = Rule.from_variables(arrays, f"rule{k}", sizes)
        fluxes = Program.from_description(integral["fluxes"])
        slopes = SlopeProgram.from_description(integral["slopes"])
        integrals.append(Sampled(rule, integral["pairs"], fluxes, slopes))
    return HyperModel(arrays["linear"][1], loads, terms, integrals)


def _formula(description: Description, arrays: Variables, prefix: str) -> ReducedOutput:
    if description["integrand"] is None:
        return Projected.from_variables(arrays, prefix)
    weights, offsets, trial = (arrays[f"{prefix}_{n}"][1] for n in ("weights", "offsets", "trial"))
    integrand = Program.from_description(description["integrand"])
    return Integrated(weights, offsets, trial, integrand, description["exact"])
