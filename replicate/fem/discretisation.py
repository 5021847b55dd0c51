"""Everything that is derived from the forms of a `FormProblem`. A worker builds its own."""

from __future__ import annotations

import hashlib
import inspect
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from replicate.arrays import Matrix, Sparse, Vector
from replicate.errors import InputError
from replicate.fem.bases import exact, field_dofs
from replicate.fem.bilinear import Bilinear, bilinear
from replicate.fem.declarations import RESERVED
from replicate.fem.equations import Equations
from replicate.fem.nodes import Nodes
from replicate.fem.polynomial import Polynomial
from replicate.fem.quadrature import Quadrature, Weight
from replicate.fem.roles import Integrands, Roles
from replicate.fem.tracing import Form, agrees_at, trace
from replicate.fem.unknowns import Unknowns
from replicate.linalg.lu.factorisation import LU, counting, factorise
from replicate.problem.ranges import GOLDEN_SECTION
from replicate.symbolic.expressions import PARAMETER, Node, are_alike, ordered
from replicate.symbolic.tensors import Tensor

FAINT = 1e-9
"""The weight of the values beside their derivatives, where they only make a norm definite."""
SEEN = 0.5
"""A rule sees nearly all of the norm of a constant or a rotation, and little of an hourglass's."""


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
    scalars: Mapping[str, float]
    weight: Weight | None

    def __reduce__(self) -> tuple[Any, ...]:
        basis = copy(self.basis)
        basis.basis = []
        return _restored, (vars(replace(self, basis=basis)),)


def _restored(given: dict[str, Any]) -> Forms:
    basis = given["basis"]
    each = (basis.elem.gbasis(basis.mapping, basis.X, k, basis.tind) for k in range(basis.Nbfun))
    basis.basis = list(each)
    return Forms(**given)


