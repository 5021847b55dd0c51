"""The interface between a parametric nonlinear problem and every algorithm here."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from inspect import isfunction
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse, Variables, Vector
from replicate.errors import InputError
from replicate.linalg.lu.factorisation import LU, factorise
from replicate.problem.bounds import Curve, DerivedBounds
from replicate.problem.datasets import TakingDatasets, as_variables
from replicate.problem.fingerprint.definition import fingerprint
from replicate.problem.fingerprint.equations import equations_fingerprint
from replicate.problem.jacobian.automatic import automatic_jacobian
from replicate.problem.multipliers import multiplier_warnings
from replicate.problem.pointwise import OutputIntegral, Split
from replicate.symbolic.functions import passing_floats

Outputs = Mapping[str, float]


class Problem(ABC):
    """Equations G(u; mu) = 0 on arrays.

    A subclass sets `size` and `parameter_range`, and defines `residual`. All else has a default.
    In every method ``u`` is an array of `size` real numbers, and ``mu`` is the parameter. With
    `parameters` in place of `parameter_range`, each method takes all of them in place of mu, in
    their declared order.

    Attributes
    ----------
    size
        The number of unknowns.
    parameter_range
        The lowest and the highest mu. They may be zero or negative.
    parameters
        The range of each parameter by name, as in ``{"load": (1, 8), "epsilon": (0.1, 0.3)}``.
    parameter_defaults
        By name, what a parameter is held at unless it is set. By default the middle of its range.
    degree
        1, 2 or 3 if G is a polynomial in u. The reduced model then needs no mesh.
    mu_powers
        The powers of mu that occur in G, by default 0 and 1. Used only with `degree`.
    sparsity
        Without a `jacobian`: a matrix with an entry wherever that may have one. By default the
        pattern is found by trial.
    """

    size: int
    parameter_range: tuple[float, float]
    parameters: Mapping[str, tuple[float, float]]

    parameter_defaults: Mapping[str, float] = {}
    degree: int | None = None
    mu_powers: tuple[float, ...] = (0, 1)
    sparsity: Sparse = None
    engine: str = "scipy"

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own_state = vars(cls).get("state")
        if isfunction(own_state):
            cls.state = TakingDatasets(own_state)  # type: ignore[method-assign, assignment]

    @abstractmethod
    def residual(self, u: Vector, mu: float, *others: Any, **named: Any) -> Vector:
        """G(u; mu), as an array of `size` real numbers."""

    def jacobian(self, u: Vector, mu: float, *others: Any, **named: Any) -> Sparse:
        """The derivative of G with respect to u, as a sparse or dense matrix.

        By default it is computed. One that you give is checked against a finite difference.
        """
        return automatic_jacobian(self, u, (mu, *others))

    def guess(self, mu: float, *others: Any, **named: Any) -> Vector:
        """Where Newton's method starts when no solution is known yet. By default zero."""
        return np.zeros(self.size)

    def other_guesses(self, mu: float, *others: Any, **named: Any) -> Sequence[Vector]:
        """States near branches that no bifurcation joins to that of `guess`, if you know any."""
        return ()

    def outputs(self, u: Vector, mu: float, *others: Any, **named: Any) -> Outputs:
        """A dict of numbers that describe a solution. By default its mean."""
        return {"mean": float(np.mean(u))}

    def admissible(self, u: Vector, mu: float, *others: Any, **named: Any) -> bool:
        """False for a state that means nothing, such as a negative concentration.

        Such solutions are not reported, trained on or searched from. A branch ends where it leaves.
        """
        return True

    def branch_names(self, outputs: Sequence[Outputs]) -> Sequence[str] | None:
        """Names for coexisting solutions, for people to read.

        Parameters
        ----------
        outputs
            The outputs of each solution at one value of the parameters.

        Returns
        -------
        list of str or None
            A name for each. With None, the default, they are ``branch-0``, ``branch-1`` and so
            on. `Study.solve`, `Study.diagram` and a model of every branch share those numbers.
        """
        return None

    def lipschitz(self, u: Vector, mu: float, *others: Any, **named: Any) -> float | None:
        """Called with (u, mu, radius): a Lipschitz constant of the Jacobian within radius of u.

        It is measured from the norm of `product` to its dual, and enables the certificate. A weak
        form derives its own. For other problems the default is None.
        """
        derived = self.derived_bounds
        if derived is None:
            return None
        point = [mu, *others]
        radius = named["radius"] if "radius" in named else point.pop()
        return derived.lipschitz(Curve.at(u, point), radius)

    def assembly_error(self, u: Vector, mu: float, *others: Any, **named: Any) -> Vector:
        """An estimate of `residual` less the exact G, where that is more than round-off.

        Error bounds allow for its effect.
        """
        return np.zeros(self.size)

    @cached_property
    def name(self) -> str:
        """The name in the store. It is that of the class, or the NAME of ``FILE.py:NAME``."""
        return type(self).__name__

    @cached_property
    def product(self) -> Sparse:
        """The sparse, symmetric positive definite matrix of the norm. By default the identity.

        With that of H1, the inf-sup constant does not depend on the mesh.
        """
        return sparse.identity(self.size, format="csr")

    @cached_property
    def mass(self) -> Sparse:
        """The sparse matrix in the evolution ``mass @ du/dt = -G``. By default the identity."""
        self._default_mass = sparse.identity(self.size, format="csr")
        return self._default_mass

    def mass_at(self, mu: float, *others: Any, **named: Any) -> Sparse:
        """`mass`, for a problem in which it depends on the parameters."""
        return self.mass

    def parameter_terms(self, mu: float, *others: Any, **named: Any) -> Vector | None:
        """Functions of the parameters of which G is a linear combination, if not `mu_powers`."""
        return None

    @cached_property
    def scale(self) -> float:
        """The norm of a typical solution. Roots are told apart relative to it.

        Unless you set it, the search measures it.
        """
        return float(np.sqrt(abs((self.mass @ np.ones(self.size)).sum()))) or 1.0

    @cached_property
    def blocks(self) -> Mapping[str, slice]:
        """The slice of u for each field, by name. By default there is one field.

        Each gets a basis of its own, and `product` must not couple them. With more than 16
        unknowns, fields in very different units need this or `product`.
        """
        return {"u": slice(0, self.size)}

    @cached_property
    def lifting(self) -> Vector:
        """The origin of the reduced space. By default zero."""
        return np.zeros(self.size)

    def supremizer(self, mode: Vector) -> Vector | None:
        """For a saddle-point problem: what stabilises a mode of the multiplier, or else None.

        It is a functional, whose Riesz representative joins the basis along with ``mode``.
        ``replicate/catalogue/flow.py`` has an example.
        """
        return None

    @property
    def quadratic_term(self) -> QuadraticTerm | None:
        """The nonlinearity as matrices, which lets a reduced tensor grow without a rebuild."""
        return None

    @property
    def quadratic_terms(self) -> Sequence[QuadraticTerm]:
        """With `parameter_terms`: the parts of the nonlinearity that go with the leading terms."""
        return ()

    @property
    def split_terms(self) -> Split | None:
        """G as linear terms and sums over quadrature points, which allows hyper-reduction."""
        return None

    def symbolic_outputs(self, u: Any, mu: Any, *others: Any) -> Mapping[str, Any]:
        """`outputs` of symbols; see `known_outputs`. Those that it leaves out need the mesh."""
        return dict(passing_floats(self.outputs)(u, mu, *others))

    def output_integral(self, name: str) -> OutputIntegral | None:
        """An output as a sum over quadrature points, which a reduced model needs no mesh for."""
        return None

    @property
    def derived_bounds(self) -> DerivedBounds | None:
        """What a weak form proves of itself, which allows certificates without `lipschitz`."""
        return None

    def factorise(self, jacobian: Sparse, order: Indices) -> LU:
        """Factorise a Jacobian, given a good order of elimination."""
        return factorise(jacobian, order)

    def norms(self, u: Vector) -> dict[str, float]:
        """The norm of each field of a solution, by name."""
        weighted = self.product @ u
        return {name: float(np.sqrt(u[b] @ weighted[b])) for name, b in self.blocks.items()}

    def fields(self, u: Vector) -> Variables:
        """A solution as it is stored and drawn, with its boundary values.

        Returns
        -------
        dict
            By name, the dimensions and the values of each field. By default
            ``{"u": (("node",), u)}``.
        """
        return {"u": (("node",), u)}

    def state(self, fields: Variables) -> Vector:
        """The inverse of `fields`. It also takes the Dataset that `Store.solution` returns."""
        return np.asarray(as_variables(fields)["u"][1])

    def geometry(self) -> Variables:
        """The coordinates and cells that `fields` refers to, as in ``{"x": (("node",), x)}``."""
        return {}

    @cached_property
    def recipe(self) -> Callable[[], Problem]:
        """What a worker calls to get this problem. It must survive pickling."""
        return lambda: self

    @cached_property
    def definition(self) -> str:
        """A hash that changes whenever the problem does."""
        return fingerprint(self)

    def _hash_equations(self) -> str:
        """The same without the outputs and the names of branches; see `equations_hash`."""
        return equations_fingerprint(self)

    def _confirm(self, u: Vector, typical: Callable[[], float], mu: float, *others: float) -> None:
        """Raise an `InputError` if, at this state, the equations in use are not the user's.

        `typical` gives the size of one unknown of a typical solution, which may cost solves.
        """
        return

    def _roughness(self, u: Vector) -> float:
        """An estimate of the relative error that a mesh leaves in a solution's gradient."""
        return 0.0

    def _is_artefact(self, u: Vector, known: Sequence[Vector]) -> bool:
        """Whether the discretisation has made up a root that was found beside the known ones."""
        return False

    def _ignores_parameters(self, method: str) -> bool:
        """Whether `guess` or `mass_at` is known to give the same for all parameters."""
        return not is_replaced(self, method)

    def _doubts(self) -> list[str]:
        """Warnings of defaults that do not seem to suit the equations."""
        is_default = self.mass is vars(self).get("_default_mass")
        return multiplier_warnings(self) if is_default and not is_replaced(self, "mass_at") else []

    def _is_replaced(self, member: str, base: type[Problem]) -> bool:
        return member in vars(self) or getattr(type(self), member) is not getattr(base, member)


