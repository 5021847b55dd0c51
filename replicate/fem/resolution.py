"""An estimate of a solution's discretisation error, by Zienkiewicz and Zhu's recovery.

The gradient of a finite-element solution jumps between cells. Its projection onto the continuous
space is more accurate, so the difference between the two estimates the error of the gradient.
"""

from __future__ import annotations

from math import sqrt
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import cg

from replicate.arrays import Vector

CONSTANT = 1e-3
"""A field that varies by less than this share of its size counts as constant."""
PROJECTION_TOLERANCE = 1e-4
"""Relative. An estimate needs only a few digits of the projected gradient."""
PROJECTION_STEPS = 30
"""A mass matrix is well conditioned, so this many steps of conjugate gradients give them."""


class GradientRecovery:
    """For the fields of one basis whose elements are continuous. Others are passed over."""

    def __init__(self, basis: Any) -> None:
        self._basis = basis
        self._spaces: dict[int, tuple[Any, Any]] = {}
        elements = getattr(basis.elem, "elems", [basis.elem])
        for k, element in enumerate(elements):
            scalar = element.elem if isinstance(element, skfem.ElementVector) else element
            if scalar.nodal_dofs and not isinstance(scalar, skfem.ElementDG | skfem.ElementVector):
                quadrature = basis.X, basis.W
                space = skfem.CellBasis(
                    basis.mesh, scalar, elements=basis.tind, quadrature=quadrature
                )
                mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(space)
                self._spaces[k] = space, mass

    def relative_error(self, dofs: Vector) -> float:
        """Of the gradient in L2, over all fields together."""
        fields = self._basis.interpolate(dofs)
        fields = fields if isinstance(fields, tuple) else (fields,)
        weights = np.abs(self._basis.dx)
        jumps = size = 0.0
        for k, (space, mass) in self._spaces.items():
            diagonal = mass.diagonal()
            jacobi = sparse.diags(1 / np.where(diagonal > 0, diagonal, 1.0))
            for slope in np.reshape(fields[k].grad, (-1, *weights.shape)):
                load = skfem.LinearForm(lambda v, w: w.slope * v).assemble(space, slope=slope)
                smooth, _ = cg(
                    mass, load, rtol=PROJECTION_TOLERANCE, maxiter=PROJECTION_STEPS, M=jacobi
                )
                jumps += float((weights * (slope - space.interpolate(smooth)) ** 2).sum())
                size += float((weights * slope**2).sum())
        # The gradient of a constant is round-off, which is as rough as can be.
        length = np.ptp(self._basis.mesh.p, axis=1).max()
        size += weights.sum() * (CONSTANT * np.abs(dofs).max() / length) ** 2
        return sqrt(jumps / size) if size else 0.0
