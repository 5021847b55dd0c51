"""How numbers and settings become keys and JSON."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

from replicate.errors import InputError
from replicate.rounding import round_mu
from replicate.store.records import RunSpec

INFINITIES = {math.inf: "9e999", -math.inf: "-9e999"}
"""JSON has no word for infinity, but SQLite, Python and JavaScript all read these as one."""


def point_key(mu: float | None, parameters: Mapping[str, float]) -> str | None:
    """The text under which a record's point is stored; None for a record that has none."""
    point = parameters if len(parameters) > 1 else {} if mu is None else {"mu": mu}
    for name, value in point.items():
        if not math.isfinite(value):
            raise InputError(f"Cannot store a result at {name} = {value}. Use a finite value.")
    if parameters and (mu is None or round_mu(mu) != round_mu(next(iter(parameters.values())))):
        raise InputError(f"A record's mu must be the first of {dict(parameters)}, not {mu}.")
    return to_json({name: round_mu(value) for name, value in point.items()}) if point else None


def by_number(name: str) -> tuple[tuple[str | int, ...], str]:
    """A sort key that puts `branch-2` before `branch-10`."""
    parts = re.split(r"([0-9]{1,100})", name)
    return tuple(int(part) if index % 2 else part for index, part in enumerate(parts)), name


def plain(value: Any, *, finite: bool = True) -> Any:
    """`value` in JSON's types. With `finite`, NaN and infinities become None."""
    return _plain(value, math.isfinite if finite else lambda number: True)


def without_nan(value: Any) -> Any:
    """As `plain`, but infinities stay."""
    return _plain(value, lambda number: not math.isnan(number))


def _plain(value: Any, keeps: Callable[[float], bool]) -> Any:
    if isinstance(value, float):
        return float(value) if keeps(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Mapping):
        return {str(name): _plain(item, keeps) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, keeps) for item in value]
    return _plain(value.tolist(), keeps) if hasattr(value, "tolist") else value


class StoredOutputs(dict[str, Any]):
    """A record's outputs on their way into a row. Unlike other JSON, theirs keeps infinities."""


def to_json(value: Any) -> str:
    """Compact, valid JSON."""
    if isinstance(value, StoredOutputs) and any(number in INFINITIES for number in value.values()):
        pairs = (f"{to_json(name)}:{INFINITIES.get(x) or to_json(x)}" for name, x in value.items())
        return "{" + ",".join(pairs) + "}"
    return json.dumps(plain(value), separators=(",", ":"), allow_nan=False)


def spec_values(spec: RunSpec) -> dict[str, Any]:
    """The fields that identify a run, by name."""
    return {field.name: getattr(spec, field.name) for field in fields(RunSpec)}


def run_key(spec: RunSpec) -> str:
    """A hash of all that decides a run's result."""
    text = json.dumps(plain(spec_values(spec), finite=False), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def name_nearest(mu: float, stored: Iterable[float], name: str = "mu") -> str:
    """A sentence that names the stored values of a parameter on either side of `mu`."""
    values = set(stored)
    below = max((value for value in values if value < mu), default=None)
    above = min((value for value in values if value > mu), default=None)
    nearest = " and ".join(f"{value:.12g}" for value in (below, above) if value is not None)
    return f"{name} = {mu:.12g} is not stored. Nearest stored: {nearest}."
