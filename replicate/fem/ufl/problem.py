"""A problem given as a UFL form with its boundary conditions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Matrix, Sparse, Variables, Vector
from replicate.errors import InputError
from replicate.fem.declarations import checked_function, declared_parameters
from replicate.fem.polynomial import Polynomial
from replicate.fem.regularity import require_regular
from replicate.fem.roles import FieldRoles
from replicate.fem.ufl.analysis import field_roles, is_affine, polynomial_of
from replicate.fem.ufl.conditions import Conditions
from replicate.fem.ufl.derivative import views_in, with_fixed_rules
from replicate.fem.ufl.dofs import Dofs
from replicate.fem.ufl.earlier import Earlier
from replicate.fem.ufl.space import Space
from replicate.fem.ufl.translation import Translation
from replicate.fem.ufl.versions import space_of
from replicate.problem.base import Outputs, Problem, is_replaced
from replicate.problem.fingerprint.definition import Follower, digest, fingerprint
from replicate.problem.ranges import GOLDEN_SECTION, Interval, ranges
from replicate.symbolic.affine import affine_map

MOVING_VALUES = (
    "The boundary values depend on mu. Subtract a function with those values from u in the form, "
    "and impose zero."
)


class UFLProblem(Problem, Follower):
    """The equations `form == 0` for a function of DOLFINx or of legacy FEniCS.

    Parameters
    ----------
    form
        A UFL form that is linear in one test function of the space of `u`.
    u
        The unknown `Function`. Its present value is the guess. The fields of a mixed space are
        called u0, u1 and so on.
    mu
        The `Constant` of the parameter. For several, a list in the order of `parameters`, or a
        dict by name.
    bcs
        Dirichlet conditions, whose values must not depend on the parameters. A later change of
        a value is noticed.
    parameter_range, parameters, parameter_defaults
        As for `Problem`.
    outputs
        By name, scalar forms or functions of `u`.
    degree, mu_powers, parameter_terms
        As for `Problem`. Without `degree`, all three are read off the form.
    product, mass
        Bilinear forms. By default those of H1 and of L2, but a pressure has L2 and no mass.
    lipschitz
        A function of (u, mu, radius) on arrays, as in `Problem`. With it, the default `product`
        is H1 for every field.
    name
        The problem's name in the store.
    admissible
        A function of `u` that gives False for a solution that means nothing.
    """

    engine = "fenics"

    def __init__(
        self,
        form: Any,
        u: Any,
        mu: Any,
        bcs: Sequence[Any] = (),
        *,
        parameter_range: Interval | None = None,
        parameters: Mapping[str, Interval] | None = None,
        parameter_defaults: Mapping[str, float] | None = None,
        parameter_terms: Callable[..., Vector] | None = None,
        outputs: Mapping[str, Any] | None = None,
        degree: int | None = None,
        mu_powers: tuple[float, ...] = (0, 1),
        product: Any = None,
        mass: Any = None,
        lipschitz: Callable[..., float] | None = None,
        name: str = "ufl",
        admissible: Callable[[Any], bool] | None = None,
    ) -> None:
        self.parameters = declared_parameters(parameters, parameter_range)
        if parameter_range is not None:
            self.parameter_range = parameter_range
        self.name = name
        self.parameter_defaults = dict(parameter_defaults or {})
        self.degree = degree
        self.mu_powers = mu_powers
        if lipschitz:
            vars(self)["lipschitz"] = lipschitz
        if admissible is not None:
            vars(self)["admissible"] = partial(self._admits, checked_function(admissible))
        if parameter_terms:
            vars(self)["parameter_terms"] = parameter_terms

        self._u = u
        self._space = space = space_of(u)
        self._mu = _constants(space, mu, list(self.parameters))
        self._conditions = Conditions(space, bcs)
        differentiable = self._differentiable(form)
        self._dofs = dofs = Dofs(space, self._boundary_values())
        self.size = len(dofs.free)
        self._residual = space.assembler(form, dofs.free)
        self._jacobian = space.assembler(space.derivative(differentiable), dofs.free)
        self._outputs = dict(outputs or {})
        self._functionals = {
            key: space.assembler(item, dofs.free)
            for key, item in self._outputs.items()
            if space.is_form(item)
        }

        translation = Translation(space, differentiable, u, self._mu)
        roles = field_roles(space, translation)
        # A `product` or a `mass` may hold a parameter. It is taken at the top of its range.
        with self._with_parameters(self._box[:, 1].tolist()):
            self._set_matrices(product, mass, roles, is_h1=bool(lipschitz))
            self._set_constraints(roles)
            self._polynomial: Polynomial | None = None
            if degree is None and type(self).residual is UFLProblem.residual:
                self._find_degree(translation)
            self._earlier = None
            if space.is_legacy:
                self._earlier = Earlier(self, form, product, mass, degree, mu_powers)
            if roles.partners and len(self.blocks) > 1:
                self._require_regular()

    def residual(self, u: Vector, mu: float, *others: float) -> Vector:
        with self._at(u, mu, *others):
            return np.asarray(self._residual.assemble())

    def jacobian(self, u: Vector, mu: float, *others: float) -> Sparse:
        with self._at(u, mu, *others):
            return self._jacobian.assemble()

    def mass_at(self, mu: float, *others: float) -> Sparse:
        if self._varying_mass is None:
            return self.mass
        with self._at(self._dofs.guess(), mu, *others):
            return self._varying_mass.assemble()

    def guess(self, mu: float, *others: float) -> Vector:
        return self._dofs.guess()

    def outputs(self, u: Vector, mu: float, *others: float) -> Outputs:
        if not self._outputs:
            return {"mean": float(np.mean(u[next(iter(self.blocks.values()))]))}
        with self._at(u, mu, *others):
            return {name: self._output(name) for name in self._outputs}

    def symbolic_outputs(self, u: Any, *point: Any) -> Mapping[str, Any]:
        """The forms that UFL shows to be affine in u, and free of the parameters."""
        if is_replaced(self, "outputs", UFLProblem) or not self._outputs:
            return super().symbolic_outputs(u, *point)

        def assembled(name: str, state: Vector) -> float:
            with self._at(state, *self._box[:, 1]):
                return self._output(name)

        traced = {}
        for name in self._functionals:
            if is_affine(Translation(self._space, self._outputs[name], self._u, self._mu)):
                traced[name] = affine_map(partial(assembled, name), u)
        return traced

    def parameter_terms(self, mu: float, *others: float) -> Vector | None:
        return self._polynomial.terms([mu, *others]) if self._polynomial else None

    def supremizer(self, mode: Vector) -> Vector | None:
        load = self._constraints @ mode
        return np.asarray(load) if load.any() else None

    def norms(self, u: Vector) -> dict[str, float]:
        """With the boundary values."""
        if len(self.blocks) == 1:
            return super().norms(u)
        dofs = self._dofs.whole(u)
        squares = dofs * (self._norm @ dofs)
        return {
            k: float(np.sqrt(abs(squares[self._dofs.fields[k].dofs].sum()))) for k in self.blocks
        }

    def fields(self, u: Vector) -> Variables:
        return self._dofs.layout.fields(self._dofs.whole(u))

    def state(self, fields: Variables) -> Vector:
        if self._earlier and self._earlier.has_written(fields):
            return np.asarray(self._earlier.layout.dofs(fields)[self._dofs.free])
        return np.asarray(self._dofs.layout.dofs(fields)[self._dofs.free])

    def geometry(self) -> Variables:
        return self._dofs.layout.geometry

    @cached_property
    def definition(self) -> str:
        own = fingerprint(self)  # This also notes what the problem is like, to see later changes.
        if self._has_views:  # Earlier releases had the same residual, but a wrong Jacobian.
            return digest([own, "with its views differentiated"])
        return fingerprint(self._as_released()) if self._earlier else own

    @property
    def _box(self) -> Matrix:
        return np.array([*ranges(self).values()], dtype=float)

    def _catch_up(self) -> None:
        """A condition holds its values by reference, as a form holds its coefficients."""
        with self._with_parameters(self._box[:, 0].tolist()):
            self._dofs.fix(self._conditions.values())

    def _confirm(self, u: Vector, typical: Callable[[], float], *point: float) -> None:
        with self._with_parameters(point):
            if not self._dofs.holds(self._conditions.values()):
                raise InputError(MOVING_VALUES)

    def _admits(self, function: Callable[[Any], bool], u: Vector, *point: float) -> bool:
        with self._at(u, *point):
            return function(self._u)

    def _as_released(self) -> Problem:
        """What the hashes are taken of, so that they still lead to an earlier release's models."""
        return self._earlier.twin(self) if self._earlier else self

    def _differentiable(self, form: Any) -> Any:
        """A form with the same residual, whose derivative in UFL is that of the residual."""
        space = self._space
        _require_residual(space, form)
        views = views_in(space, form, self._u)
        self._has_views = bool(views)
        if not (views or any(coefficient is self._u for coefficient in form.coefficients())):
            raise InputError("The form does not depend on the function that was given as u.")
        fixed = with_fixed_rules(space, form)
        return space.ufl.replace(fixed, views) if views else fixed

    def _boundary_values(self) -> dict[int, float]:
        def at(point: Sequence[float]) -> dict[int, float]:
            with self._with_parameters(point):
                return self._conditions.values()

        low, high = self._box.T
        inside = np.random.default_rng(0).uniform(size=len(low))
        first, *others = map(at, (low, low + inside * (high - low), high))
        if any(values != first for values in others):
            raise InputError(MOVING_VALUES)
        return first

    def _set_matrices(self, product: Any, mass: Any, roles: FieldRoles, is_h1: bool) -> None:
        dofs = self._dofs
        self._norm = dofs.product(product, [] if is_h1 else list(roles.partners))
        self.product = dofs.restricted(self._norm)
        # If the product mixed two fields, their separate bases would not be orthogonal.
        self.blocks = {"u": slice(0, self.size)} if dofs.mixes(self._norm) else dofs.blocks
        self.mass = dofs.restricted(dofs.mass(mass, list(roles.evolving)))
        self._varying_mass = None
        if mass is not None and {*map(id, self._space.constants(mass))} & {*map(id, self._mu)}:
            self._varying_mass = self._space.assembler(mass, dofs.free)

    def _set_constraints(self, roles: FieldRoles) -> None:
        """The Jacobian's columns of each multiplier, in the rows of the fields it constrains."""
        self._constraints = sparse.csr_matrix((self.size, self.size))
        if not roles.partners or len(self.blocks) == 1:
            return
        point = (self._box @ GOLDEN_SECTION).tolist()
        jacobian = UFLProblem.jacobian(self, self._dofs.guess(), *point)
        self._constraints = roles.constraints(jacobian, self._dofs.field_of[self._dofs.free])

    def _require_regular(self) -> None:
        point = (self._box @ GOLDEN_SECTION).tolist()

        def jacobian(u: Vector) -> Sparse:
            return UFLProblem.jacobian(self, u, *point)

        require_regular(self, jacobian, self._dofs.guess(), point, "bcs")

    def _find_degree(self, form: Translation) -> None:
        residual = partial(UFLProblem.residual, self)
        self._polynomial = polynomial_of(form, self._box, residual, self.size)
        if self._polynomial:
            self.degree = self._polynomial.degree
            self.mu_powers = self._polynomial.powers

    def _output(self, name: str) -> float:
        if name in self._functionals:
            value = self._functionals[name].assemble()
        else:
            value = self._outputs[name](self._u)
        if np.size(value) != 1:
            raise InputError(
                f"{self.name}: the output {name!r} must give one number, not {np.size(value)}."
            )
        return float(np.asarray(value).item())

    @contextmanager
    def _at(self, u: Vector, *point: float) -> Iterator[None]:
        """Give the user's function and constants these values, for one evaluation."""
        with self._with_parameters(point):
            as_found = self._space.values()
            try:
                self._space.assign(self._dofs.whole(u))
                yield
            finally:
                self._space.assign(as_found)

    @contextmanager
    def _with_parameters(self, point: Sequence[float]) -> Iterator[None]:
        """The same for the constants alone. Afterwards they hold what they held before."""
        with self._space.lock:
            as_found = [self._space.constant_value(constant) for constant in self._mu]
            try:
                self._assign(point)
                yield
            finally:
                self._assign(as_found)

    def _assign(self, point: Sequence[float]) -> None:
        for constant, value in zip(self._mu, point, strict=True):
            self._space.assign_constant(constant, float(value))


def _constants(space: Space, mu: Any, names: Sequence[str]) -> list[Any]:
    """In the order of the parameters."""
    if isinstance(mu, Mapping):
        constants = [mu[name] for name in names] if {*mu} == {*names} else []
    else:
        constants = list(mu) if isinstance(mu, list | tuple) else [mu]
    if len(constants) != len(names) or not all(map(space.is_constant, constants)):
        raise InputError(f"UFLProblem needs a scalar Constant for each of {', '.join(names)}.")
    return constants


def _require_residual(space: Space, form: Any) -> None:
    if not (isinstance(form, space.ufl.Form) and len(form.arguments()) == 1):
        raise InputError(
            "UFLProblem needs one UFL form, not yet compiled, with a test function and no trial "
            "function. Write the residual F, with the Function u as its unknown."
        )
