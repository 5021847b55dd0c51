"""Turning a user's form into an expression, and refusing one that is no weak form."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import skfem

from replicate.arrays import Vector
from replicate.errors import InputError
from replicate.fem.quadrature import Component, Quadrature
from replicate.symbolic.expressions import TEST, Node, are_alike, node, ordered
from replicate.symbolic.programs import Program
from replicate.symbolic.structure import degree
from replicate.symbolic.tensors import NO_POINTS, Shape, Tensor, at_points, objects, tensor
from replicate.words import counted

Form = Callable[..., Any]
AGREEMENT = 1e-10
"""A form and its expression differ by round-off only: by less than this, relative to the form."""
FOREIGN = "foreign"
"""The kind of symbol for a value at some other point."""
OWN_PLACES = np.eye(3, k=1, dtype=bool)
"""By cell and point. They share no row or column, are in no corner, and do not mirror each other.
So a sum, a shift, a reversal or an index along either axis brings in some other place."""
DISTURBANCES = 3
"""Random errors can cancel by chance, but not so many times."""
NOT_POINTWISE = (
    "The form must work on each quadrature point by itself. It cannot take a sum, a mean or a "
    "maximum of a field over cells or points, nor draw random numbers."
)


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
    agree with a plain call of the form, and must not mix the expressions of different points.
    """
    _require_arguments(form, quadrature)
    random = np.random.default_rng(0)
    symbols = [*quadrature.trial.values(), *quadrature.test.values()]
    sample: dict[Node, Any] = {s: random.uniform(0.1, 0.9, quadrature.shape) for s in symbols}
    with np.errstate(all="ignore"), at_points(quadrature.shape):
        plain = _plain_call(form, quadrature, sample, dict(parameters.values()))
        sample = {s: values.ravel() for s, values in sample.items()}
        sample |= {symbol: value for symbol, (_, value) in parameters.items()}
        call = _SymbolicCall(form, quadrature, parameters)
        attempts = [(call.symbolic, quadrature.shape), (call.numeric, quadrature.shape)]
        attempts.append((call.symbolic, NO_POINTS))
        complaints = []
        agreeing = []
        for geometry, points in attempts:
            try:
                expression = call.integrand(geometry, points)
            except Exception as error:
                complaints.append(f"The form cannot be differentiated{_where(error)}: {error}.")
                continue
            traced = Program.of(list(sample), [expression])(*sample.values())[0]
            if _agreeing(traced, plain).all():
                agreeing.append(expression)
                if call.is_pointwise(geometry, points):
                    _require_linear(expression, sample, quadrature)
                    # Mixing points is harmless if they have one value, as those of `w.h` may. The
                    # first expression is then right, and stored results are found by its hash.
                    return next(e for e in agreeing if are_alike(e, expression, AGREEMENT))
            complaints.append(NOT_POINTWISE)
    raise InputError(complaints[1])  # That of the attempt that allows the most.


def agrees_at(
    form: Form,
    integrand: Node,
    quadrature: Quadrature,
    dofs: Vector,
    parameters: Mapping[Node, tuple[str, float]],
) -> bool:
    """Whether a form's integrand is what a plain call gives, for these dofs and parameters.

    At a solution the terms may cancel, so that both results are only round-off. A point where they
    differ is therefore excused if errors of the size `AGREEMENT` in each step would explain that.
    """
    random = np.random.default_rng(0)
    sample: dict[Node, Any] = {
        symbol: quadrature.interpolate(component, dofs)
        for component, symbol in quadrature.trial.items()
    }
    sample |= {s: random.uniform(0.1, 0.9, quadrature.shape) for s in quadrature.test.values()}
    with np.errstate(all="ignore"):
        try:
            plain = _plain_call(form, quadrature, sample, dict(parameters.values()))
        except InputError:
            return False
        sample = {s: values.ravel() for s, values in sample.items()}
        sample |= {symbol: np.float64(value) for symbol, (_, value) in parameters.items()}
        traced = Program.of(list(sample), [integrand])(*sample.values())[0]
        agreeing = _agreeing(traced, plain)
        for _ in range(DISTURBANCES):
            if not agreeing.all():
                effect = np.abs(_disturbed(integrand, sample, random) - traced)
                agreeing |= np.isfinite(traced) & ~(np.abs(plain - traced) > effect)
    return bool(agreeing.all())


