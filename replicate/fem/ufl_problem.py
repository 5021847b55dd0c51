"""A problem given as a UFL form with its boundary conditions."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from replicate.arrays import Indices, Sparse, Variables, Vector
from replicate.errors import InputError
from replicate.fem import import_dolfin
from replicate.fem.declarations import declared_parameters
from replicate.mesh.triangles import Mesh
from replicate.problem.base import Outputs, Problem


class UFLProblem(Problem):
    """The equations `form == 0` for the `dolfin.Function` u, with the `dolfin.Constant` mu.

    With several `parameters`, mu lists their constants in the same order, or maps the names to
    them. The value that u has now is the guess. An output is a scalar form or a function of u.
    `product` and `mass` are bilinear forms, by default those of H1 and of L2. `lipschitz` is a
    function of (u, mu, radius) on arrays, as in `Problem`.
    """

    engine = "fenics"

    def __init__(
        self,
        form: Any,
        u: Any,
        mu: Any,
        bcs: Sequence[Any] = (),
        *,
        parameter_range: tuple[float, float] | None = None,
        parameters: Mapping[str, tuple[float, float]] | None = None,
        parameter_defaults: Mapping[str, float] | None = None,
        parameter_terms: Callable[..., Vector] | None = None,
        outputs: Mapping[str, Any] | None = None,
        degree: int | None = None,
        mu_powers: tuple[float, ...] = (0, 1),
        product: Any = None,
        mass: Any = None,
        lipschitz: Callable[..., float] | None = None,
        name: str = "ufl",
    ) -> None:
        from replicate.fem.fenics_engine import Assembly, to_scipy

        self._df = df = import_dolfin()
        self.parameters = declared_parameters(parameters, parameter_range)
        if parameter_range is not None:
            self.parameter_range = parameter_range
        mu = _constants(mu, list(self.parameters))
        if not (isinstance(u, df.Function) and all(isinstance(c, df.Constant) for c in mu)):
            raise InputError(
                "UFLProblem needs u as a dolfin.Function, and mu as a dolfin.Constant."
            )
        self.name, self.parameter_defaults = name, dict(parameter_defaults or {})
        self.degree, self.mu_powers = degree, mu_powers
        self._u, self._mu, self._outputs, self._space = u, mu, outputs, u.function_space()
        if lipschitz:
            vars(self)["lipschitz"] = lipschitz
        if parameter_terms:
            vars(self)["parameter_terms"] = parameter_terms
        self._order, self._geometry = _nodes(self._space)
        self._values = u.vector().get_local()
        fixed = self._boundary_values(bcs if isinstance(bcs, Sequence) else [bcs])
        self._values[list(fixed)] = list(fixed.values())
        self._is_free = ~np.isin(self._order, list(fixed))
        self._free = free = self._order[self._is_free]
        self.size = len(free)
        trial, test = df.TrialFunction(self._space), df.TestFunction(self._space)
        l2 = df.inner(trial, test) * df.dx
        h1 = l2 + df.inner(df.grad(trial), df.grad(test)) * df.dx
        self.product = to_scipy(h1 if product is None else product, free, free)
        self.mass = to_scipy(l2 if mass is None else mass, free, free)
        varies = mass is not None and {c.id() for c in mu} & {c.id() for c in mass.coefficients()}
        self._mass = partial(to_scipy, mass, free, free) if varies else None
        self._residual = Assembly(form, free)
        self._jacobian = Assembly(df.derivative(form, u), free)

    def residual(self, u: Vector, mu: float, *others: float) -> Vector:
        return np.asarray(self._evaluate(self._residual.assemble, u, mu, *others))

    def jacobian(self, u: Vector, mu: float, *others: float) -> Sparse:
        return self._evaluate(self._jacobian.assemble, u, mu, *others)

    def mass_at(self, mu: float, *others: float) -> Sparse:
        return self._evaluate(self._mass, self.guess(mu), mu, *others) if self._mass else self.mass

    def guess(self, mu: float, *others: float) -> Vector:
        return np.asarray(self._values[self._free])

    def outputs(self, u: Vector, mu: float, *others: float) -> Outputs:
        def evaluate() -> Outputs:
            return {
                name: float(
                    self._df.assemble(item) if hasattr(item, "integrals") else item(self._u)
                )
                for name, item in (self._outputs or {}).items()
            }

        return self._evaluate(evaluate, u, mu, *others) or super().outputs(u, mu)

    def fields(self, u: Vector) -> Variables:
        return {"u": (("node",), self._whole(u)[self._order])}

    def state(self, fields: Variables) -> Vector:
        return np.asarray(fields["u"][1][self._is_free])

    def geometry(self) -> Variables:
        return self._geometry

    def _whole(self, u: Vector) -> Vector:
        values: Vector = self._values.copy()
        values[self._free] = u
        return values

    def _evaluate(self, function: Callable[[], Any], u: Vector, *point: float) -> Any:
        from replicate.fem.fenics_engine import LOCK, assign

        with LOCK:
            self._assign(point)
            assign(self._u, self._whole(u))
            return function()

    def _assign(self, point: Sequence[float]) -> None:
        for constant, value in zip(self._mu, point, strict=True):
            constant.assign(float(value))

    def _boundary_values(self, bcs: Sequence[Any]) -> dict[int, float]:
        def at(point: Sequence[float]) -> dict[int, float]:
            self._assign(point)
            return {dof: value for bc in bcs for dof, value in bc.get_boundary_values().items()}

        low, high = np.transpose([*self.parameters.values()])
        inside = np.random.default_rng(0).uniform(size=len(low))
        first, *others = map(at, (low, low + inside * (high - low), high))
        if any(values != first for values in others):
            raise InputError(
                "The boundary values depend on mu. Subtract a function with those values from u "
                "in the form, and impose zero."
            )
        return first


def _constants(mu: Any, names: Sequence[str]) -> list[Any]:
    """In the order of the parameters."""
    if isinstance(mu, Mapping) and {*mu} == {*names}:
        return [mu[name] for name in names]
    constants = list(mu) if isinstance(mu, list | tuple) else [mu]
    if isinstance(mu, Mapping) or len(constants) != len(names):
        raise InputError(f"UFLProblem needs a dolfin.Constant for each of {', '.join(names)}.")
    return constants


def _nodes(space: Any) -> tuple[Indices, Variables]:
    """The dofs in an order that dolfin does not decide, and their geometry."""
    grid, points = space.mesh(), space.tabulate_dof_coordinates()
    if grid.ufl_cell().cellname() == "triangle" and points.shape[1] == 2:
        mesh = Mesh(grid.coordinates().copy(), grid.cells().astype(int)).canonical()
        for nodes, cells in ((mesh.points, mesh.triangles), (mesh.nodes, mesh.cells)):
            distance, order = KDTree(points).query(nodes)
            if len(nodes) == len(points) and distance.max() < 1e-6 * grid.hmin():
                x, y = nodes.T
                cell = ("cell", "cell_node"), cells
                return order, {"x": (("node",), x), "y": (("node",), y), "cells": cell}
    order = np.lexsort(points.T[::-1])
    return order, {k: (("node",), c) for k, c in zip("xyz", points[order].T, strict=False)}
