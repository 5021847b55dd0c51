"""Scalar expressions at a quadrature point: building, differentiating and evaluating them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, reduce
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from replicate.errors import InputError

K = TypeVar("K")

# The kinds of symbol.
TRIAL = "trial"
TEST = "test"
PARAMETER = "parameter"


class Node:
    """A symbol, a `value`, or `op` applied to `args`. A value is a number, or one for each point.

    Equal operations on the same nodes are one node, so each is evaluated once.
    """

    def __init__(
        self, op: Any = None, args: tuple[Node, ...] = (), value: Any = None, kind: str = ""
    ) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.kinds: frozenset[str] = frozenset([kind] if kind else []).union(
            *(arg.kinds for arg in args)
        )
        self.uniform: bool = kind in ("", PARAMETER) and np.ndim(value) == 0
        """Whether it is the same at every point, and in every state."""
        self.uniform &= all(arg.uniform for arg in args)

    def __bool__(self) -> bool:
        if self.kinds or not self.uniform:
            raise TypeError("it has no single truth value. Write np.where in place of `if`")
        return bool(self.value)

    def __float__(self) -> float:
        if self.kinds or not self.uniform:
            raise TypeError("a field or a parameter is turned into plain numbers")
        return float(self.value)

    def __getattr__(self, name: str) -> Callable[..., Node]:
        """On an array of objects, np.exp calls the method `exp` of each."""
        ufunc = getattr(np, name, None)
        if not isinstance(ufunc, np.ufunc):
            raise AttributeError(name)
        return partial(apply, ufunc, self)

    def __add__(self, other: Any) -> Node:
        return _operate(np.add, self, other)

    def __sub__(self, other: Any) -> Node:
        return _operate(np.subtract, self, other)

    def __rsub__(self, other: Any) -> Node:
        return _operate(np.subtract, other, self)

    def __mul__(self, other: Any) -> Node:
        return _operate(np.multiply, self, other)

    def __truediv__(self, other: Any) -> Node:
        return _operate(np.divide, self, other)

    def __rtruediv__(self, other: Any) -> Node:
        return _operate(np.divide, other, self)

    def __pow__(self, other: Any) -> Node:
        return _operate(np.power, self, other)

    def __rpow__(self, other: Any) -> Node:
        return _operate(np.power, other, self)

    def __neg__(self) -> Node:
        return apply(np.negative, self)

    def __abs__(self) -> Node:
        return apply(np.absolute, self)

    __radd__ = __add__
    __rmul__ = __mul__


_nodes: WeakValueDictionary[Any, Node] = WeakValueDictionary()


def node(item: Any) -> Node:
    """A number, or an array with one for each point, as a node."""
    if isinstance(item, np.ndarray) and item.size == 1:
        item = item.item()
    if isinstance(item, Node):
        return item
    if np.iscomplexobj(item):
        raise TypeError("it is complex. Split it into real and imaginary parts")
    values = np.ravel(item).astype(float)
    if (values[1:] != values[0]).any():
        return Node(value=values)
    return _nodes.setdefault(float(values[0]), Node(value=values[0]))


ZERO = node(0)
ONE = node(1)


def apply(op: Any, *items: Any) -> Node:
    """The node for a NumPy function of some nodes or numbers. What is known is computed at once."""
    args = tuple(map(node, items))
    if not any(arg.kinds for arg in args):
        with np.errstate(all="ignore"):
            return node(op(*(arg.value for arg in args)))
    simpler = _simplified(op, *args)
    if simpler is not None:
        return simpler
    result = _nodes.setdefault((op, *map(id, args)), Node(op, args))
    if op.__name__.startswith(SWITCHES):  # NumPy cannot negate a truth value, or add two.
        return _nodes.setdefault((np.float64, id(result)), Node(np.float64, (result,)))
    return result


def _operate(op: Any, *items: Any) -> Node:
    if any(isinstance(item, np.ndarray) for item in items):
        return NotImplemented  # type: ignore[no-any-return]
    return apply(op, *items)


def _simplified(op: Any, a: Node, b: Node | None = None, c: Node | None = None) -> Node | None:
    if op is np.add and ZERO in (a, b):
        return b if a is ZERO else a
    if op is np.subtract and b is not None:
        return a + -b
    if op is np.multiply and ZERO in (a, b):
        return ZERO
    if op is np.multiply and ONE in (a, b):
        return b if a is ONE else a
    if op is np.divide and (a is ZERO or b is ONE):
        return a
    if op is np.square:
        return a * a
    if op is np.reciprocal:
        return 1 / a
    if op is np.float_power:
        return a**b
    if op is np.power and b is not None and b.uniform and b.value in range(9):
        return reduce(Node.__mul__, [a] * int(b.value), ONE)  # Far faster than np.power.
    if op is np.where and b is c:
        return b
    return a if op in (np.positive, np.conjugate) else None


def ordered(nodes: Iterable[Node]) -> list[Node]:
    """Everything that the nodes are made of, each after its arguments."""
    done: dict[Node, None] = {}
    stack = list(nodes)[::-1]
    while stack:
        waiting = [arg for arg in stack[-1].args if arg not in done]
        if waiting:
            stack += waiting[::-1]
        else:
            done[stack.pop()] = None
    return list(done)


def are_alike(first: Node, second: Node, tolerance: float) -> bool:
    """Whether both are the same steps on the same symbols, with values that nearly agree."""
    waiting = [(first, second)]
    seen = set()
    while waiting:
        a, b = waiting.pop()
        if a is b or (a, b) in seen:
            continue
        seen.add((a, b))
        if a.args and a.op is b.op:
            waiting += zip(a.args, b.args, strict=True)
        elif a.kinds or b.kinds or not np.allclose(a.value, b.value, tolerance, 0.0, True):
            return False
    return True


SLOPES: Mapping[str, Callable[..., Sequence[Any]]] = {
    "add": lambda f, a, b: (1, 1),
    "negative": lambda f, a: (-1,),
    "multiply": lambda f, a, b: (b, a),
    "divide": lambda f, a, b: (1 / b, -f / b),
    "power": lambda f, a, b: (b * a ** (b - 1), f * a.log()),
    "sqrt": lambda f, a: (0.5 / f,),
    "cbrt": lambda f, a: (1 / (3 * f * f),),
    "hypot": lambda f, a, b: (a / f, b / f),
    "exp": lambda f, a: (f,),
    "exp2": lambda f, a: (f * np.log(2),),
    "expm1": lambda f, a: (a.exp(),),
    "log": lambda f, a: (1 / a,),
    "log2": lambda f, a: (1 / (a * np.log(2)),),
    "log10": lambda f, a: (1 / (a * np.log(10)),),
    "log1p": lambda f, a: (1 / (1 + a),),
    "logaddexp": lambda f, a, b: ((a - f).exp(), (b - f).exp()),
    "sin": lambda f, a: (a.cos(),),
    "cos": lambda f, a: (-a.sin(),),
    "tan": lambda f, a: (1 + f * f,),
    "arcsin": lambda f, a: (1 / (1 - a * a).sqrt(),),
    "arccos": lambda f, a: (-1 / (1 - a * a).sqrt(),),
    "arctan": lambda f, a: (1 / (1 + a * a),),
    "arctan2": lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "sinh": lambda f, a: (a.cosh(),),
    "cosh": lambda f, a: (a.sinh(),),
    "tanh": lambda f, a: (1 - f * f,),
    "arcsinh": lambda f, a: (1 / (a * a + 1).sqrt(),),
    "arccosh": lambda f, a: (1 / (a * a - 1).sqrt(),),
    "arctanh": lambda f, a: (1 / (1 - a * a),),
    "erf": lambda f, a: ((-a * a).exp() * (2 / np.sqrt(np.pi)),),
    "erfc": lambda f, a: ((-a * a).exp() * (-2 / np.sqrt(np.pi)),),
    "expit": lambda f, a: (f * (1 - f),),
    "absolute": lambda f, a: (a.sign(),),
    "fabs": lambda f, a: (a.sign(),),
    "maximum": lambda f, a, b: ((a - b).heaviside(0.5), (b - a).heaviside(0.5)),
    "minimum": lambda f, a, b: ((b - a).heaviside(0.5), (a - b).heaviside(0.5)),
}
"""The partial derivatives of each function f, by its name in NumPy or SciPy."""
SWITCHES = ("sign", "heaviside", "greater", "less", "equal", "not_equal", "logical")
"""How the names of the functions start that only choose between smooth pieces."""


def derivative(expression: Node, symbol: Node) -> Node:
    """By the chain rule. On a kink it is the mean of the two slopes."""
    slopes = {symbol: ONE}
    for f in ordered([expression]):
        inner = [slopes.get(arg, ZERO) for arg in f.args]
        if all(slope is ZERO for slope in inner):
            continue
        name = f.op.__name__
        if f.op is np.where:
            slopes[f] = apply(np.where, f.args[0], *inner[1:])
        elif name in SLOPES:
            outer = SLOPES[name](f, *f.args)
            slopes[f] = sum((a * b for a, b in zip(inner, outer, strict=True)), ZERO)
        elif not name.startswith(SWITCHES):
            raise InputError(f"The form applies `{name}` to a field. It cannot be differentiated.")
    return slopes.get(expression, ZERO)


def gradient(expression: Node, symbols: Mapping[K, Node]) -> dict[K, Node]:
    """The derivative by each of the symbols that occurs in the expression."""
    used = set(ordered([expression]))
    return {key: derivative(expression, s) for key, s in symbols.items() if s in used}
