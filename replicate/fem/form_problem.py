"""A problem given as a weak form on a scikit-fem basis."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import skfem

from replicate.arrays import Sparse, Variables, Vector
from replicate.errors import InputError
from replicate.fem.bases import mended
from replicate.fem.bounds.forms import FormBounds
from replicate.fem.declarations import (
    checked_bases,
    checked_function,
    checked_outputs,
    declared_parameters,
)
from replicate.fem.discretisation import Discretisation, Forms
from replicate.fem.regularity import require_regular
from replicate.fem.resolution import GradientRecovery
from replicate.fem.tracing import Form
from replicate.problem.base import Outputs, Problem, is_replaced
from replicate.problem.bounds import DerivedBounds
from replicate.problem.fingerprint.definition import SEEN, digest, fingerprint
from replicate.problem.pointwise import OutputIntegral, Split
from replicate.problem.ranges import Interval, ranges
from replicate.symbolic.affine import affine_map
from replicate.symbolic.functions import passing_floats


class FormProblem(Problem):
    """A weak form on a scikit-fem basis. Its Jacobian, norm and reduced model are derived.

    The equations are ∫ form = 0 for every test function that vanishes on the fixed dofs. The
    guide to weak forms gives the details and the defaults.

    Parameters
    ----------
    form
        A function of each trial field, each test field and ``w``, which has the position ``w.x``
        and the parameters.
    basis
        A ``skfem.Basis``. For several fields, multiply their elements.
    fixed, values
        The dofs with a Dirichlet condition, and their values, which may be a function of the
        parameters.
    parameters, parameter_range, parameter_defaults
        As for `Problem`.
    outputs
        By name, functions of the vector of all dofs, or ``skfem.Functional`` objects.
    boundary
        Further pairs of a form and its basis.
    guess
        A number, a vector of all dofs, or a function of the parameters that returns one. In a
        list of vectors, all but the first are the `Problem.other_guesses`.
    product, mass
        The inner product and the mass matrix, as bilinear forms or as matrices on all dofs.
    lipschitz
        A function of all dofs, the parameters and a radius, if you know a smaller constant than
        the derived one.
    names, name
        Of the fields, and of the problem.
    admissible
        A function of all dofs that gives False for a solution that means nothing.
    """

    engine = "skfem"

    def __init__(
        self,
        form: Form,
        basis: Any,
        *,
        fixed: Any = (),
        values: Any = 0.0,
        parameters: Mapping[str, Interval] | None = None,
        parameter_range: Interval | None = None,
        parameter_defaults: Mapping[str, float] | None = None,
        outputs: Mapping[str, Any] | None = None,
        boundary: Sequence[tuple[Form, Any]] = (),
        guess: Any = None,
        product: Any = None,
        mass: Any = None,
        lipschitz: Callable[..., float] | None = None,
        names: Sequence[str] | None = None,
        name: str | None = None,
        admissible: Callable[[Vector], bool] | None = None,
    ) -> None:
        self.parameters = declared_parameters(parameters, parameter_range)
        if parameter_range is not None:
            self.parameter_range = parameter_range
        taken = {"x", "h", "n"} & set(self.parameters)
        if taken:
            raise InputError(f"A form has `w.{min(taken)}` already. Rename that parameter.")
        form = getattr(form, "form", form)
        own = getattr(form, "__name__", "")
        self.name = name or (own if own.isidentifier() else "form")
        self.parameter_defaults = dict(parameter_defaults or {})
        self._outputs = checked_outputs(outputs or {})
        self._guess = guess
        if lipschitz:
            vars(self)["lipschitz"] = partial(self._of_dofs, lipschitz)
        if admissible is not None:
            vars(self)["admissible"] = partial(self._admits, checked_function(admissible))
        boundary = [(term, mended(part)) for term, part in checked_bases(basis, boundary)]
        terms = form, mended(basis), boundary
        values = 0.0 if values is None else values
        self._forms = Forms(*terms, fixed, values, self.parameters, names, product, mass)
        space = self._space
        polynomial = self._space.polynomial
        self.size = space.unknowns.size
        self.blocks = space.unknowns.blocks
        self.degree = polynomial.degree
        self.mu_powers = polynomial.powers
        jacobian = partial(space.equations.jacobian, point=space.point)
        require_regular(self.name, jacobian, FormProblem.guess(self, *space.point), self.blocks)

    def dofs(self, u: Vector) -> Vector:
        """Turn a solution into what scikit-fem takes.

        Parameters
        ----------
        u
            The ``u`` of a solution or a prediction.

        Returns
        -------
        numpy.ndarray
            The vector of all dofs of the basis, the fixed ones included.
        """
        return affine_map(self._space.unknowns.whole, u)

    def residual(self, u: Vector, *point: float) -> Vector:
        return self._space.equations.residual(u, point)

    def jacobian(self, u: Vector, *point: float) -> Sparse:
        return self._space.equations.jacobian(u, point)

    def guess(self, *point: float) -> Vector:
        return self._guesses(point)[0]

    def other_guesses(self, *point: float) -> Sequence[Vector]:
        return self._guesses(point)[1:]

    def outputs(self, u: Vector, *point: float) -> Outputs:
        dofs = self.dofs(u)
        items = self._outputs.items()
        return {name: self._output(name, item, dofs, point) for name, item in items} or {
            "mean": float(np.mean(dofs[next(iter(self._space.fields.values()))]))
        }

    def parameter_terms(self, *point: float) -> Vector | None:
        return self._space.polynomial.terms(point)

    @property
    def split_terms(self) -> Split:
        return self._space.equations

    def symbolic_outputs(self, u: Any, *point: Any) -> Mapping[str, Any]:
        """Each function by itself, so that one which refuses symbols does not stop the others."""
        if is_replaced(self, "outputs", FormProblem):
            return super().symbolic_outputs(u, *point)
        dofs = self.dofs(u)
        if not self._outputs:
            return {"mean": np.mean(dofs[next(iter(self._space.fields.values()))])}
        traced = {}
        for name, item in self._outputs.items():
            if not isinstance(item, skfem.Functional):
                with suppress(Exception):
                    traced[name] = passing_floats(item)(dofs)
        return traced

    def output_integral(self, name: str) -> OutputIntegral | None:
        output = self._own_outputs().get(name)
        if not isinstance(output, skfem.Functional):
            return None
        try:
            return self._space.integral_of(output)
        except InputError:  # It is no expression that can be differentiated at each point.
            return None

    @property
    def derived_bounds(self) -> DerivedBounds | None:
        """None if the equations have been replaced, and so may not be those of the forms."""
        if any(is_replaced(self, method, FormProblem) for method in ("residual", "jacobian")):
            return None
        if self._bounds.product is not self.product:
            del self._bounds
        return self._bounds

    @cached_property
    def product(self) -> Sparse:
        """It does not couple the free dofs to boundary values that are unknowns."""
        norm = self._space.norm
        free = self._space.unknowns.test
        held = self._space.unknowns.trial - free
        return (free.T @ norm @ free + held.T @ norm @ held).tocsr()

    @cached_property
    def mass(self) -> Sparse:
        return self._mass(self._space.point)

    def mass_at(self, *point: float) -> Sparse:
        return self._mass(point) if callable(self._forms.mass) else self.mass

    @cached_property
    def lifting(self) -> Vector:
        unknowns = self._space.unknowns
        return np.zeros(self.size) if unknowns.moving else self._space.extension(())[unknowns.dofs]

    def supremizer(self, mode: Vector) -> Vector | None:
        load = self._constraints @ mode
        return np.asarray(load) if load.any() else None

    def norms(self, u: Vector) -> dict[str, float]:
        """With the boundary values. Where those are unknowns, their block has its field's norm."""
        dofs = self.dofs(u)
        squares = dofs * (self._space.norm @ dofs)
        fields = self._space.fields
        own = {
            name: name if name in fields else name.removesuffix("_boundary") for name in self.blocks
        }
        return {name: float(np.sqrt(abs(squares[fields[own[name]]].sum()))) for name in own}

    def fields(self, u: Vector) -> Variables:
        return self._space.nodes.fields(self.dofs(u))

    def state(self, fields: Variables) -> Vector:
        return np.asarray(self._space.nodes.dofs(fields)[self._space.unknowns.dofs])

    def geometry(self) -> Variables:
        return self._space.nodes.geometry

    @cached_property
    def definition(self) -> str:
        return digest([self._traced, fingerprint(self)])

    def _hash_equations(self) -> str:
        return digest([self._traced, super()._hash_equations()])

    def __getstate__(self) -> dict[str, Any]:
        return {
            k: v for k, v in vars(self).items() if k not in ("_space", "_bounds", "_recovery", SEEN)
        }

    def _inputs(self) -> tuple[Any, ...]:
        """All that the user can still change in place. The basis has been read for good."""
        forms = self._forms
        lipschitz = vars(self).get("lipschitz")
        terms = forms.form, *(form for form, _ in forms.boundary)
        outputs = [o.form if isinstance(o, skfem.Functional) else o for o in self._outputs.values()]
        given = forms.values, forms.product, forms.mass, self._guess, *outputs
        others = *(getattr(lipschitz, "args", [lipschitz])), repr(ranges(self))
        others += (*getattr(vars(self).get("admissible"), "args", ()),)
        return tuple(item for item in (*terms, *given, *others) if item is not None)

    @cached_property
    def _space(self) -> Discretisation:
        """A worker traces the forms again, and must get what was traced here."""
        space = Discretisation(self._forms)
        traced = digest(space.description())
        self._traced: str = getattr(self, "_traced", traced)
        if traced != self._traced:
            raise InputError(
                f"The form of {self.name} reads a variable that has changed since the problem was "
                "built. Build each problem in a function, which keeps its variables apart."
            )
        return space

    @cached_property
    def _bounds(self) -> FormBounds:
        return FormBounds(self._space, self.product, self._own_outputs)

    def _own_outputs(self) -> Mapping[str, Any]:
        return {} if is_replaced(self, "outputs", FormProblem) else self._outputs

    def _guesses(self, point: Sequence[float]) -> list[Vector]:
        """Each that was given, with the right boundary values."""
        unknowns = self._space.unknowns
        smoothest = self._space.extension(point)
        given = self._guess(*point) if callable(self._guess) else self._guess
        if given is None:
            return [smoothest[unknowns.dofs]]
        first = given[:1] if isinstance(given, list | tuple) else given  # Lengths may differ.
        is_list = np.ndim(first) == 2
        guesses = []
        for guess in given if is_list else [given]:
            if np.shape(guess) not in ((), smoothest.shape):
                raise InputError(
                    f"`guess` must give one number, or one for each of {len(smoothest)} dofs, "
                    "or a list of such vectors."
                )
            dofs = smoothest.copy()
            dofs[unknowns.free] = np.broadcast_to(guess, dofs.shape)[unknowns.free]
            guesses.append(dofs[unknowns.dofs])
        return guesses

    def _mass(self, point: Sequence[float]) -> Sparse:
        test = self._space.unknowns.test
        return (test.T @ self._space.mass(point) @ test).tocsr()

    @cached_property
    def _constraints(self) -> Sparse:
        """The Jacobian's columns of each multiplier, in the rows of the fields it constrains."""
        space = self._space
        field = np.zeros(space.unknowns.count, dtype=int)
        for k, dofs in enumerate(space.fields.values()):
            field[dofs] = k
        field[space.unknowns.fixed] = -1
        jacobian = self.jacobian(self.guess(*space.point), *space.point)
        return space.roles.constraints(jacobian, field[space.unknowns.dofs])

    def _confirm(self, u: Vector, typical: Callable[[], float], *point: float) -> None:
        if not self._space.is_as_written(self.dofs(u), point):
            raise InputError(
                f"At a solution, the form of {self.name} computes something else with numbers than "
                "it did with symbols. It must work on each quadrature point by itself, whatever "
                "the shape and the type of its arguments."
            )

    def _roughness(self, u: Vector) -> float:
        return self._recovery.relative_error(self.dofs(u))

    @cached_property
    def _recovery(self) -> GradientRecovery:
        return GradientRecovery(self._forms.basis)

    def _admits(self, function: Callable[[Vector], bool], u: Vector, *point: float) -> bool:
        return function(self.dofs(u))

    def _of_dofs(self, function: Callable[..., float], u: Vector, *others: float) -> float:
        return function(self.dofs(u), *others)

    def _output(self, name: str, item: Any, dofs: Vector, point: Sequence[float]) -> float:
        try:
            if isinstance(item, skfem.Functional):
                value = self._space.integrate(item, dofs, point)
            else:
                value = item(dofs.copy())
            return float(np.asarray(value).item())
        except Exception as error:
            raise InputError(
                f"{self.name}: the output {name!r} must give one number. {error}"
            ) from error
