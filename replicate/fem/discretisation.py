"""Everything that is derived from the forms of a `FormProblem`. A worker builds its own."""

from __future__ import annotations

import hashlib
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Sparse, Vector
from replicate.errors import InputError
from replicate.fem.bases import field_dofs
from replicate.fem.equations import Equations, FormIntegral
from replicate.fem.nodes import Nodes
from replicate.fem.polynomial import Polynomial
from replicate.fem.quadrature import Quadrature
from replicate.fem.roles import Integrands, Roles
from replicate.fem.tracing import Extras, Form, agrees_at, trace
from replicate.fem.unknowns import Unknowns
from replicate.linalg.lu.factorisation import LU, counting, factorise
from replicate.problem.pointwise import OutputIntegral
from replicate.problem.ranges import GOLDEN_SECTION
from replicate.symbolic.expressions import PARAMETER, TRIAL, Node, are_alike, derivative, ordered
from replicate.symbolic.structure import degree, is_smooth

RESERVED = ("x", "y", "z", "h", "n", "cells", "node", "mode", "mu", "branch", "component")
"""Names that `w` or an exported file has for something else than a field."""
FAINT = 1e-9
"""The weight of the values beside their derivatives, where they only make a norm definite."""

Known = tuple[Vector, Sequence[float]]
"""The unknowns, and the value of each parameter."""


@dataclass(frozen=True, eq=False)
class Forms:
    """What the user gave. Pickled, it leaves out the shape functions: nearly all of it."""

    form: Form
    basis: Any
    boundary: Sequence[tuple[Form, Any]]
    fixed: Any
    values: Any
    parameters: Mapping[str, tuple[float, float]]
    names: Sequence[str] | None
    product: Any
    mass: Any

    def __reduce__(self) -> tuple[Any, ...]:
        basis = copy(self.basis)
        basis.basis = []
        return _restored, (vars(replace(self, basis=basis)),)


def _restored(given: dict[str, Any]) -> Forms:
    basis = given["basis"]
    each = (basis.elem.gbasis(basis.mapping, basis.X, k, basis.tind) for k in range(basis.Nbfun))
    basis.basis = list(each)
    return Forms(**given)


class WithFields(Extras):
    """The `w` of a `Functional`. A field that is stored as `y_field` is also `w.y`.

    Where `w` has that name already, as it has `x` and `h`, the name keeps its meaning.
    """

    def __init__(self, given: Mapping[str, Any], fields: Mapping[str, Any]) -> None:
        own = {name.removesuffix("_field"): field for name, field in fields.items()}
        super().__init__({**own, **given, **fields})
        self._hidden = own.keys() & given.keys()

    def __getitem__(self, name: str) -> Any:
        if name in self._hidden:
            meaning = {"x": "the position", "h": "the size of a cell"}.get(name, "the parameter")
            warnings.warn(
                f"In an output, `w.{name}` is {meaning}. The field {name} is `w.{name}_field`.",
                stacklevel=1,
            )
        return super().__getitem__(name)


