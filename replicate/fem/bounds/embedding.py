"""How large the fields of a vector of unit norm can be, at a point and in the mean square."""

from __future__ import annotations

from math import sqrt

import numpy as np
from scipy import sparse

from replicate.arrays import Sparse, Vector
from replicate.fem.quadrature import Component, Quadrature
from replicate.fem.unknowns import Unknowns
from replicate.linalg.embedding import UnitBall

Part = tuple[int, str]
"""A field, and its `value`, its `grad` or another group of its components."""


def part_of(component: Component) -> Part:
    return component.field, component.part


def cell_couplings(quadrature: Quadrature, unknowns: Unknowns) -> Sparse:
    """A matrix with an entry for each two unknowns that share a cell and a component of a value."""
    values = [component for component in quadrature.trial if component.part == "value"]
    couplings = sparse.csr_matrix((unknowns.size, unknowns.size))
    for functions in {quadrature.shapes(component)[0] for component in values}:
        dofs = quadrature.element_dofs[list(functions)].T
        starts = np.arange(0, dofs.size + 1, len(functions))
        shape = len(dofs), unknowns.count
        cells = sparse.csr_matrix((np.ones(dofs.size), dofs.ravel(), starts), shape)
        cells = cells @ unknowns.trial
        couplings += cells.T.tocsr() @ cells
    return couplings


class Embedding:
    """The constants of one quadrature rule. Each is computed when it is first needed.

    They hold for test functions too. Those are the vectors with their boundary values set to zero,
    which raises no norm, since the problem's product does not couple these to the free dofs.
    """

    def __init__(self, quadrature: Quadrature, unknowns: Unknowns, ball: UnitBall) -> None:
        self.quadrature = quadrature
        self.weights = np.abs(quadrature.weights)
        self._unknowns = unknowns
        self._ball = ball
        self._samplers: dict[Component, tuple[Sparse, Vector]] = {}
        self._pointwise: dict[Component, Vector] = {}
        self._mean_square: dict[Part, float] = {}

    def sampler(self, component: Component) -> tuple[Sparse, Vector]:
        """The matrix and the offset that give a component at each point from the unknowns."""
        if component not in self._samplers:
            of_dofs = self.quadrature.sampler(component)
            matrix = of_dofs @ self._unknowns.trial
            self._samplers[component] = matrix, of_dofs @ self._unknowns.offset
        return self._samplers[component]

    def pointwise(self, component: Component) -> Vector:
        """At each point, a bound on the component of any vector of unit norm."""
        if component not in self._pointwise:
            matrix, _ = self.sampler(component)
            self._pointwise[component] = self._ball.dual_norms(matrix)
        return self._pointwise[component]

    def mean_square(self, part: Part) -> float:
        """A bound on the L2 norm of a part, by the rule with the magnitudes of its weights."""
        if part not in self._mean_square:
            own = [c for c in self.quadrature.trial if part_of(c) == part]
            matrices = [self.sampler(component)[0] for component in own]
            weights = sparse.diags(self.weights)
            form = sum(matrix.T.tocsr() @ (weights @ matrix) for matrix in matrices)
            self._mean_square[part] = sqrt(self._ball.largest_value(form))
        return self._mean_square[part]
