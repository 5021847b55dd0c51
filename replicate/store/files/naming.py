"""Giving every array a name of its own, where a user's names meet each other or ours."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from replicate.arrays import Variables

YIELDING = ("field", "output")
"""The roles that give way to the name of a dimension. To all others the dimension gives way."""


@dataclass(frozen=True)
class Entry:
    """An array with its given name, and what it is: a field, an output, a parameter and so on."""

    role: str
    name: str
    dims: tuple[str, ...]
    values: NDArray[Any]
    is_coordinate: bool = False
    shuns: tuple[str, ...] = ()
    """Names that it does not take even if they are free."""

    @property
    def attributes(self) -> dict[str, str]:
        """What explains it under any other name."""
        return {"long_name": self.name, "role": self.role}


def entries(role: str, variables: Variables, coordinates: Sequence[str] = ()) -> list[Entry]:
    """Variables that share a role."""
    return [
        Entry(role, name, tuple(dims), np.asarray(values), name in coordinates)
        for name, (dims, values) in variables.items()
    ]


def arrange(wanted: Sequence[Entry], spell: Callable[[str], str] = str) -> dict[str, Entry]:
    """The entries under distinct names that `spell` leaves alone, in their order.

    Of those that want one name the first keeps it, and the others become `<role>_<name>`. A name
    that is still taken gets a number, as does a dimension that is used twice or with two lengths.
    """
    wanted = _with_distinct_dims(wanted, spell)
    dims = {dim for entry in wanted for dim in entry.dims}
    places: dict[str, int] = {}

    def is_free(name: str, entry: Entry) -> bool:
        fits = name not in dims or entry.dims == (name,)
        return fits and name not in places and name not in entry.shuns

    for place, entry in enumerate(wanted):
        if spell(entry.name) == entry.name and is_free(entry.name, entry):
            places[entry.name] = place
    for place in sorted(set(range(len(wanted))) - set(places.values())):
        entry = wanted[place]
        names = (spell(entry.name), spell(f"{entry.role}_{entry.name}"))
        places[next(name for name in _numbered(*names) if is_free(name, entry))] = place
    return {name: wanted[places[name]] for name in sorted(places, key=places.__getitem__)}


def _with_distinct_dims(wanted: Sequence[Entry], spell: Callable[[str], str]) -> list[Entry]:
    firm = {e.name: e.dims for e in reversed(wanted) if e.role not in YIELDING}
    meanings: dict[str, tuple[str, int]] = {}

    def distinct(entry: Entry) -> tuple[str, ...]:
        dims: list[str] = []
        for meaning in zip(entry.dims, entry.values.shape, strict=True):
            for name in _numbered(spell(meaning[0])):
                free = name not in dims and firm.get(name, (name,)) == (name,)
                if free and meanings.setdefault(name, meaning) == meaning:
                    dims.append(name)
                    break
        return tuple(dims)

    return [replace(entry, dims=distinct(entry)) for entry in wanted]


def _numbered(*names: str) -> Iterator[str]:
    yield from names
    yield from (f"{names[-1]}_{number}" for number in count(2))
