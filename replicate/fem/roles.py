"""What a form says of each field: its norm, whether it evolves, and whether it is a multiplier."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from itertools import permutations

import numpy as np

from replicate.arrays import Indices, Matrix, Sparse
from replicate.fem.bases import Weights, facet_fields, on_all_facets, rule_for_norms
from replicate.fem.quadrature import ORDERS, Pair, Quadrature
from replicate.symbolic.expressions import TRIAL, ZERO, Node, node

Layout = Sequence[Mapping[str, tuple[int, ...]]]
"""For each field, the shape of each of its parts at one point."""
Integrands = Sequence[tuple[Quadrature, Node]]


class FieldRoles:
    """Read off the `couplings` of `Equations`. Fields go by their numbers.

    The last of them may be `scalars`. Such a number is a multiplier if its equation is a condition
    on the fields, in which the number itself does not occur.
    """

    def __init__(
        self, layout: Layout, couplings: Mapping[Pair, set[str]], scalars: int = 0
    ) -> None:
        self._layout = layout
        self._couplings = couplings
        self._used = {component[:2] for pair in couplings for component in pair}
        fields = range(len(layout) - scalars)
        tied = [(j, k) for j, k in permutations(fields, 2) if self._order(j, k) * self._order(k, j)]
        pressures = {k for j, k in tied if self._is_pressure(k, j)}
        self.partners = {
            k: [j for j, other in tied if other == k]
            for _, k in tied
            if k in pressures or not self._block(k, k) or not self._is_differentiated(k)
        }
        """For each multiplier, the fields that it constrains."""
        instant = pressures | {
            k for _, k in tied if not (self._order(k, k) or any(self._block(k, k).values()))
        }
        self.evolving = set(fields) - instant or set(self.partners) or set(fields)
        for k in range(len(fields), len(layout)):
            constrained = [j for j in fields if self._block(k, j)]
            if constrained and not self._block(k, k):
                self.partners[k] = [j for j in fields if self._block(j, k)]
            else:
                self.evolving.add(k)

    def constraints(self, jacobian: Sparse, field: Indices) -> Sparse:
        """A Jacobian's columns of each multiplier, in the rows of the fields that it constrains.

        `field` is the number of each unknown's field, or -1 to leave that unknown out.
        """
        constrains = np.zeros((len(self._layout) + 1,) * 2)
        for multiplier, partners in self.partners.items():
            constrains[partners, multiplier] = 1.0
        matrix = jacobian.tocoo()
        matrix.data = np.where(constrains[field[matrix.row], field[matrix.col]], matrix.data, 0.0)
        matrix.eliminate_zeros()
        return matrix.tocsr()

    def _block(self, test: int, trial: int) -> dict[Pair, Collection[str]]:
        items = self._couplings.items()
        return {(c, d): kinds for (c, d), kinds in items if (c.field, d.field) == (test, trial)}

    def _order(self, test: int, trial: int) -> int:
        return max(map(_order, self._block(test, trial)), default=0)

    def _is_differentiated(self, field: int) -> bool:
        return any(k == field and part != "value" for k, part in self._used)

    def _is_pressure(self, field: int, velocity: int) -> bool:
        """Whether it meets a viscous vector field in a divergence. It may be stabilised."""
        shapes = [self._layout[k]["value"] for k in (field, velocity)]
        blocks = self._block(field, velocity), self._block(velocity, field)
        linear = [any(_order(p) == 1 and TRIAL not in b[p] for p in b) for b in blocks]
        return (
            all(linear) and list(map(len, shapes)) == [0, 1] and self._order(velocity, velocity) > 1
        )


class Roles(FieldRoles):
    """With the default norm and mass that follow from the roles."""

    def __init__(self, cells: Quadrature, couplings: Mapping[Pair, set[str]]) -> None:
        super().__init__(cells.layout, couplings, cells.scalars)
        self._length = np.ptp(cells.basis.mesh.p, axis=1).max()
        self._cells = rule_for_norms(cells, self._norm_weights(1.0))
        self._facet_fields = facet_fields(cells.basis)
        self._facets = cells.on(on_all_facets(cells.basis)) if self._facet_fields else None

    def norm(self, value_weight: float = 1.0) -> Integrands:
        """A Sobolev product with the derivatives that the form takes.

        Lengths count in units of the longest side of the domain, so any unit gives the same.
        """
        return self._integrands(self._norm_weights(value_weight))

    def mass(self) -> Integrands:
        """That of L2, without pressures and fluxes, which follow the others at once."""
        return self._integrands({(field, "value"): 1.0 for field in self.evolving})

    def products(self, rule: Quadrature, dofs: Matrix) -> Matrix:
        """The default inner products of some columns of dofs, by any rule on the cells."""
        weights = self._norm_weights(1.0)
        products = np.zeros((dofs.shape[1],) * 2)
        for component in rule.trial:
            values = rule.sampler(component) @ dofs
            products += weights.get(component[:2], 0.0) * (values.T * rule.weights) @ values
        return products

    def _norm_weights(self, value_weight: float) -> Weights:
        weights = {(field, "value"): value_weight for field in range(len(self._layout))}
        for field, part in self._used:
            if part != "value":
                weights[field, part] = self._length ** (2 * ORDERS[part])
        return weights

    def _integrands(self, weights: Weights) -> Integrands:
        """A field that lives on facets is measured there, each with the thickness of its size."""
        integrands = [(self._cells, _squares(self._cells, weights))]
        if self._facets is not None:
            own = {(k, "value"): weights.get((k, "value"), 0.0) for k in self._facet_fields}
            sizes = np.broadcast_to(self._facets.basis.mesh_parameters(), self._facets.shape)
            integrands.append((self._facets, _squares(self._facets, own) * node(sizes)))
        return integrands


def _squares(quadrature: Quadrature, weights: Weights) -> Node:
    trial = quadrature.trial
    test = quadrature.test
    return sum((trial[c] * test[c] * weights.get(c[:2], 0.0) for c in trial), ZERO)


def _order(pair: Pair) -> int:
    return sum(ORDERS[component.part] for component in pair)
