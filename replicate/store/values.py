"""How numbers and settings become keys and JSON."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import fields
from typing import Any

from replicate.store.records import RunSpec


def round_mu(mu: float) -> float:
    """The value under which `mu` is stored: 12 significant digits."""
    return float(f"{mu:.12g}") + 0.0


def plain(value: Any, *, finite: bool = True) -> Any:
    """`value` in JSON's types. With `finite`, NaN and infinities become None."""
    if isinstance(value, float):
        return None if finite and not math.isfinite(value) else float(value)
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Mapping):
        return {str(name): plain(item, finite=finite) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, finite=finite) for item in value]
    return plain(value.tolist(), finite=finite) if hasattr(value, "tolist") else value


def to_json(value: Any) -> str:
    """Compact, valid JSON."""
    return json.dumps(plain(value), separators=(",", ":"), allow_nan=False)


def spec_values(spec: RunSpec) -> dict[str, Any]:
    """The fields that identify a run, by name."""
    return {field.name: getattr(spec, field.name) for field in fields(RunSpec)}


def run_key(spec: RunSpec) -> str:
    """A hash of all that decides a run's result."""
    text = json.dumps(plain(spec_values(spec), finite=False), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def name_nearest(mu: float, stored: Iterable[float]) -> str:
    """A sentence that names the stored values on either side of `mu`."""
    values = set(stored)
    below = max((value for value in values if value < mu), default=None)
    above = min((value for value in values if value > mu), default=None)
    nearest = " and ".join(f"{value:.12g}" for value in (below, above) if value is not None)
    return f"mu = {mu:.12g} is not stored. Nearest stored: {nearest}."
