"""The outputs of a weak form that are integrals, over its cells or over some facets."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import skfem

from replicate.arrays import Vector
from replicate.errors import InputError
from replicate.fem.discretisation import Discretisation
from replicate.fem.equations import FormIntegral
from replicate.fem.quadrature import Quadrature
from replicate.fem.tracing import Extras, agrees_at, trace
from replicate.problem.pointwise import OutputIntegral
from replicate.symbolic.expressions import PARAMETER, Node, derivative
from replicate.symbolic.structure import degree, is_smooth

Known = tuple[Vector, Sequence[float]]
"""The unknowns, and the value of each parameter."""


class WithFields(Extras):
    """The `w` of a `Functional`. A field that is stored as `y_field` is also `w.y`.

    Where `w` has that name already, as it has `x` and `h`, the name keeps its meaning.
    """

    def __init__(self, given: Mapping[str, Any], fields: Mapping[str, Any]) -> None:
        own = {name.removesuffix("_field"): field for name, field in fields.items()}
        super().__init__({**own, **given, **fields})
        self._hidden = own.keys() & given.keys()

    def __getitem__(self, name: str) -> Any:
        if name in self._hidden:
            meaning = {"x": "the position", "h": "the size of a cell"}.get(name, "the parameter")
            warnings.warn(
                f"In an output, `w.{name}` is {meaning}. The field {name} is `w.{name}_field`.",
                stacklevel=1,
            )
        return super().__getitem__(name)


@dataclass(frozen=True, eq=False)
class FormOutput:
    """A `skfem.Functional` on a quadrature rule. Its `w` also has each field by its name."""

    functional: Any
    quadrature: Quadrature
    space: Discretisation

    def value(self, u: Vector, point: Sequence[float]) -> float:
        quadrature = self.quadrature
        given = quadrature.basis.default_parameters()
        given |= dict(zip(self.space.forms.parameters, point, strict=True))
        values = self._call(quadrature.fields(self.space.unknowns.whole(u)), given)
        integral = np.sum(values * quadrature.weights.reshape(quadrature.shape), axis=(-2, -1))
        return float(np.asarray(integral).item())

    def integrand(self, states: Iterable[Known] = ()) -> Node:
        """What is integrated, or an `InputError` if that cannot be traced.

        It is traced as the form that multiplies it by the first component of a test field, and
        must agree with a plain call at the `states`.
        """
        space = self.space
        count = len(space.fields)

        def form(*arguments: Any) -> Any:
            test = arguments[count]
            return self._call(arguments[:count], arguments[-1]) * test[(0,) * (test.ndim - 2)]

        tested = trace(form, self.quadrature, space.parameters)
        for u, point in states:
            dofs = space.unknowns.whole(u)
            if not agrees_at(form, tested, self.quadrature, dofs, space.parameters_at(point)):
                raise InputError("The output computes something else with symbols than numbers.")
        return derivative(tested, next(iter(self.quadrature.test.values())))

    def in_unknowns(self) -> OutputIntegral:
        """As a function of the unknowns, or an `InputError` if it cannot be traced."""
        space = self.space
        integrand = self.integrand()
        fluxes = {next(iter(self.quadrature.test)): integrand}
        integral = FormIntegral(self.quadrature, fluxes, space.unknowns, list(space.parameters))
        is_quadratic = degree(integrand) <= 2 and PARAMETER not in integrand.kinds
        return OutputIntegral(integral, is_quadratic, is_smooth(integrand), self.value)

    def _call(self, fields: Sequence[Any], given: Mapping[str, Any]) -> Any:
        named = dict(zip(self.space.fields, fields, strict=True))
        return self.functional.form(WithFields(given, named))


def integrated(outputs: Mapping[str, Any], space: Discretisation) -> dict[str, FormOutput]:
    """Those of a form's outputs that are integrals."""
    found = {}
    for name, output in outputs.items():
        if isinstance(output, skfem.Functional):
            found[name] = FormOutput(output, space.cells, space)
        elif isinstance(output, tuple):
            functional, basis = output
            found[name] = FormOutput(functional, space.quadrature_of(basis), space)
    return found
