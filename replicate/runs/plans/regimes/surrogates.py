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
from replicate.branches.stability.growth import spectrum_at
from replicate.branches.systems.interface import State
from replicate.branches.systems.workspace import workspace
from replicate.branches.two_parameter.bifurcation_curves import BifurcationCurve
from replicate.branches.two_parameter.lines import PlaneLine, Segment
from replicate.branches.two_parameter.plane import PLACE, SQUARE, Plane, U
from replicate.branches.two_parameter.regions import Place
from replicate.linalg.eigen.pencil import FAILURES, Pencil
from replicate.problem.parameters import sliced
from replicate.rom.online.surrogate import Surrogate

CONFIRMED = 1e-2
"""How near the full problem's eigenvalue must be, by the frequency: ten times a model's error."""
DISTINCT = 10
"""A pair of eigenvalues is told from a double one if its frequency is so many times that."""


def trained_roots(
    model: Surrogate, plane: Plane, line: PlaneLine, shares: Sequence[float]
) -> list[State]:
    """Roots along a line."""
    return [
        (u, plane.axes[line.along].value(share))
        for share in shares
        for u in _roots(model, plane, line.place(share))
    ]


def counted_in_full(model: Surrogate, plane: Plane, place: Place) -> Segment:
    """The model's roots at one place, and how many of them are stable in the full problem."""
    at = plane.parameters(place)
    full = sliced(model.full, at)
    mu, *_ = at.values()
    states = map(model.basis.state, _roots(model, plane, place))
    growing = [spectrum_at(full, u, mu).unstable for u in states]
    return Segment(place, place, len(growing), None if None in growing else growing.count(0))


def is_confirmed(model: Surrogate, plane: Plane, curve: BifurcationCurve) -> bool:
    """Whether the full problem has a Hopf curve's eigenvalue, in its middle and at its ends."""
    full = model.full
    nodes = curve.nodes
    tolerance = CONFIRMED * sqrt(max(node.z[SQUARE] for node in nodes))

    def agrees(z: Vector) -> bool:
        values = plane.parameters(z[PLACE]).values()
        target = 1j * sqrt(z[SQUARE])
        matrices = full.jacobian(model.basis.state(z[U]), *values), full.mass_at(*values)
        jacobian, mass = (sparse.csr_matrix(matrix, dtype=float) for matrix in matrices)
        with np.errstate(all="ignore"), suppress(*FAILURES):
            value = Pencil(jacobian, mass, workspace(full).order).nearest(target)
            return abs(complex(value.real, abs(value.imag)) - target) <= tolerance
        return False

    # At a Bogdanov-Takens point the eigenvalue is double, and too sensitive to judge by.
    fast = [node for node in nodes if sqrt(node.z[SQUARE]) > DISTINCT * tolerance]
    return all(agrees(fast[k].z) for k in (len(fast) // 2, 0, -1))


def _roots(model: Surrogate, plane: Plane, place: Place) -> list[Vector]:
    return model.roots_at(*plane.parameters(place).values())
