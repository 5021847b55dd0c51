"""The residual and the Jacobian of traced forms. What is linear is assembled only once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from replicate.arrays import Indices, Sparse, Vector
from replicate.errors import InputError
from replicate.fem.quadrature import Component, Pair, Quadrature
from replicate.fem.unknowns import Unknowns
from replicate.problem.pointwise import kernel_inputs
from replicate.symbolic.expressions import ONE, ZERO, Node, derivative, gradient
from replicate.symbolic.programs import Program, SlopeProgram, as_inputs
from replicate.symbolic.structure import degree, separated, summands

Fluxes = dict[Component, Node]


class FormIntegral:
    """The integral of Σ fluxes[c] * (test component c); see `problem.pointwise.Integral`."""

    def __init__(
        self,
        quadrature: Quadrature,
        fluxes: Mapping[Component, Node],
        unknowns: Unknowns,
        parameters: Sequence[Node],
    ) -> None:
        self.quadrature = quadrature
        self.fluxes = fluxes
        self.weights = quadrature.weights
        self.slopes = {
            (test, trial): slope
            for test, flux in fluxes.items()
            for trial, slope in _slopes(flux, quadrature).items()
        }
        inputs = list(dict.fromkeys(trial for _, trial in self.slopes))
        self._symbols = [*(quadrature.trial[c] for c in inputs), *parameters]
        self.pairs: Sequence[tuple[int, int]] = [
            (list(fluxes).index(test), inputs.index(trial)) for test, trial in self.slopes
        ]
        samplers = {c: quadrature.sampler(c) for c in {*inputs, *fluxes}}
        self.trial: Sequence[Sparse] = [samplers[c] @ unknowns.trial for c in inputs]
        self.offsets: Sequence[Vector] = [samplers[c] @ unknowns.offset for c in inputs]
        self.test: Sequence[Sparse] = [samplers[c] @ unknowns.test for c in fluxes]
        self._transposed = [matrix.T for matrix in self.test]
        self._values, self._derivatives = self.kernels(slice(None))

    def kernels(self, points: Indices | slice) -> tuple[Program, Program]:
        fluxes = Program.of(self._symbols, list(self.fluxes.values()), points)
        return fluxes, SlopeProgram.of(self._symbols, list(self.slopes.values()), points)

    def residual(self, u: Vector, point: Sequence[float]) -> Any:
        fluxes = zip(self._transposed, self._values(*kernel_inputs(self, u, point)), strict=True)
        return sum(matrix @ (self.weights * flux) for matrix, flux in fluxes)

    def places(self) -> Iterable[tuple[Indices, Indices]]:
        return self.quadrature.places(list(self.slopes))

    def entries(self, u: Vector, point: Sequence[float]) -> Iterable[Vector]:
        return self.quadrature.entries(
            list(self.slopes), self._derivatives(*kernel_inputs(self, u, point))
        )


class Equations:
    """The sum of some integrands on the unknowns; see `problem.pointwise.Split`.

    `holding` is the matrix of the equations that set the boundary values among the unknowns.
    """

    def __init__(
        self,
        integrands: Sequence[tuple[Quadrature, Node]],
        unknowns: Unknowns,
        parameters: Sequence[Node],
        holding: Sparse = None,
    ) -> None:
        self.unknowns = unknowns
        size = unknowns.size
        self.integrals: list[FormIntegral] = []
        self.linear: list[tuple[Node, FormIntegral]] = []
        for quadrature, integrand in integrands:
            linear, others = _sorted_terms(quadrature, integrand)
            self.linear += [(f, FormIntegral(quadrature, linear[f], unknowns, ())) for f in linear]
            if others:
                self.integrals.append(FormIntegral(quadrature, others, unknowns, parameters))
        self._holding = sparse.coo_matrix((size, size) if holding is None else holding)
        self._find_pattern()
        data: dict[Node, Any] = {ONE: np.zeros(len(self._keys))}
        data[ONE][np.searchsorted(self._keys, self._holding_keys)] = self._holding.data
        loads = {ONE: np.zeros(size)}
        zero = np.zeros(size)
        for factor, integral in self.linear:
            data[factor] = data.get(factor, 0.0) + self._assembled(integral, zero, ())
            loads[factor] = loads.get(factor, 0.0) + integral.residual(zero, ())
        self._data = np.array([*data.values()])
        self.factors = list(data)
        """Of the `matrices`, as expressions in the parameters."""
        self._factors = Program.of(parameters, self.factors)
        self.matrices: Sequence[Sparse] = [self._matrix(values) for values in self._data]
        for matrix in self.matrices:
            matrix.eliminate_zeros()
        held = -self._holding.tocsc()[:, len(unknowns.free) :]
        self.loads = sparse.hstack([sparse.csr_matrix([*loads.values()]).T, held], "csr")

    def coefficients(self, point: Sequence[float]) -> tuple[Vector, Vector]:
        factors = np.array(self._factors(*as_inputs(point)))
        unknowns = self.unknowns
        if not unknowns.moving:
            return factors, factors
        held = unknowns.boundary_values(point)[unknowns.dofs[len(unknowns.free) :]]
        return factors, np.concatenate([factors, held])

    def residual(self, u: Vector, point: Sequence[float]) -> Vector:
        factors, amplitudes = self.coefficients(point)
        terms = [f * (matrix @ u) for f, matrix in zip(factors, self.matrices, strict=True)]
        terms += [integral.residual(u, point) for integral in self.integrals]
        return np.asarray(sum(terms, self.loads @ amplitudes))

    def jacobian(self, u: Vector, point: Sequence[float]) -> Sparse:
        """Its stored pattern is the same for any u."""
        data = np.array(self._factors(*map(np.float64, point))) @ self._data
        for integral in self.integrals:
            data += self._assembled(integral, u, point)
        return self._matrix(data)

    @cached_property
    def couplings(self) -> dict[Pair, set[str]]:
        """The test and trial components that meet, and the kinds of symbol in each coefficient."""
        found: dict[Pair, set[str]] = defaultdict(set)
        for factor, integral in [*self.linear, *((ONE, i) for i in self.integrals)]:
            for pair, slope in integral.slopes.items():
                found[pair] |= factor.kinds | slope.kinds
        return dict(found)

    def _find_pattern(self) -> None:
        """An entry's key is its place in a dense matrix. Those of fixed dofs share the last."""
        unknowns = self.unknowns
        size = self.unknowns.size
        index = np.full(unknowns.count, size)
        index[unknowns.dofs] = np.arange(size)

        def key(rows: Indices, columns: Indices) -> Indices:
            kept = (rows < len(unknowns.free)) & (columns < size)
            return np.where(kept, rows * size + columns, size**2)

        keys = {
            integral: [key(index[rows], index[columns]) for rows, columns in integral.places()]
            for integral in [*(integral for _, integral in self.linear), *self.integrals]
        }
        self._holding_keys = self._holding.row.astype(int) * size + self._holding.col
        every = [self._holding_keys, [size**2], *(k for some in keys.values() for k in some)]
        merged = np.sort(np.concatenate(every))
        self._keys = merged[np.diff(merged, prepend=-1) > 0][:-1]
        self._places = {
            integral: [np.searchsorted(self._keys, k) for k in some]
            for integral, some in keys.items()
        }
        self._columns = (self._keys % size).astype(np.int32)
        self._starts = np.searchsorted(self._keys, size * np.arange(size + 1)).astype(np.int32)

    def _assembled(self, integral: FormIntegral, u: Vector, point: Sequence[float]) -> Vector:
        data = np.zeros(len(self._keys) + 1)
        for places, entries in zip(self._places[integral], integral.entries(u, point), strict=True):
            data += np.bincount(places, entries, len(data))
        return data[:-1]

    def _matrix(self, data: Vector) -> Sparse:
        shape = (self.unknowns.size,) * 2
        return sparse.csr_matrix((data, self._columns, self._starts), shape, copy=True)


def _sorted_terms(quadrature: Quadrature, integrand: Node) -> tuple[dict[Node, Fluxes], Fluxes]:
    """The linear terms by their factor of parameters, and all the others."""
    linear: dict[Node, Fluxes] = defaultdict(dict)
    others: Fluxes = {}
    for test, symbol in quadrature.test.items():
        for term in summands(derivative(integrand, symbol)):
            _slopes(term, quadrature)
            parts = separated(term) if degree(term) <= 1 else None
            if parts:
                for factor, rest in parts.items():
                    linear[factor][test] = linear[factor].get(test, ZERO) + rest
            else:
                others[test] = others.get(test, ZERO) + term
    return linear, others


def _slopes(term: Node, quadrature: Quadrature) -> dict[Component, Node]:
    """The derivative by each trial component that occurs. None may vanish everywhere."""
    slopes = gradient(term, quadrature.trial)
    if ZERO in slopes.values():
        raise InputError(
            "A term of the form cannot be differentiated: it depends on a field only by jumps, "
            "through `sign`, `heaviside` or a comparison. Smooth the step, as `tanh` does."
        )
    return slopes
