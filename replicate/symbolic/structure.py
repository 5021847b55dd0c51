"""What can be read off an expression: its terms, its degree, and its factors of parameters."""

from __future__ import annotations

from itertools import product
from math import inf

import numpy as np

from replicate.symbolic.expressions import (
    ONE,
    PARAMETER,
    SWITCHES,
    TRIAL,
    ZERO,
    Node,
    apply,
    ordered,
)

Separated = dict[Node, Node]
"""A sum of products, each of a function of the parameters alone and a node free of them."""
MOST_FACTORS = 32
"""With more functions of the parameters, a matrix or a tensor for each would not pay."""
KINKS = ("absolute", "fabs", "maximum", "minimum", "fmax", "fmin", "floor", "ceil", "rint")
"""The functions that have kinks or jumps, beside those that only switch."""


def summands(expression: Node) -> list[Node]:
    """The terms of a sum, with any factor that is free of the fields multiplied into them."""
    found = []
    stack = [(ONE, expression)]
    while stack:
        factor, f = stack.pop()
        free = [TRIAL not in arg.kinds for arg in f.args]
        if TRIAL not in f.kinds:
            if f is not ZERO:
                found.append(factor * f)
        elif f.op is np.add:
            stack += [(factor, arg) for arg in f.args[::-1]]
        elif f.op is np.negative:
            stack.append((-factor, f.args[0]))
        elif f.op is np.multiply and any(free):
            stack.append((factor * f.args[free.index(True)], f.args[free.index(False)]))
        elif f.op is np.divide and free[1]:
            stack.append((factor / f.args[1], f.args[0]))
        else:
            found.append(factor * f)
    return found


def degree(expression: Node, kind: str = TRIAL) -> float:
    """As a polynomial in the symbols of one kind; infinite if it is none."""
    degrees: dict[Node, float] = {}
    for f in ordered([expression]):
        inner = [degrees[arg] for arg in f.args]
        if kind not in f.kinds or not f.args:
            degrees[f] = int(kind in f.kinds)
        elif f.op in (np.add, np.negative) or (f.op is np.where and not inner[0]):
            degrees[f] = max(inner)
        elif f.op is np.multiply or (f.op is np.divide and not inner[1]):
            degrees[f] = sum(inner)
        else:
            degrees[f] = inf
    return degrees[expression]


def is_smooth(expression: Node, symbol: Node | None = None) -> bool:
    """Whether no symbol, or else not this one, can move it across a kink or a jump."""
    steps = (f for f in ordered([expression]) if f.args)
    switches = [f for f in steps if f.op.__name__.startswith((*SWITCHES, *KINKS))]
    return not switches if symbol is None else symbol not in ordered(switches)


def separated(expression: Node) -> Separated | None:
    """The expression with its parameters factored out, if they can be."""
    sums: dict[Node, Separated] = {}
    for f in ordered([expression]):
        if PARAMETER not in f.kinds:
            sums[f] = {ONE: f}
        elif f.uniform:
            sums[f] = {f: ONE}
        else:
            pairs = _pairs(f, *(sums[arg] for arg in f.args))
            if not pairs:
                return None
            sums[f] = {}
            for factor, rest in pairs:
                sums[f][factor] = sums[f].get(factor, ZERO) + rest
        if len(sums[f]) > MOST_FACTORS:
            return None
    return sums[expression]


def _pairs(f: Node, *sums: Separated) -> list[tuple[Node, Node]]:
    items = [list(parts.items()) for parts in sums]
    if f.op is np.add:
        return items[0] + items[1]
    if f.op is np.negative:
        return [(factor, -rest) for factor, rest in items[0]]
    if f.op is np.multiply or (f.op is np.divide and len(items[1]) == 1):
        return [(apply(f.op, a, c), apply(f.op, b, d)) for (a, b), (c, d) in product(*items)]
    if f.op is np.where and PARAMETER not in f.args[0].kinds:
        where = f.args[0]
        chosen = [(factor, apply(np.where, where, rest, 0)) for factor, rest in items[1]]
        return chosen + [(factor, apply(np.where, where, 0, rest)) for factor, rest in items[2]]
    return []
