"""Letting `Problem.state` take a solution as the store returns it, in an xarray Dataset.

Of nodal fields, `fields["u"][1]` is the array of values. Of a Dataset it is the value at node 1,
so a `state` that was handed one would return nonsense, and raise no error.
"""

from __future__ import annotations

from collections.abc import Callable
from types import MethodType
from typing import Any, cast

from replicate.arrays import Variables, Vector
from replicate.errors import InputError


def as_variables(fields: Any) -> Variables:
    """The fields of a Dataset under the names that their problem gave them. Others pass."""
    if not hasattr(fields, "data_vars"):
        return cast(Variables, fields)
    arrays = fields.variables
    if any(array.attrs.get("role") == "index" and array.ndim for array in arrays.values()):
        raise InputError("This Dataset holds a row of solutions. Pick one with `sel` or `isel`.")
    found = {
        array.attrs.get("long_name", name): (array.dims, array.values)
        for name, array in arrays.items()
        if array.attrs.get("role", "field") == "field"
    }
    if not found:
        raise InputError("This Dataset holds no fields. Ask `Store.branch` for `fields=True`.")
    return found


class TakingDatasets:
    """Stands in a subclass of `Problem` for its own `state`, which then gets plain fields."""

    def __init__(self, function: Callable[[Any, Variables], Vector]) -> None:
        self.function = function
        self.__name__ = "state"  # A bound method is pickled by its name.

    def __get__(self, problem: object, owner: type | None = None) -> Callable[..., Vector]:
        if problem is None:
            return self.function
        return MethodType(self, problem)

    def __call__(self, problem: object, fields: Any) -> Vector:
        return self.function(problem, as_variables(fields))


def as_written(member: object) -> object:
    """A member of a class as its author wrote it, which is what a problem's hash describes."""
    if isinstance(member, TakingDatasets):
        return member.function
    return member