class QuadraticTerm(Protocol):
    """A nonlinearity Q(u, u) that is free of mu, and acts on one block of unknowns alone."""

    @property
    def block(self) -> str:
        """The block's name."""

    def jacobian(self, v: Vector) -> Sparse:
        """The derivative of Q(u, u) at v."""

    def hessian(self, w: Vector) -> Sparse:
        """The second derivative of w · Q(u, u)."""


def names_by_sign(values: Sequence[float], zero: float, names: tuple[str, str, str]) -> list[str]:
    """Name roots (negative, middle, positive) by one output.

    The root nearest zero is the middle one if it is within `zero`, or has others on both sides.
    """
    order = sorted(range(len(values)), key=lambda i: -abs(values[i]))
    named = {i: names[2] if values[i] > 0 else names[0] for i in order}
    if order and (abs(values[order[-1]]) <= zero or min(values) < values[order[-1]] < max(values)):
        named[order[-1]] = names[1]
    distinct = dict(zip(order, numbered(list(named.values())), strict=True))
    return [distinct[i] for i in range(len(values))]


def is_replaced(problem: Problem, method: str, base: type[Problem] = Problem) -> bool:
    """Whether a subclass, or the object itself, has another method in place of that of `base`."""
    return problem._is_replaced(method, base)


def given_names(problem: Problem, outputs: Sequence[Outputs]) -> Sequence[str] | None:
    """The problem's names for coexisting solutions, if it has any."""
    names = problem.branch_names(outputs)
    if names and (len(names) != len(outputs) or not all(n and isinstance(n, str) for n in names)):
        raise InputError(
            f"{problem.name}: `branch_names` must return one name for each of the "
            f"{len(outputs)} solutions that it is given, not {names!r}."
        )
    return names


def numbered(names: Sequence[str]) -> list[str]:
    """Make names distinct: the second `upper` becomes `upper-2`."""
    distinct: list[str] = []
    for name in names:
        candidate = name
        count = 1
        while candidate in distinct:
            count += 1
            candidate = f"{name}-{count}"
        distinct.append(candidate)
    return distinct
