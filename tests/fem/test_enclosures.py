"""Intervals and discs hold the values of every function that a form may use."""

import numpy as np
import pytest
from scipy import special

from replicate.fem.bounds.discs import Disc, apply_to_discs
from replicate.fem.bounds.intervals import Allow, IntervalArray, apply_to_intervals
from replicate.symbolic.expressions import SLOPES

COUNT = 2000
NAMES = [*SLOPES, "sign", "heaviside", "greater", "less_equal", "not_equal", "logical_and"]


def function(name):
    return getattr(np, name, None) or getattr(special, name)


def draw(op):
    """Centres and radii of many sizes. Some second arguments are fixed whole numbers."""
    random = np.random.default_rng(0)
    centres = random.normal(0, 2, (op.nin, COUNT))
    radii = 10 ** random.uniform(-3, 0.7, (op.nin, COUNT))
    centres[1:, ::2] = np.round(centres[1:, ::2])
    radii[1:, ::2] = 0.0
    return centres, radii


@pytest.mark.parametrize("allow", Allow)
@pytest.mark.parametrize("name", NAMES)
def test_an_interval_holds_every_value(name, allow):
    op = function(name)
    centres, radii = draw(op)
    shares = np.random.default_rng(1).uniform(-1, 1, (100, op.nin, 1))
    with np.errstate(all="ignore"):
        result = apply_to_intervals(op, list(map(IntervalArray.around, centres, radii)), allow)
        values = np.array([op(*(centres + share * radii)) for share in shares], dtype=float)
    known = np.isfinite(result.magnitude)
    slack = 1e-12 * result.magnitude
    assert known.mean() > 0.1
    assert (values >= result.low - slack)[:, known].all()
    assert (values <= result.high + slack)[:, known].all()


@pytest.mark.parametrize("name", NAMES)
def test_a_disc_holds_the_analytic_continuation(name):
    """By Cauchy's estimate, a function that is bounded on an ellipse has small coefficients."""
    op = function(name)
    centres, radii = draw(op)
    rho = 2.0
    angles = np.pi * (np.arange(64) + 0.5) / 64
    lines = centres[..., None] + radii[..., None] * np.cos(angles) * 2 / (rho + 1 / rho)
    with np.errstate(all="ignore"):
        result = apply_to_discs(op, list(map(Disc, centres, radii)))
        values = op(*lines).astype(float)
    known = np.isfinite(result.magnitude)
    offsets = values[known] - result.centre[known, None]
    radius = (result.radius + 1e-12 * (1 + result.magnitude))[known, None]
    orders = np.arange(1, 25)
    coefficients = offsets @ np.cos(np.outer(angles, orders)) / 32
    noise = 1e-13 * (1 + result.magnitude[known, None])
    assert known.mean() > 0.1
    assert (np.abs(offsets) <= radius).all()
    assert (np.abs(coefficients) <= 2 * radius * rho**-orders + noise).all()


@pytest.mark.parametrize(
    "name", ["exp", "sqrt", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "arctan", "erf"]
)
def test_a_disc_holds_the_complex_values_on_its_rim(name):
    op = function(name)
    (centre,), (radius,) = draw(op)
    with np.errstate(all="ignore"):
        result = apply_to_discs(op, [Disc(centre, radius)])
        values = op(centre + radius * np.exp(1j * np.linspace(0, np.pi, 33))[:, None])
    inside = np.abs(values - result.centre) <= result.radius + 1e-12 * result.magnitude
    assert inside[:, np.isfinite(result.magnitude)].all()
