"""What a map takes from a reduced model's training, and what it asks of the full problem.

A basis of steady states need not hold the modes that grow, and its equations have growing modes
of their own. So stability is the full problem's, at the model's roots.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from math import sqrt

import numpy as np
from scipy import sparse

from replicate.arrays import Vector
from replicate.branches.full import workspace
from replicate.branches.plane.lines import Line, Stretch
from replicate.branches.plane.regions import Place
from replicate.branches.plane.tracing import Curve
from replicate.branches.plane.window import PLACE, SQUARE, Plane, U
from replicate.branches.stability import spectrum_at
from replicate.branches.system import State
from replicate.linalg.pencil import FAILURES, Pencil
from replicate.problem.parameters import sliced
from replicate.rom.small_problem import SmallProblem

CONFIRMED = 1e-2
"""How near the full problem's eigenvalue must be, by the frequency: ten times a model's error."""


def trained_roots(
    model: SmallProblem, plane: Plane, line: Line, shares: Sequence[float]
) -> list[State]:
    """Roots along a line. Deflation would add the spurious ones far from the training set."""
    return [
        (u, plane.axes[line.along].value(share))
        for share in shares
        for u in _roots(model, plane, line.place(share))
    ]


def counted_in_full(model: SmallProblem, plane: Plane, place: Place) -> Stretch:
    """The model's roots at one place, and how many of them are stable in the full problem."""
    at = plane.parameters(place)
    full, mu = sliced(model.full, at), at[plane.names[0]]
    states = map(model.basis.state, _roots(model, plane, place))
    growing = [spectrum_at(full, u, mu).unstable for u in states]
    return Stretch(place, place, len(growing), None if None in growing else growing.count(0))


def is_confirmed(model: SmallProblem, plane: Plane, curve: Curve) -> bool:
    """Whether the full problem has a Hopf curve's eigenvalue, in its middle and at its ends."""
    full, nodes = model.full, curve.nodes
    tolerance = CONFIRMED * sqrt(max(node.z[SQUARE] for node in nodes))

    def agrees(z: Vector) -> bool:
        values, target = plane.parameters(z[PLACE]).values(), 1j * sqrt(z[SQUARE])
        matrices = full.jacobian(model.basis.state(z[U]), *values), full.mass_at(*values)
        jacobian, mass = (sparse.csr_matrix(matrix, dtype=float) for matrix in matrices)
        with np.errstate(all="ignore"), suppress(*FAILURES):
            value = Pencil(jacobian, mass, workspace(full).order).nearest(target)
            return abs(complex(value.real, abs(value.imag)) - target) <= tolerance
        return False

    # At a Bogdanov-Takens point the eigenvalue is double, and too sensitive to judge by.
    fast = [node for node in nodes if sqrt(node.z[SQUARE]) > 10 * tolerance]
    return all(agrees(fast[k].z) for k in (len(fast) // 2, 0, -1))


def _roots(model: SmallProblem, plane: Plane, place: Place) -> list[Vector]:
    mu, *others = plane.parameters(place).values()
    return [root.u for root in model.atlas.roots(tuple(others), [mu])[mu].roots]
