"""Turning a user's form into an expression, and refusing one that is no weak form."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import skfem

from replicate.errors import InputError
from replicate.fem.quadrature import Component, Quadrature
from replicate.symbolic.expressions import TEST, Node, node
from replicate.symbolic.programs import Program
from replicate.symbolic.structure import degree
from replicate.symbolic.tensors import NO_POINTS, at_points, objects, tensor
from replicate.words import counted

Form = Callable[..., Any]
AGREEMENT = 1e-10
"""A form and its expression differ by round-off only: by less than this, relative to the form."""


class Extras(dict[str, Any]):
    """The last argument of a form, `w`."""

    def __missing__(self, name: str) -> Any:
        raise InputError(f"There is no parameter {name!r}. `w` has {', '.join(self)}.")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def trace(form: Form, quadrature: Quadrature, parameters: Mapping[Node, tuple[str, float]]) -> Node:
    """The integrand of a form. Each symbol in `parameters` has a name and a value to try.

    `w.x` is first given as expressions, which can share an array with fields, and if the form
    cannot use those, as plain numbers. On very few cells or facets a constant matrix may have the
    shape of data at the points, so last of all no array is taken for such data. The result must
    agree with a plain call of the form.
    """
    _require_arguments(form, len(quadrature.layout))
    random = np.random.default_rng(0)
    geometry = quadrature.basis.default_parameters()
    symbols = [*quadrature.trial.values(), *quadrature.test.values()]
    sample: dict[Node, Any] = {s: random.uniform(0.1, 0.9, quadrature.shape) for s in symbols}
    with np.errstate(all="ignore"), at_points(quadrature.shape):
        plain = _plain_call(form, quadrature, sample, Extras(geometry | dict(parameters.values())))
        sample = {s: values.ravel() for s, values in sample.items()}
        sample |= {symbol: value for symbol, (_, value) in parameters.items()}
        named = {name: tensor(symbol) for symbol, (name, _) in parameters.items()}
        symbolic = {name: tensor(values) for name, values in geometry.items()}
        attempts = [(symbolic, quadrature.shape), (geometry, quadrature.shape)]
        attempts.append((symbolic, NO_POINTS))
        complaints = []
        for known, points in attempts:
            fields = _fields(quadrature, _symbolic)
            try:
                with at_points(points):
                    expression = node(objects(form(*fields, Extras(known | named))).item())
            except Exception as error:
                complaints.append(f"The form cannot be differentiated{_where(error)}: {error}.")
                continue
            if _agree(Program.of(list(sample), [expression])(*sample.values())[0], plain):
                _require_linear(expression, sample, quadrature)
                return expression
            complaints.append(
                "The form must work on each quadrature point by itself. It cannot take a sum, a "
                "mean or a maximum of a field over cells or points, nor draw random numbers."
            )
    raise InputError(complaints[1])  # That of the attempt that allows the most.


def _fields(quadrature: Quadrature, build: Callable[[dict[str, Any]], Any]) -> list[Any]:
    """The trial and then the test fields, each built from arrays of its symbols."""

    def array(symbols: Mapping[Component, Node], field: int, name: str) -> Any:
        own = [symbol for c, symbol in symbols.items() if c[:2] == (field, name)]
        return np.array(own, dtype=object).reshape(quadrature.layout[field][name])

    return [
        build({name: array(symbols, field, name) for name in shapes})
        for symbols in (quadrature.trial, quadrature.test)
        for field, shapes in enumerate(quadrature.layout)
    ]


def _symbolic(arrays: dict[str, Any]) -> Any:
    parts = {name: tensor(array[..., None, None]) for name, array in arrays.items()}
    field = parts.pop("value")
    vars(field).update(parts)
    return field


def _plain_call(form: Form, quadrature: Quadrature, sample: Mapping[Node, Any], w: Extras) -> Any:
    def numeric(arrays: dict[str, Any]) -> Any:
        parts = {
            name: np.reshape([sample[s] for s in array.flat], array.shape + quadrature.shape)
            for name, array in arrays.items()
        }
        return skfem.DiscreteField(**parts)

    try:
        values = form(*_fields(quadrature, numeric), w)
    except InputError:
        raise
    except Exception as error:
        message = f"The form fails{_where(error)}: {type(error).__name__}: {error}"
        raise InputError(message) from error
    if not isinstance(values, np.ndarray) or values.shape != quadrature.shape:
        found = f"shape {values.shape}" if isinstance(values, np.ndarray) else type(values).__name__
        raise InputError(
            f"The form must return one number for each cell and quadrature point, an array of "
            f"shape {quadrature.shape}, not {found}. Contract vectors with `dot` and matrices with "
            "`ddot`, and add all equations up."
        )
    if np.iscomplexobj(values):
        raise InputError("The form is complex. Split it into real and imaginary parts.")
    return np.asarray(values).ravel()


def _agree(traced: Any, plain: Any) -> bool:
    sizes = np.abs(plain[np.isfinite(plain)])
    typical = np.median(sizes) if sizes.size else 0.0
    return bool(
        (np.isclose(traced, plain, AGREEMENT, AGREEMENT * typical) | ~np.isfinite(plain)).all()
    )


def _require_arguments(form: Form, count: int) -> None:
    try:
        inspect.signature(form).bind(*range(2 * count + 1))
    except TypeError as error:
        raise InputError(
            f"The basis has {counted(count, 'field')}, so a form is a function of "
            f"{2 * count + 1} arguments: each trial field, each test field, and `w`."
        ) from error


def _require_linear(expression: Node, sample: Mapping[Node, Any], quadrature: Quadrature) -> None:
    if degree(expression, TEST) > 1:
        raise InputError(
            "The form is not linear in its test fields. They come after all the trial fields."
        )
    untested = {**sample} | dict.fromkeys(quadrature.test.values(), 0.0)
    if np.any(np.abs(Program.of(list(untested), [expression])(*untested.values())[0]) > 0):
        raise InputError("A term of the form is not multiplied by a test field.")


def _where(error: Exception) -> str:
    """The last line of the user's own that an error passed."""
    libraries = [Path(__file__).parents[1], *(Path(m.__path__[0]) for m in (np, skfem))]
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not any(map(Path(frame.filename).is_relative_to, libraries))
    ]
    return f" at `{frames[-1].line}`" if frames and frames[-1].line else ""
