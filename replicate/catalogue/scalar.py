"""Two classical problems on an interval, on the same interface that a user's problem has."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import skfem
from scipy import sparse
from skfem.models import laplace, mass

from replicate.arrays import Sparse, Variables, Vector
from replicate.linalg.csr import refilled
from replicate.problem.base import Outputs, Problem, names_by_sign
from replicate.problem.fingerprint.definition import digest
from replicate.symbolic.functions import plain_number

BRATU_FOLD = 1.1868
"""The value in the middle of Bratu's solution at its fold, which parts the two branches."""
NO_SLOPE = 1e-6
"""A smaller slope is that of the zero solution, but for the solver's error."""


class ReactionDiffusion(Problem):
    """u'' + mu f(u) = 0 with zero ends, on quadratic elements, in the norm ‖u'‖."""

    engine = "skfem"
    length: float

    def __init__(self, cells: int = 200) -> None:
        grid = skfem.MeshLine(np.linspace(0.0, self.length, cells + 1))
        basis = skfem.Basis(grid, skfem.ElementLineP2(), intorder=8)
        order = np.argsort(basis.doflocs[0])
        self.x = basis.doflocs[0, order]
        inner = order[1:-1]
        self.size = len(inner)
        self.product = laplace.assemble(basis)[inner][:, inner]
        self.mass = mass.assemble(basis)[inner][:, inner]
        points = np.asarray(basis.global_coordinates()).reshape(1, -1)
        self._sample = basis.probes(points).tocsr()[:, inner]
        self._integrate = (self._sample.T @ sparse.diags(basis.dx.ravel())).tocsr()
        if type(self).__module__ == __name__:
            self.definition = digest([type(self).__name__, cells])

    @abstractmethod
    def reaction(self, u: Vector) -> tuple[Vector, Vector]:
        """f(u) and f'(u)."""

    def residual(self, u: Vector, mu: float) -> Vector:
        source, _ = self.reaction(self._sample @ u)
        return np.asarray(self.product @ u - mu * (self._integrate @ source))

    def jacobian(self, u: Vector, mu: float) -> Sparse:
        _, slope = self.reaction(self._sample @ u)
        sample = self._sample
        weighted = refilled(sample, np.repeat(slope, np.diff(sample.indptr)) * sample.data)
        reaction = self._integrate @ weighted
        return self.product - refilled(reaction, mu * reaction.data)

    def outputs(self, u: Vector, mu: float) -> Outputs:
        return {"u_mid": plain_number(u[self.size // 2])}

    def fields(self, u: Vector) -> Variables:
        return {"u": (("node",), np.pad(u, 1))}

    def state(self, fields: Variables) -> Vector:
        return np.asarray(fields["u"][1][1:-1])

    def geometry(self) -> Variables:
        return {"x": (("node",), self.x)}

    def ceiling(self, u: Vector, radius: float) -> float:
        """A bound on |w| for all w within `radius` of u, from max |v| ≤ √length / 2 · ‖v'‖.

        A quadratic exceeds its three nodal values by at most a quarter.
        """
        return float(1.25 * np.abs(u).max() + np.sqrt(self.length) / 2 * radius)

    @property
    def triple_product(self) -> float:
        """A bound on the integral of |u v w| for unit u, v and w, by Poincaré's inequality."""
        return float(np.sqrt(self.length) / 2 * (self.length / np.pi) ** 2)


class Bratu(ReactionDiffusion):
    """u'' + mu exp(u) = 0 on (0, 1): two solutions that meet in a fold, and none beyond it."""

    name = "bratu"
    length = 1.0
    parameter_range = (0.5, 4.0)

    def reaction(self, u: Vector) -> tuple[Vector, Vector]:
        return np.exp(u), np.exp(u)

    def lipschitz(self, u: Vector, mu: float, radius: float) -> float:
        return float(abs(mu) * np.exp(self.ceiling(u, radius)) * self.triple_product)

    def branch_names(self, outputs: Sequence[Outputs]) -> list[str]:
        return ["upper" if output["u_mid"] > BRATU_FOLD else "lower" for output in outputs]


class ChafeeInfante(ReactionDiffusion):
    """u'' + mu (u - u³) = 0 on (0, π): a pitchfork off the zero solution at each mu = k²."""

    name = "chafee-infante"
    length = np.pi
    parameter_range = (0.5, 12.0)
    degree = 3

    def reaction(self, u: Vector) -> tuple[Vector, Vector]:
        return u - u * u * u, 1 - 3 * u * u

    def lipschitz(self, u: Vector, mu: float, radius: float) -> float:
        return 6 * abs(mu) * self.ceiling(u, radius) * self.triple_product

    def outputs(self, u: Vector, mu: float) -> Outputs:
        """u'(0) comes first, since it tells all branches apart and the midpoint value does not."""
        slope = (4 * u[0] - u[1]) / self.x[2]
        return {"slope": plain_number(slope), **super().outputs(u, mu)}

    def branch_names(self, outputs: Sequence[Outputs]) -> list[str]:
        slopes = [output["slope"] for output in outputs]
        return names_by_sign(slopes, NO_SLOPE, ("minus", "zero", "plus"))