class Discretisation:
    """The unknowns, the equations and the inner product."""

    def __init__(self, forms: Forms) -> None:
        self.forms = forms
        self.cells = Quadrature(forms.basis, len(forms.scalars), forms.weight)
        self._further: dict[Any, Quadrature] = {}
        self.box = np.array([*forms.parameters.values()], dtype=float)
        self.point: list[float] = (self.box @ GOLDEN_SECTION).tolist()
        """Values of the parameters at which no term vanishes by accident."""
        named = zip(forms.parameters, self.point, strict=True)
        self.parameters = {Node(kind=PARAMETER): pair for pair in named}
        """The symbol of each parameter, with its name and a value to try."""
        terms = [(forms.form, self.cells), *((f, self.cells.on(b)) for f, b in forms.boundary)]
        self.integrands = [(q, trace(form, q, self.parameters)) for form, q in terms]
        self.basis_fields = dict(zip(self._names(), field_dofs(forms.basis), strict=True))
        self.scalars = {name: forms.basis.N + k for k, name in enumerate(forms.scalars)}
        """The dof of each unknown number."""
        self.fields = self.basis_fields | {name: np.array([k]) for name, k in self.scalars.items()}
        count = self.cells.count
        unknowns = Unknowns(self.fields, count, forms.fixed, forms.values, len(self.scalars))
        self.unknowns = unknowns
        self.equations = Equations(self.integrands, unknowns, list(self.parameters))
        self.roles = Roles(self.cells, self.equations.couplings)
        self._everywhere = Unknowns(self.fields, count, (), 0.0)
        self.norm = self._bilinear(forms.product, self.roles.norm()).at(self.point)
        """The inner product on all dofs."""
        self.mass = self._bilinear(forms.mass, self.roles.mass())
        if unknowns.moving:
            held = unknowns.trial - unknowns.test
            holding = held.T @ self.norm @ held
            self.equations = Equations(self.integrands, unknowns, list(self.parameters), holding)

    def _bilinear(self, given: Any, default: Integrands) -> Bilinear:
        return bilinear(given, default, self.cells, self._everywhere, self.parameters)

    def extension(self, point: Sequence[float]) -> Vector:
        """The smoothest function with the boundary values, as all dofs."""
        values = self.unknowns.boundary_values(point)
        if values.any():
            matrix, lu = self._smoother
            values[self.unknowns.free] = -lu.solve(matrix @ values)
        return values

    def guesses(self, given: Any, point: Sequence[float]) -> list[Vector]:
        """The unknowns of each guess that was given, with the right boundary values."""
        unknowns = self.unknowns
        count = self.forms.basis.N
        smoothest = self.extension(point)
        smoothest[count:] = list(self.forms.scalars.values())
        given = given(*point) if callable(given) else given
        if given is None:
            return [smoothest[unknowns.dofs]]
        first = given[:1] if isinstance(given, list | tuple) else given  # Lengths may differ.
        is_list = np.ndim(first) == 2
        free = unknowns.free[unknowns.free < count]
        guesses = []
        for guess in given if is_list else [given]:
            if np.shape(guess) not in ((), (count,)):
                raise InputError(
                    f"`guess` must give one number, or one for each of {count} dofs, "
                    "or a list of such vectors."
                )
            dofs = smoothest.astype(object if isinstance(guess, Tensor) else float)
            dofs[free] = np.broadcast_to(guess, count)[free]
            guesses.append(dofs[unknowns.dofs])
        return guesses

    def escape_the_rule(self, tests: Matrix) -> bool:
        """Whether the quadrature hardly sees some combination of these test functions.

        Such an hourglass mode cancels the equations in every state, as a conservation law does.
        """
        dofs = self.unknowns.test @ tests.T
        seen, whole = (self.roles.products(rule, dofs) for rule in (self.cells, exact(self.cells)))
        return bool(np.linalg.eigvals(np.linalg.pinv(whole) @ seen).real.min() < SEEN)

    def quadrature_of(self, basis: Any) -> Quadrature:
        """That of a further basis, with its own symbols. It is built once."""
        if basis not in self._further:
            self._further[basis] = self.cells.on(basis)
        return self._further[basis]

    @cached_property
    def polynomial(self) -> Polynomial:
        integrals = self.equations.integrals
        fluxes = [flux for integral in integrals for flux in integral.fluxes.values()]
        return Polynomial(fluxes, list(self.parameters), self.box, self.equations)

    @cached_property
    def nodes(self) -> Nodes:
        return Nodes(self.forms.basis, self.basis_fields)

    def is_as_written(self, dofs: Vector, point: Sequence[float]) -> bool:
        """Whether each traced form agrees with a plain call of it, at this state.

        A variable that a form reads counts as it was when the form was traced. If it has changed
        since, a plain call computes something else, and there is nothing to compare with.
        """
        forms = [self.forms.form, *(form for form, _ in self.forms.boundary)]
        for form, (quadrature, integrand) in zip(forms, self.integrands, strict=True):
            if not agrees_at(form, integrand, quadrature, dofs, self.parameters_at(point)):
                with suppress(InputError):
                    if are_alike(trace(form, quadrature, self.parameters), integrand, 0.0):
                        return False
        return True

    def parameters_at(self, point: Sequence[float]) -> dict[Node, tuple[str, float]]:
        """`parameters`, with these values."""
        named = zip(self.forms.parameters, point, strict=True)
        return dict(zip(self.parameters, named, strict=True))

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
        rows = self._bilinear(None, self.roles.norm(FAINT)).at(self.point).tocsr()[free]
        with counting():
            return rows, factorise(rows[:, free])

    def _names(self) -> list[str]:
        """As given, or else those of the form's trial arguments."""
        count = len(self.cells.layout) - self.cells.scalars
        given = self.forms.names
        taken = {*RESERVED, *self.forms.parameters, *self.forms.scalars}
        if given is not None:
            if len({*given} - taken) != count or len(given) != count:
                raise InputError(
                    f"`names` must hold {count} different names, none of them a parameter's, a "
                    f"number's or one of {', '.join(RESERVED)}."
                )
            return list(given)
        arguments = list(inspect.signature(self.forms.form).parameters)
        if len(arguments) <= 2 * len(self.cells.layout):
            arguments = ["u"] if count == 1 else [f"u{k}" for k in range(count)]
            taken = set(self.forms.scalars)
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
