"""A problem given as a weak form on a scikit-fem basis."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from replicate.arrays import Sparse, Variables, Vector
from replicate.errors import InputError
from replicate.fem.bases import mended
from replicate.fem.bounds.forms import FormBounds
from replicate.fem.declarations import (
    checked_bases,
    checked_function,
    checked_outputs,
    checked_scalars,
    declared_parameters,
)
from replicate.fem.discretisation import Discretisation, Forms
from replicate.fem.functionals import FormOutput, integrated
from replicate.fem.quadrature import Weight
from replicate.fem.regularity import require_regular
from replicate.fem.resolution import GradientRecovery
from replicate.fem.spatial_factor import has_spatial_factor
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
        By name, functions of the vector of all dofs, or ``skfem.Functional`` objects. A pair of
        such an object and a basis on facets is an integral over those facets.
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
    scalars
        Unknown numbers by name, with their guesses. A form takes each after the trial fields, and
        its test number after the test fields.
    weight
        A function of the position that multiplies every integral, as the radius does about an axis.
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
        scalars: Mapping[str, float] | None = None,
        weight: Weight | None = None,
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
        self._guess = guess
        if lipschitz:
            vars(self)["lipschitz"] = partial(self._of_dofs, lipschitz)
        if admissible is not None:
            vars(self)["admissible"] = partial(self._admits, checked_function(admissible))
        boundary = [(term, mended(part)) for term, part in checked_bases(basis, boundary)]
        terms = form, mended(basis), boundary
        values = 0.0 if values is None else values
        self._outputs = checked_outputs(outputs or {}, basis)
        scalars = checked_scalars(scalars or {}, self.parameters)
        self._forms = Forms(
            *terms, fixed, values, self.parameters, names, product, mass, scalars, weight
        )
        space = self._space
        polynomial = self._space.polynomial
        self.size = space.unknowns.size
        self.blocks = space.unknowns.blocks
        self.degree = polynomial.degree
        self.mu_powers = polynomial.powers
        jacobian = partial(space.equations.jacobian, point=space.point)
        start = FormProblem.guess(self, *space.point)
        require_regular(self, jacobian, start, space.point, are_spurious=space.escape_the_rule)

    def dofs(self, u: Vector) -> Vector:
        """Turn a solution into what scikit-fem takes.

        Parameters
        ----------
        u
            The ``u`` of a solution or a prediction.

        Returns
        -------
        numpy.ndarray
            The vector of all dofs of the basis, the fixed ones included. The `scalars` are not
            among them: `fields` has those.
        """
        unknowns = self._space.unknowns
        return affine_map(lambda v: unknowns.whole(v)[: self._forms.basis.N], u)

    def residual(self, u: Vector, *point: float) -> Vector:
        return self._space.equations.residual(u, point)

    def jacobian(self, u: Vector, *point: float) -> Sparse:
        return self._space.equations.jacobian(u, point)

    def guess(self, *point: float) -> Vector:
        return self._space.guesses(self._guess, point)[0]

    def other_guesses(self, *point: float) -> Sequence[Vector]:
        return self._space.guesses(self._guess, point)[1:]

    def outputs(self, u: Vector, *point: float) -> Outputs:
        if not self._outputs:
            return {"mean": float(np.mean(self.dofs(u)[next(iter(self._space.fields.values()))]))}
        return {name: self._output(name, u, point) for name in self._outputs}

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
            if name not in self._integrals():
                with suppress(Exception):
                    traced[name] = passing_floats(item)(dofs)
        return traced

    def output_integral(self, name: str) -> OutputIntegral | None:
        output = self._own_integrals().get(name)
        if output is None:
            return None
        try:
            return output.in_unknowns()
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
        return self._mass(point) if self._space.mass.varies else self.mass

    @cached_property
    def lifting(self) -> Vector:
        unknowns = self._space.unknowns
        return np.zeros(self.size) if unknowns.moving else self._space.extension(())[unknowns.dofs]

    def supremizer(self, mode: Vector) -> Vector | None:
        load = self._constraints @ mode
        return np.asarray(load) if load.any() else None

    def norms(self, u: Vector) -> dict[str, float]:
        """With the boundary values. Where those are unknowns, their block has its field's norm."""
        dofs = self._space.unknowns.whole(u)
        squares = dofs * (self._space.norm @ dofs)
        fields = self._space.fields
        own = {
            name: name if name in fields else name.removesuffix("_boundary") for name in self.blocks
        }
        return {name: float(np.sqrt(abs(squares[fields[own[name]]].sum()))) for name in own}

    def fields(self, u: Vector) -> Variables:
        dofs = self._space.unknowns.whole(u)
        scalars: Variables = {
            name: ((), np.array(dofs[k])) for name, k in self._space.scalars.items()
        }
        return self._space.nodes.fields(self.dofs(u)) | scalars

    def state(self, fields: Variables) -> Vector:
        scalars = [fields[name][1] for name in self._space.scalars]
        dofs = np.append(self._space.nodes.dofs(fields), scalars)
        return np.asarray(dofs[self._space.unknowns.dofs])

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
        forms_of_outputs = {name: o.functional.form for name, o in self._integrals().items()}
        outputs = (self._outputs | forms_of_outputs).values()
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
        return FormBounds(self._space, self.product, self._own_integrals)

    def _integrals(self) -> dict[str, FormOutput]:
        return integrated(self._outputs, self._space)

    def _own_integrals(self) -> dict[str, FormOutput]:
        return {} if is_replaced(self, "outputs", FormProblem) else self._integrals()

    def _mass(self, point: Sequence[float]) -> Sparse:
        test = self._space.unknowns.test
        return (test.T @ self._space.mass.at(point) @ test).tocsr()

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
        if not self._space.is_as_written(self._space.unknowns.whole(u), point):
            raise InputError(
                f"At a solution, the form of {self.name} computes something else with numbers than "
                "it did with symbols. It must work on each quadrature point by itself, whatever "
                "the shape and the type of its arguments."
            )

    def _ignores_parameters(self, method: str) -> bool:
        if is_replaced(self, method, FormProblem):
            return False
        if method == "mass_at":
            return not self._space.mass.varies
        return not (callable(self._guess) or self._space.unknowns.moving)

    def _doubts(self) -> list[str]:
        _, integrand = self._space.integrands[0]
        is_given = self._forms.mass is not None or is_replaced(self, "mass_at", FormProblem)
        if is_given or not has_spatial_factor(integrand):
            return []
        return [
            f"Every term of {self.name} has one factor that varies in space, which the default "
            "mass lacks. If it belongs to the volume, as the radius about an axis does, stability "
            "is wrong: take it out of the form, and give it as `weight`. Otherwise give `mass`."
        ]

    def _roughness(self, u: Vector) -> float:
        return self._recovery.relative_error(self.dofs(u))

    @cached_property
    def _recovery(self) -> GradientRecovery:
        return GradientRecovery(self._forms.basis)

    def _admits(self, function: Callable[[Vector], bool], u: Vector, *point: float) -> bool:
        return function(self.dofs(u))

    def _of_dofs(self, function: Callable[..., float], u: Vector, *others: float) -> float:
        return function(self.dofs(u), *others)

    def _output(self, name: str, u: Vector, point: Sequence[float]) -> float:
        integral = self._integrals().get(name)
        try:
            value = integral.value(u, point) if integral else self._outputs[name](self.dofs(u))
            return float(np.asarray(value).item())
        except Exception as error:
            raise InputError(
                f"{self.name}: the output {name!r} must give one number. {error}"
            ) from error