class Discretisation:
    """The unknowns, the equations and the inner product."""

    def __init__(self, forms: Forms) -> None:
        self.forms = forms
        self.cells = Quadrature(forms.basis)
        self.box = np.array([*forms.parameters.values()], dtype=float)
        self.point: list[float] = (self.box @ GOLDEN_SECTION).tolist()
        """Values of the parameters at which no term vanishes by accident."""
        named = zip(forms.parameters, self.point, strict=True)
        self.parameters = {Node(kind=PARAMETER): pair for pair in named}
        """The symbol of each parameter, with its name and a value to try."""
        terms = [(forms.form, self.cells), *((f, Quadrature(b)) for f, b in forms.boundary)]
        self.integrands = [(q, trace(form, q, self.parameters)) for form, q in terms]
        self.fields = dict(zip(self._names(), field_dofs(forms.basis), strict=True))
        unknowns = Unknowns(self.fields, forms.basis.N, forms.fixed, forms.values)
        self.unknowns = unknowns
        self.equations = Equations(self.integrands, unknowns, list(self.parameters))
        self.roles = Roles(self.cells, self.equations.couplings)
        self._everywhere = Unknowns(self.fields, forms.basis.N, (), 0.0)
        self.norm = self.bilinear(forms.product, self.roles.norm())(self.point)
        """The inner product on all dofs."""
        self.mass = self.bilinear(forms.mass, self.roles.mass())
        if unknowns.moving:
            held = unknowns.trial - unknowns.test
            holding = held.T @ self.norm @ held
            self.equations = Equations(self.integrands, unknowns, list(self.parameters), holding)

    def bilinear(self, given: Any, default: Integrands) -> Callable[[Sequence[float]], Sparse]:
        """From the parameters to the matrix of a bilinear form, or of a default, on all dofs."""
        count = self.unknowns.count
        if sparse.issparse(given):
            if given.shape != (count, count):
                raise InputError(f"A `product` or `mass` matrix must cover all {count} dofs.")
            return lambda point: sparse.csr_matrix(given)
        form = getattr(given, "form", given)
        terms = (
            default if given is None else [(self.cells, trace(form, self.cells, self.parameters))]
        )
        equations = Equations(terms, self._everywhere, list(self.parameters))
        if any(TRIAL in kinds for kinds in equations.couplings.values()):
            raise InputError("`product` and `mass` must be linear in the trial fields.")
        order = self._everywhere.trial
        return lambda point: order @ equations.jacobian(np.zeros(count), point) @ order.T

    def extension(self, point: Sequence[float]) -> Vector:
        """The smoothest function with the boundary values, as all dofs."""
        values = self.unknowns.boundary_values(point)
        if values.any():
            matrix, lu = self._smoother
            values[self.unknowns.free] = -lu.solve(matrix @ values)
        return values

    @cached_property
    def polynomial(self) -> Polynomial:
        integrals = self.equations.integrals
        fluxes = [flux for integral in integrals for flux in integral.fluxes.values()]
        return Polynomial(fluxes, list(self.parameters), self.box, self.equations)

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes(self.forms.basis, self.fields)

    def integrate(self, functional: Any, dofs: Vector, point: Sequence[float]) -> Any:
        """A `skfem.Functional`, whose `w` also has each field by its name."""
        basis = self.forms.basis
        given = basis.default_parameters() | dict(zip(self.forms.parameters, point, strict=True))
        splits = basis.split_indices() if len(self.fields) > 1 else [slice(None)]
        parts = zip(self._field_bases, splits, strict=True)
        values = [part.interpolate(dofs[own]) for part, own in parts]
        w = WithFields(given, dict(zip(self.fields, values, strict=True)))
        return np.sum(functional.form(w) * basis.dx, axis=(-2, -1))

    def is_as_written(self, dofs: Vector, point: Sequence[float]) -> bool:
        """Whether each traced form agrees with a plain call of it, at this state.

        A variable that a form reads counts as it was when the form was traced. If it has changed
        since, a plain call computes something else, and there is nothing to compare with.
        """
        forms = [self.forms.form, *(form for form, _ in self.forms.boundary)]
        for form, (quadrature, integrand) in zip(forms, self.integrands, strict=True):
            if not agrees_at(form, integrand, quadrature, dofs, self._at(point)):
                with suppress(InputError):
                    if are_alike(trace(form, quadrature, self.parameters), integrand, 0.0):
                        return False
        return True

    def integrand_of(self, functional: Any, states: Iterable[Known] = ()) -> Node:
        """What a `skfem.Functional` integrates, or an `InputError` if that cannot be traced.

        It is traced as the form that multiplies it by the first component of a test field, and
        must agree with a plain call at the `states`.
        """
        count = len(self.fields)

        def form(*arguments: Any) -> Any:
            w = WithFields(arguments[-1], dict(zip(self.fields, arguments[:count], strict=True)))
            test = arguments[count]
            return functional.form(w) * test[(0,) * (test.ndim - 2)]

        tested = trace(form, self.cells, self.parameters)
        for u, point in states:
            if not agrees_at(form, tested, self.cells, self.unknowns.whole(u), self._at(point)):
                raise InputError("The output computes something else with symbols than numbers.")
        return derivative(tested, next(iter(self.cells.test.values())))

    def integral_of(self, functional: Any) -> OutputIntegral:
        """A `skfem.Functional` in the unknowns, or an `InputError` if it cannot be traced."""
        integrand = self.integrand_of(functional)
        fluxes = {next(iter(self.cells.test)): integrand}
        integral = FormIntegral(self.cells, fluxes, self.unknowns, list(self.parameters))
        is_quadratic = degree(integrand) <= 2 and PARAMETER not in integrand.kinds

        def written(u: Vector, point: Sequence[float]) -> float:
            return float(
                np.asarray(self.integrate(functional, self.unknowns.whole(u), point)).item()
            )

        return OutputIntegral(integral, is_quadratic, is_smooth(integrand), written)

    def _at(self, point: Sequence[float]) -> dict[Node, tuple[str, float]]:
        """`parameters`, with these values."""
        named = zip(self.forms.parameters, point, strict=True)
        return dict(zip(self.parameters, named, strict=True))

    @cached_property
    def _field_bases(self) -> list[Any]:
        """A basis for each field, since interpolating on a composite one rebuilds them all."""
        basis = self.forms.basis
        return [basis.with_element(e) for e in getattr(basis.elem, "elems", ())] or [basis]

    def description(self) -> list[Any]:
        """The forms as they were traced, the mesh, the element and the fixed dofs."""
        symbols = list(self.parameters)
        described = []
        for quadrature, integrand in self.integrands:
            nodes = ordered(
                [*symbols, *quadrature.trial.values(), *quadrature.test.values(), integrand]
            )
            place = {f: k for k, f in enumerate(nodes)}
            steps = [[f.op.__name__, *map(place.get, f.args)] for f in nodes if f.args]
            values = [f.value for f in nodes if f.value is not None] + [quadrature.weights]
            described.append([steps, *map(_moments, values), _hash(quadrature.basis.element_dofs)])
        mesh = self.forms.basis.mesh
        unknowns = self.unknowns
        numbers = [*mesh.p, unknowns.boundary_values(self.point)]
        return [described, list(self.fields), _hash(unknowns.dofs), *map(_moments, numbers)]

    @cached_property
    def _smoother(self) -> tuple[Sparse, LU]:
        free = self.unknowns.free
        rows = self.bilinear(None, self.roles.norm(FAINT))(self.point).tocsr()[free]
        with counting():
            return rows, factorise(rows[:, free])

    def _names(self) -> list[str]:
        """As given, or else those of the form's trial arguments."""
        count = len(self.cells.layout)
        given = self.forms.names
        taken = {*RESERVED, *self.forms.parameters}
        if given is not None:
            if len({*given} - taken) != count or len(given) != count:
                raise InputError(
                    f"`names` must hold {count} different names, none of them a parameter's or "
                    f"one of {', '.join(RESERVED)}."
                )
            return list(given)
        arguments = list(inspect.signature(self.forms.form).parameters)
        if len(arguments) <= 2 * count:
            return ["u"] if count == 1 else [f"u{k}" for k in range(count)]
        return [f"{name}_field" if name in taken else name for name in arguments[:count]]


def _hash(indices: Any) -> str:
    return hashlib.sha256(np.ascontiguousarray(indices, dtype="<i8").tobytes()).hexdigest()


def _moments(values: Any) -> list[str]:
    """Weighted sums of the positive and the negative part, short of the last digits.

    Those differ between machines, where a stored model is still to be found.
    """
    values = np.ravel(values)
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(values))
    return [f"{weights @ part:.11e}" for part in (np.abs(values), values + 2 * np.abs(values))]
