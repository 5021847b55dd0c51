"""Equations whose nonlinearity is a sum over quadrature points, which hyper-reduction can thin."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from replicate.arrays import Indices, Sparse, Vector
from replicate.symbolic.programs import Program


class Integral(Protocol):
    """Σ test[i]ᵀ (weights F[i]), where F depends on each trial[j] @ u + offsets[j] at one point."""

    weights: Vector
    trial: Sequence[Sparse]
    offsets: Sequence[Vector]
    test: Sequence[Sparse]
    pairs: Sequence[tuple[int, int]]
    """Each (i, j) for which F[i] depends on trial component j."""

    def residual(self, u: Vector, point: Sequence[float]) -> Any:
        """The sum over all points."""

    def kernels(self, points: Indices | slice) -> tuple[Program, Program]:
        """At some of the points: F, and its derivative for each of `pairs`.

        Both take each trial component, and then each parameter.
        """


def kernel_inputs(integral: Integral, u: Vector, point: Sequence[float]) -> list[Any]:
    """The arguments of an integral's kernels at all its points."""
    fields = [m @ u + offset for m, offset in zip(integral.trial, integral.offsets, strict=True)]
    return [*fields, *map(np.float64, point)]


@dataclass(frozen=True)
class OutputIntegral:
    """An output that is the weighted sum of the one F of an integral, with no test function."""

    integral: Integral
    is_quadratic: bool
    """Whether F is a polynomial of degree up to 2 in the fields, and free of the parameters."""
    is_smooth: bool
    """Whether F has no switch, such as `abs` or `where`, that a field or a parameter can throw."""
    written: Callable[[Vector, Sequence[float]], float]
    """The output at a state and a point, by the plain call of what the user wrote."""


class Split(Protocol):
    """G(u) = Σ factors[k] matrices[k] @ u + loads @ amplitudes + the integrals."""

    matrices: Sequence[Sparse]
    loads: Sparse

    @property
    def integrals(self) -> Sequence[Integral]:
        """All that is nonlinear in u, or whose parameters do not factor out."""

    def coefficients(self, point: Sequence[float]) -> tuple[Vector, Vector]:
        """The factors, and the amplitudes, which start with them, at some parameter values."""