def _disturbed(expression: Node, sample: Mapping[Node, Any], random: np.random.Generator) -> Any:
    """The value of an expression, with a random relative error in the result of each step."""
    values = dict(sample)
    for f in ordered([expression]):
        if f.args:
            exact = f.op(*(values[arg] for arg in f.args))
            values[f] = exact * (1 + AGREEMENT * random.standard_normal(np.shape(exact)))
        elif not f.kinds:
            values[f] = f.value
    return values[expression]


class _SymbolicCall:
    """Calls a form with expressions for its fields and parameters."""

    def __init__(
        self, form: Form, quadrature: Quadrature, parameters: Mapping[Node, tuple[str, float]]
    ) -> None:
        self._form = form
        self._quadrature = quadrature
        self._named = {name: tensor(symbol) for symbol, (name, _) in parameters.items()}
        self.numeric = quadrature.basis.default_parameters()
        self.symbolic = {name: tensor(values) for name, values in self.numeric.items()}
        """The geometry, such as `w.x`, as numbers and as expressions."""

    def integrand(self, geometry: Mapping[str, Any], points: Shape) -> Node:
        """One place in the tensors stands for all points."""
        result = self._result(geometry, points, np.ones((1, 1), dtype=bool))
        if result.size != 1:
            raise TypeError("an array lacks the axis of cells or of points. Use keepdims=True")
        return node(result.item())

    def is_pointwise(self, geometry: Mapping[str, Any], points: Shape) -> bool:
        """Whether the result at a point is made of that point's expressions alone.

        With one place for all points, a mean over a cell looks like the value at the point. A
        comparison of numbers can miss that, if the term is zero for the values that are tried. So
        the form is called with several places, of which all but the `OWN_PLACES` hold a foreign
        symbol. The results in the own places must be free of it.
        """
        try:
            result = np.broadcast_to(self._result(geometry, points, OWN_PLACES), OWN_PLACES.shape)
            return not any(FOREIGN in node(item).kinds for item in result[OWN_PLACES])
        except Exception:
            return False

    def _result(self, geometry: Mapping[str, Any], points: Shape, own: Any) -> Any:
        foreign = np.array(Node(kind=FOREIGN), dtype=object)

        def spread(array: Any) -> Tensor:
            return tensor(np.where(own, np.asarray(array), foreign))

        def field(arrays: dict[str, Any]) -> Tensor:
            parts = {name: spread(array[..., None, None]) for name, array in arrays.items()}
            value = parts.pop("value")
            vars(value).update(parts)
            return value

        with at_points(points, own.shape):
            if geometry is self.symbolic:
                geometry = {name: spread(item) for name, item in geometry.items()}
            w = Extras({**geometry, **self._named})
            return objects(self._form(*_fields(self._quadrature, field), w))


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


def _plain_call(
    form: Form, quadrature: Quadrature, sample: Mapping[Node, Any], parameters: Mapping[str, float]
) -> Any:
    def numeric(arrays: dict[str, Any]) -> Any:
        parts = {
            name: np.reshape([sample[s] for s in array.flat], array.shape + quadrature.shape)
            for name, array in arrays.items()
        }
        return skfem.DiscreteField(**parts)

    w = Extras(quadrature.basis.default_parameters() | dict(parameters))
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


def _agreeing(traced: Any, plain: Any) -> Any:
    """For each point, whether the two values agree."""
    sizes = np.abs(plain[np.isfinite(plain)])
    typical = np.median(sizes) if sizes.size else 0.0
    return np.isclose(traced, plain, AGREEMENT, AGREEMENT * typical) | ~np.isfinite(plain)


def takes_fields(form: Form, count: int) -> bool:
    """Whether a form can be called with so many trial fields, as many test fields, and `w`."""
    try:
        inspect.signature(form).bind(*range(2 * count + 1))
    except TypeError:
        return False
    return True


def _require_arguments(form: Form, quadrature: Quadrature) -> None:
    count = len(quadrature.layout)
    if takes_fields(form, count):
        return
    fields = f"The basis has {counted(count - quadrature.scalars, 'field')}"
    arguments = "each trial field, each test field"
    if quadrature.scalars:
        fields += f" and `scalars` has {counted(quadrature.scalars, 'number')}"
        arguments = "each trial field, each number, each test field, each test number"
    raise InputError(
        f"{fields}, so a form is a function of {2 * count + 1} arguments: {arguments}, and `w`."
    )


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
