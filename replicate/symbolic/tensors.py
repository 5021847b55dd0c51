"""Arrays of expressions, which a form takes for the arrays that scikit-fem would give it.

Their last two axes, for cells and quadrature points, have length one unless `at_points` says
otherwise. They hold objects, so even where NumPy sheds the subclass, as `np.array([u, v])` does, a
derivative cannot be lost: whatever needs plain numbers raises an error.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from replicate.symbolic.expressions import apply, node

NO_POINTS = (-1, -1)
"""A shape of the quadrature points that no array has."""

Shape = tuple[int, ...]

_points: ContextVar[tuple[Shape, Shape]] = ContextVar("points", default=(NO_POINTS, (1, 1)))


@contextmanager
def at_points(shape: Shape, places: Shape = (1, 1)) -> Iterator[None]:
    """Meanwhile, an array of numbers whose last axes have this shape holds one for each point.

    It becomes a tensor whose last axes have the shape `places`, with the same node in each.
    """
    token = _points.set((shape, places))
    try:
        yield
    finally:
        _points.reset(token)


class Tensor(np.ndarray[Any, Any]):
    """A field also has the derivatives that its element gives."""

    grad = div = curl = hess = grad3 = grad4 = grad5 = grad6 = None

    @property
    def value(self) -> Tensor:
        return self

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(item, NDArrayOperatorsMixin) for item in inputs):
            return NotImplemented  # Another kind of array knows better.
        (out,) = options.pop("out", [None])
        arrays = [objects(item) for item in inputs]
        options.pop("dtype", None)
        if ufunc.__name__ == "clip":
            result = np.minimum(np.maximum(tensor(arrays[0]), arrays[1]), arrays[2])
        elif ufunc.signature:
            result = ufunc(*arrays, **options)
        else:
            each = np.frompyfunc(partial(apply, _arithmetic(ufunc)), ufunc.nin, 1)
            result = getattr(each, method)(*arrays, **options)
        if isinstance(out, Tensor):
            out[...] = result
            return out
        return tensor(result)  # So `total += u` works, even if `total` held plain numbers.

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        args = _nested(args)
        if function is np.where:
            return tensor(np.frompyfunc(partial(apply, np.where), 3, 1)(*map(objects, args)))
        result = super().__array_function__(function, types, args, options)
        return (
            tensor(result) if isinstance(result, np.ndarray) and result.dtype.hasobject else result
        )

    def __setitem__(self, key: Any, value: Any) -> None:
        super().__setitem__(key, objects(value))

    def astype(self, dtype: Any, *others: Any, **named: Any) -> Any:
        """A mask is turned into numbers this way."""
        if np.dtype(dtype).name != "float64":
            raise TypeError(f"a field is turned into {np.dtype(dtype)}")
        return self.copy()


def tensor(item: Any) -> Tensor:
    """Nodes or numbers as a tensor."""
    return objects(item).view(Tensor)


def objects(item: Any) -> np.ndarray[Any, Any]:
    """A plain array of objects, in which the numbers for all points have become one node."""
    array = np.asarray(item)
    points, places = _points.get()
    tail = array.shape[-2:]
    if array.dtype == object or tail not in (points, (points[0], 1), (1, points[1])):
        return array.astype(object, copy=False)
    nodes = np.empty((*array.shape[:-2], *places), dtype=object)
    for index in np.ndindex(array.shape[:-2]):
        nodes[index] = node(np.broadcast_to(array[index], points))
    return nodes


def _nested(item: Any) -> Any:
    if isinstance(item, list | tuple):
        return type(item)(map(_nested, item))
    return tensor(item) if isinstance(item, np.ndarray) and item.ndim >= 2 else item


def _arithmetic(ufunc: Any) -> Any:
    """Masks hold 0.0 and 1.0, on which only the logical operators work."""
    logical = {np.bitwise_and: np.logical_and, np.bitwise_or: np.logical_or}
    return (logical | {np.invert: np.logical_not}).get(ufunc, ufunc)
