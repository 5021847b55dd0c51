"""Eliminating the linear constraints of a model in powers of one parameter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import qr

from replicate.rom.condensed import (
    SliceSystem,
    _Condensed,
    _couplings,
    _has_constraints,
    _may_have_constraints,
)
from replicate.rom.galerkin import TensorSystem


def without_constraints(system: TensorSystem, interval: tuple[float, float]) -> SliceSystem:
    """The smallest system that has the same roots."""
    model = system.operators
    if model.powers[0] != 0 or not model.quadratic.size or not _may_have_constraints(model):
        return SliceSystem(system)
    order = qr(_couplings(model)[0], mode="r", pivoting=True)[1][::-1]
    quadratic = model.quadratic.take(order, 1).take(order, 2).take(order, 3)
    model = replace(model, active=model.active[order], quadratic=quadratic)
    if _has_constraints(model, np.abs([model.weights(mu)[1:] for mu in interval]).max(axis=0)):
        return _Condensed(model, system.scale)
    return SliceSystem(system)
