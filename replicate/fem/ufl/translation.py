"""UFL's integrands as our own scalar expressions, so that their structure can be read.

The result is never evaluated, except for its factors of parameters. So it need only keep what
depends on what, and whether it does so as a polynomial.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np

from replicate.fem.quadrature import Component
from replicate.fem.ufl.space import Space
from replicate.symbolic.expressions import PARAMETER, TEST, TRIAL, ZERO, Node, apply, node

DATA = "data"
"""The kind of symbol for all that is neither a field nor a parameter, such as a coordinate."""
TRANSPARENT = {"Variable", "Conj", "Real", "CellAvg", "FacetAvg"}
SIDES = {"PositiveRestricted", "NegativeRestricted"}
"""Like the transparent operators, these are linear and keep the shape of their first operand."""
FUNCTIONS: Mapping[str, np.ufunc] = {
    "Division": np.divide,
    "Power": np.power,
    "Product": np.multiply,
    "Sum": np.add,
    "Abs": np.absolute,
    "Sqrt": np.sqrt,
    "Exp": np.exp,
    "Ln": np.log,
    "Sin": np.sin,
    "Cos": np.cos,
    "Tan": np.tan,
    "Tanh": np.tanh,
}
"""Those that act on each entry, by the name of UFL's class."""
PARTS = ("value", "grad", "hess", "grad3", "grad4", "grad5", "grad6")

TensorIndex = tuple[int, ...]
IndexValues = Mapping[int, int]
"""The value of each free index, by UFL's number of it."""


class Translation:
    """The `integrands` of a form, in the symbols `trial`, `test` and `parameters`."""

    def __init__(self, space: Space, form: Any, u: Any, constants: Sequence[Any]) -> None:
        self._u = u
        self._constants = constants
        self._fields = space.fields
        self._done: dict[Any, Node] = {}
        self.trial: dict[Component, Node] = {}
        self.test: dict[Component, Node] = {}
        self.parameters = [Node(kind=PARAMETER) for _ in constants]
        algorithms = import_module(f"{space.ufl.__name__}.algorithms")
        integrals = algorithms.expand_derivatives(form).integrals()
        self.integrands = [self._scalar(integral.integrand(), (), {}) for integral in integrals]

    def _scalar(self, expression: Any, entry: TensorIndex, bound: IndexValues) -> Node:
        """One entry of an expression. What occurs twice is translated once."""
        key = id(expression), entry, tuple(bound[index] for index in expression.ufl_free_indices)
        if key not in self._done:
            self._done[key] = self._translated(expression, entry, bound)
        return self._done[key]

    def _translated(self, expression: Any, entry: TensorIndex, bound: IndexValues) -> Node:
        kind = expression._ufl_class_.__name__
        operands = expression.ufl_operands
        if kind == "Zero":
            return ZERO
        if kind in ("IntValue", "FloatValue"):
            return node(float(expression))
        if kind == "Identity":
            return node(entry[0] == entry[1])
        if kind == "Grad" or not operands:
            return self._symbol(expression, entry)
        if kind in TRANSPARENT | SIDES:
            return self._scalar(operands[0], entry, bound)
        if kind == "Indexed":
            chosen = [bound[i.count()] if hasattr(i, "count") else int(i) for i in operands[1]]
            return self._scalar(operands[0], tuple(chosen), bound)
        if kind == "ComponentTensor":
            values = {i.count(): value for i, value in zip(operands[1], entry, strict=True)}
            return self._scalar(operands[0], (), {**bound, **values})
        if kind == "ListTensor":
            return self._scalar(operands[entry[0]], entry[1:], bound)
        if kind == "IndexSum":
            index = operands[1][0].count()
            values_of_index = range(expression.dimension())
            terms = [self._scalar(operands[0], entry, {**bound, index: k}) for k in values_of_index]
            return sum(terms, ZERO)
        arguments = [self._scalar(a, entry if a.ufl_shape else (), bound) for a in operands]
        if kind == "Conditional":
            return apply(np.where, *arguments)
        if kind in FUNCTIONS:
            return apply(FUNCTIONS[kind], *arguments)
        # Any other operator is no polynomial, and hypot stands in for it.
        return reduce(lambda a, b: apply(np.hypot, a, b), arguments, Node(kind=DATA))

    def _symbol(self, expression: Any, entry: TensorIndex) -> Node:
        """For a terminal, or a derivative of one."""
        order = 0
        while expression.ufl_operands:
            order += expression._ufl_class_.__name__ == "Grad"
            expression = expression.ufl_operands[0]
        for constant, symbol in zip(self._constants, self.parameters, strict=True):
            if expression is constant:
                return ZERO if order else symbol
        if expression is self._u:
            return self.trial.setdefault(self._component(entry, order), Node(kind=TRIAL))
        if expression._ufl_class_.__name__ == "Argument":
            return self.test.setdefault(self._component(entry, order), Node(kind=TEST))
        return Node(kind=DATA)

    def _component(self, entry: TensorIndex, order: int) -> Component:
        """A mixed function is one long vector, with the entries of one field after another."""
        if len(self._fields) == 1:
            return Component(0, PARTS[order], entry)
        ends = np.cumsum([np.prod(field.shape, dtype=int) for field in self._fields])
        return Component(int(np.searchsorted(ends, entry[0], side="right")), PARTS[order], entry)
