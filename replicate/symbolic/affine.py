"""An array of unknowns that follows a function for as long as that is affine in it.

A function of many unknowns mostly reads a few numbers off them: an entry, a sum, a product with a
matrix. `Affine` carries out such steps on an origin and on some directions at once. Each number
that comes out is a *reading*, and gets a symbol. Whatever the function then does with its readings
is traced as an expression. Any other step on a long array gives `UNKNOWN`. A step that needs a
value, as `if` and `max` do, raises an error. So nothing is inferred from the values at any state.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NoReturn, TypeVar, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from replicate.arrays import Matrix, Vector
from replicate.symbolic.expressions import TRIAL, Node
from replicate.symbolic.tensors import tensor

T = TypeVar("T")

SHORT = 16
"""An array of no more entries is traced entry by entry where a step is not affine."""
MOST_READINGS = 2000
"""A function that loops over more entries is quicker to call than its expression would be."""

SUMS = {"add": 2, "subtract": 2, "append": 2, "concatenate": 1, "hstack": 1, "stack": 1}
"""By their names in NumPy, the functions that are linear in so many first arguments together."""
PRODUCTS = {"multiply", "matmul", "dot", "inner"}
"""Those that are linear in either of two arguments, if the other is constant."""
MAPS = {
    *("negative", "positive", "divide", "sum", "mean", "average", "cumsum", "trapezoid", "trapz"),
    *("reshape", "ravel", "transpose", "squeeze", "roll", "take", "copy", "flip"),
}
"""Those that are linear in their first argument."""
NOT_LINEAR = {"initial", "dtype"}
"""Options with which such a function may be linear no more."""
IN_PLACE = {"at", "copyto", "place", "put", "putmask", "sort"}
"""These may change an array where it stands, which other names for it would not see."""


class Unknown(NDArrayOperatorsMixin):
    """The result of a step that cannot be followed, and of every step after it."""

    def _absorb(self, *arguments: Any, **options: Any) -> Unknown:
        return self

    def _refuse(self) -> NoReturn:
        raise TypeError("its value is not known")

    __array_ufunc__ = __array_function__ = __getitem__ = __call__ = _absorb
    __bool__ = __float__ = __iter__ = __index__ = _refuse

    def __getattr__(self, name: str) -> Unknown:
        if name.startswith("_"):
            raise AttributeError(name)
        return self


UNKNOWN = Unknown()


class Affine(NDArrayOperatorsMixin):
    """The array layers[0] + Σ a_k layers[k], for any coefficients a.

    `readings` collects the layers of each number that is read off it, under its symbol.
    """

    def __init__(self, layers: Matrix, readings: dict[Node, Vector]) -> None:
        self.layers = layers
        self.readings = readings
        self.shape = layers.shape[1:]
        self.ndim = len(self.shape)
        self.size = layers[0].size

    def __len__(self) -> int:
        return int(self.shape[0])

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))

    def __bool__(self) -> NoReturn:
        raise TypeError("its value is not known")

    def __getitem__(self, key: Any) -> Any:
        if _has_symbols(key):
            return UNKNOWN
        return self._of_layers([layer[key] for layer in self.layers])

    def __getattr__(self, name: str) -> Any:
        """A method of an array is NumPy's function of that name."""
        if name == "T":
            return np.transpose(self)
        if name == "reshape":
            return lambda *shape: np.reshape(self, np.hstack(shape))
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return partial(getattr(np, "ravel" if name == "flatten" else name), self)

    def __array__(self, *arguments: Any, **options: Any) -> np.ndarray[Any, Any]:
        """As one object, so that a sparse matrix leaves its product with this array to us."""
        holder = np.empty((), dtype=object)
        holder[()] = self
        return holder

    def __rmatmul__(self, matrix: Any) -> Any:
        if sparse.issparse(matrix):
            return self._of_layers([matrix @ layer for layer in self.layers])
        return self._step(np.matmul, (matrix, self), {})

    def __matmul__(self, matrix: Any) -> Any:
        if sparse.issparse(matrix):
            return self._of_layers([layer @ matrix for layer in self.layers])
        return self._step(np.matmul, (self, matrix), {})

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return self._step(
            ufunc if method == "__call__" else getattr(ufunc, method), inputs, options
        )

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return self._step(function, arguments, options)

    def _step(self, function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
        if "out" in options or function.__name__ in IN_PLACE:
            raise TypeError("the unknowns are changed in place")
        if _is_affine(function.__name__, arguments, options):
            count = len(self.layers)
            layers = (_in_layer(function.__name__, arguments, k) for k in range(count))
            return self._of_layers([function(*layer, **options) for layer in layers])
        arrays = [item for item in _leaves(arguments) if isinstance(item, Affine)]
        if _has_symbols([*options.values()]) or any(array.size > SHORT for array in arrays):
            return UNKNOWN
        return function(*_mapped(_as_tensor, arguments), **options)

    def _of_layers(self, layers: Sequence[Any]) -> Any:
        result = Affine(np.array(layers, dtype=float), self.readings)
        return result if result.ndim else _as_tensor(result)


def affine_map(function: Callable[[Vector], T], u: Any) -> T:
    """`function(u)`, for a function that is known to be affine, but that cannot be followed."""
    if not isinstance(u, Affine):
        return function(u)
    at_zero: Any = function(np.zeros(u.shape))
    slopes = [function(direction) - at_zero for direction in u.layers[1:]]
    return cast(T, u._of_layers([function(u.layers[0]), *slopes]))


def _as_tensor(item: Any) -> Any:
    """A symbol for each entry of an affine array."""
    if not isinstance(item, Affine):
        return item
    if len(item.readings) > MOST_READINGS:
        raise TypeError("too many entries are read one by one")
    symbols = np.empty(item.shape, dtype=object)
    for index in np.ndindex(item.shape):
        symbol = symbols[index] = Node(kind=TRIAL)
        item.readings[symbol] = item.layers[:, *index]
    return tensor(symbols)


def _is_affine(name: str, arguments: Sequence[Any], options: dict[str, Any]) -> bool:
    constants = [item for item in _leaves(arguments) if not isinstance(item, Affine)]
    if _has_symbols([*constants, *options.values()]) or NOT_LINEAR & options.keys():
        return False
    if any(map(np.iscomplexobj, constants)):
        return False
    varying = [_has_symbols(argument) for argument in arguments]
    if name in PRODUCTS:
        return sum(varying) == 1
    if name in MAPS:
        return isinstance(arguments[0], Affine) and sum(varying) == 1 and len(arguments) <= 2
    return name in SUMS


def _in_layer(name: str, arguments: Sequence[Any], k: int) -> list[Any]:
    """The arguments of a step on one layer. A constant that is added belongs to the origin."""

    def layer(item: Any, is_added: bool) -> Any:
        if isinstance(item, Affine):
            return item.layers[k]
        return np.zeros_like(item, dtype=float) if is_added and k else item

    added = SUMS.get(name, 0)
    return [_mapped(partial(layer, is_added=j < added), item) for j, item in enumerate(arguments)]


def _mapped(function: Callable[[Any], Any], item: Any) -> Any:
    if isinstance(item, list | tuple):
        return type(item)(_mapped(function, part) for part in item)
    return function(item)


def _leaves(item: Any) -> Iterator[Any]:
    if isinstance(item, list | tuple):
        for part in item:
            yield from _leaves(part)
    else:
        yield item


def _has_symbols(item: Any) -> bool:
    return any(
        isinstance(leaf, Affine | Unknown | Node)
        or getattr(leaf, "dtype", None) == np.dtype(object)
        for leaf in _leaves(item)
    )
