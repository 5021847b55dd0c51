"""The bounds of a whole `FormProblem`: sums over its integrals, and its outputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from math import inf

import numpy as np

from replicate.arrays import Sparse, Vector
from replicate.errors import InputError
from replicate.fem.bounds.embedding import Embedding, cell_couplings
from replicate.fem.bounds.integrals import IntegralBounds, functional_on_ellipse, functional_slope
from replicate.fem.discretisation import Discretisation
from replicate.fem.functionals import FormOutput
from replicate.fem.quadrature import Quadrature
from replicate.linalg.chebyshev import evaluate
from replicate.linalg.embedding import UnitBall
from replicate.problem.bounds import Curve
from replicate.symbolic.expressions import derivative


class FormBounds:
    """See `problem.bounds.DerivedBounds`. Nothing is computed until a bound is asked for."""

    def __init__(
        self,
        space: Discretisation,
        product: Sparse,
        outputs: Callable[[], Mapping[str, FormOutput]],
    ) -> None:
        self.product = product
        self._space = space
        self._outputs = outputs
        self._parameters = list(space.parameters)
        self._embeddings: dict[Quadrature, Embedding] = {}

    def lipschitz(self, curve: Curve, radius: float) -> float:
        with np.errstate(all="ignore"):
            return _or_infinite(sum(term.lipschitz(curve, radius) for term in self._nonlinear))

    def output_slopes(self, curve: Curve, radius: float) -> dict[str, float]:
        return self._of_functionals(functional_slope, curve, radius)

    def on_ellipse(self, curve: Curve, rho: float) -> tuple[float, float]:
        with np.errstate(all="ignore"):
            residual, jacobian = np.sum([term.on_ellipse(curve, rho) for term in self._all], axis=0)
        return _or_infinite(residual), _or_infinite(jacobian)

    def outputs_on_ellipse(self, curve: Curve, rho: float) -> dict[str, float]:
        return self._of_functionals(functional_on_ellipse, curve, rho)

    def boundary_values(self, point: Sequence[float]) -> Vector:
        unknowns = self._space.unknowns
        return np.asarray(unknowns.boundary_values(point)[unknowns.dofs[len(unknowns.free) :]])

    def _of_functionals(
        self, bound: Callable[..., float], curve: Curve, extent: float
    ) -> dict[str, float]:
        """An output may read variables that change, so it is traced anew each time."""
        bounds = {}
        places = (-1.0, 0.0, 1.0) if len(curve.states) > 1 else (0.0,)
        states = [
            (evaluate(curve.states, s), evaluate(curve.parameters, s).tolist()) for s in places
        ]
        for name, output in self._outputs().items():
            embedding = self._embedding(output.quadrature)
            try:
                integrand = output.integrand(states)
                with np.errstate(all="ignore"):
                    found = bound(integrand, embedding, self._parameters, curve, extent)
            except InputError:  # It is no expression that can be differentiated at each point.
                continue
            bounds[name] = _or_infinite(found)
        return bounds

    @cached_property
    def _nonlinear(self) -> list[IntegralBounds]:
        """The terms that may have a second derivative."""
        return [
            IntegralBounds(integral.fluxes, self._embedding(integral.quadrature), self._parameters)
            for integral in self._space.equations.integrals
        ]

    @cached_property
    def _all(self) -> list[IntegralBounds]:
        """The linear terms too, since their factors may be any functions of the parameters."""
        terms = []
        for quadrature, integrand in self._space.integrands:
            fluxes = {c: derivative(integrand, symbol) for c, symbol in quadrature.test.items()}
            terms.append(IntegralBounds(fluxes, self._embedding(quadrature), self._parameters))
        return terms

    @cached_property
    def _ball(self) -> UnitBall:
        unknowns = self._space.unknowns
        free = len(unknowns.free)
        if unknowns.moving and self.product.tocsr()[:free, free:].count_nonzero():
            raise InputError("`product` must not couple the boundary values to the free dofs.")
        return UnitBall(self.product, cell_couplings(self._space.cells, unknowns))

    def _embedding(self, quadrature: Quadrature) -> Embedding:
        if quadrature not in self._embeddings:
            self._embeddings[quadrature] = Embedding(quadrature, self._space.unknowns, self._ball)
        return self._embeddings[quadrature]


def _or_infinite(bound: float) -> float:
    """An overflow that meets a zero leaves NaN."""
    return inf if np.isnan(bound) else float(bound)
