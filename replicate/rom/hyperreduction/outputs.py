"""The outputs of a weak form that are integrals, without the mesh.

One that is affine or quadratic in u, and free of the parameters, is projected exactly. Any other
that is smooth gets a few quadrature points of its own, as the residual does in `cubature`. One
with a kink keeps all points, since no training state may show what lies beyond the kink.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from replicate.arrays import Indices, Matrix, Variables, Vector
from replicate.branches.systems.linearisation import noise
from replicate.branches.units import solution_scale
from replicate.problem.pointwise import Integral, OutputIntegral, kernel_inputs
from replicate.problem.ranges import ranges, whole
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.hyperreduction.cubature import (
    BEST,
    CANDIDATES,
    Known,
    candidates,
    shares_by_size,
    thinned,
)
from replicate.rom.hyperreduction.sampled import Rule
from replicate.rom.models.outputs import Integrated, Projected, ReducedOutput

OUTPUT_SHARE = 0.01
"""A rule may miss ∫ g by this share of the tolerance, relative to ∫ |g|."""
OVERSHOOT = 0.25
"""A share of the way between two solutions is drawn from this far beyond each, and clipped. So a
third of the states are the solutions themselves."""
TRAINING_STATES = (64, 128, 256, 512, 1024)
"""Numbers of states to train a rule on, in turn. If the last is too few, the mesh is used."""
TEST_STATES = 128
"""A rule must also hold at so many states that it was not trained on, and at every solution."""
COMPARED = 16
"""An integral is compared with the plain call of the user's own at so many solutions."""
LARGEST_RULE = 2**21
"""With more entries, the basis at all points would weigh more than the rest of a model."""


def reduce_integral(
    basis: Basis, output: OutputIntegral, known: Sequence[Known], tolerance: float
) -> ReducedOutput | None:
    """None if it would need all quadrature points, and these are too many to keep.

    It is also None if the traced integrand is not the written one at the known solutions.
    """
    integral = output.integral
    with np.errstate(all="ignore"):
        if not all(
            _is_as_written(output, *state) for state in known[:: 1 + len(known) // COMPARED]
        ):
            return None
        if output.is_quadratic:
            return _quadratic(basis, integral)
        may_thin = output.is_smooth and len(basis.vectors)
        trained = _trained(basis, integral, known, tolerance) if may_thin else None
    if trained is not None:
        return trained
    count = len(integral.weights)
    if count * len(integral.trial) * len(basis.vectors) > LARGEST_RULE:
        return None
    return on_rule(integral, Rule.at(integral, basis, np.arange(count), integral.weights))


def on_rule(integral: Integral, rule: Rule) -> Cubature:
    """An output as a sum over the points of a rule."""
    integrand, _ = integral.kernels(rule.points)
    is_exact = np.array_equal(rule.weights, integral.weights)
    return Cubature(rule.weights, rule.offsets, rule.trial, integrand, is_exact, rule.points)


@dataclass(frozen=True, eq=False)
class Cubature(Integrated):
    """It is stored with the numbers of its points, by which the problem gives the integrand."""

    points: Indices

    def variables(self, prefix: str) -> Variables:
        numbers = (f"{prefix}_point_axis",), self.points
        return super().variables(prefix) | {f"{prefix}_points": numbers}


def stored_integral(
    variables: Variables, prefix: str, output: OutputIntegral, dimension: int
) -> ReducedOutput | None:
    """What a store holds of an integral, unless an earlier release took that on trust."""
    if output.is_quadratic and f"{prefix}_row" in variables:
        return Projected.from_variables(variables, prefix)
    if f"{prefix}_points" not in variables:
        return None
    sizes = {"mode": dimension, "trial": len(output.integral.trial), "test": 0}
    stored = on_rule(output.integral, Rule.from_variables(variables, prefix, sizes))
    return stored if output.is_smooth or stored.is_exact else None


def _is_as_written(output: OutputIntegral, u: Vector, point: Sequence[float]) -> bool:
    integral = output.integral
    fluxes, _ = integral.kernels(slice(None))
    (values,) = fluxes(*kernel_inputs(integral, u, point))
    terms = integral.weights * values
    # The integrand may cancel within itself, as r - 1 does where r is one.
    (moved,) = fluxes(*kernel_inputs(integral, u * (1 + BEST * noise(len(u))), point))
    changes = integral.weights * (moved - values)
    round_off = np.nan_to_num(BEST * np.abs(terms).sum() + np.abs(changes).sum())
    return bool(np.isclose(terms.sum(), output.written(u, point), BEST, round_off, equal_nan=True))


def _quadratic(basis: Basis, integral: Integral) -> Projected:
    """From the gradient, which is affine."""
    fluxes, slopes = integral.kernels(slice(None))
    lifting = basis.problem.lifting
    point = [low for low, _ in ranges(whole(basis.problem)).values()]

    def gradient(u: Vector) -> Vector:
        load = np.zeros(len(u))
        values = slopes(*kernel_inputs(integral, u, point))
        for (_, j), slope in zip(integral.pairs, values, strict=True):
            load += integral.trial[j].T @ (integral.weights * slope)
        return np.asarray(basis.vectors @ load)

    (values,) = fluxes(*kernel_inputs(integral, lifting, point))
    row = np.r_[np.sum(integral.weights * values), gradient(lifting)]
    step = solution_scale(basis.problem)
    changes = np.array([gradient(lifting + step * vector) - row[1:] for vector in basis.vectors])
    return Projected(row, changes / (2 * step) if changes.any() else None)


def _trained(
    basis: Basis, integral: Integral, known: Sequence[Known], tolerance: float
) -> Integrated | None:
    """A rule that holds on the known solutions and on the segments between any two of them."""
    if not known:
        return None
    random = np.random.default_rng(0)
    draw = _mixtures(basis, known, random)
    tests = _Targets(basis, integral, draw(TEST_STATES), tolerance)
    solutions = _Targets(basis, integral, [(basis.coefficients(u), p) for u, p in known], tolerance)
    if not (tests.states and solutions.states):
        return None
    shares = shares_by_size(integral, basis, tests.states)
    for count in TRAINING_STATES:
        targets = _Targets(basis, integral, draw(count), tolerance)
        pool = candidates(integral, basis, shares, CANDIDATES * count, random)
        for rule in thinned([pool], targets.by_point(on_rule(integral, pool)), targets.wanted):
            output = on_rule(integral, rule)
            if len(rule.points) and tests.are_met(output) and solutions.are_met(output):
                return output
    return None


def _mixtures(
    basis: Basis, known: Sequence[Known], random: np.random.Generator
) -> Callable[[int], list[Known]]:
    """Draws coefficients and parameters. A third are known solutions, and the rest lie between."""
    n = len(basis.vectors)
    rows = np.array([[*basis.coefficients(u), *point] for u, point in known])

    def draw(count: int) -> list[Known]:
        first, second = random.choice(rows, (2, count))
        share = np.clip(random.uniform(-OVERSHOOT, 1 + OVERSHOOT, (count, 1)), 0.0, 1.0)
        return [(row[:n], row[n:].tolist()) for row in first + share * (second - first)]

    return draw


class _Targets:
    """An integral at those of some states where it is finite, in units of the allowed error."""

    def __init__(
        self, basis: Basis, integral: Integral, states: Sequence[Known], tolerance: float
    ) -> None:
        fluxes, _ = integral.kernels(slice(None))
        self.states: list[Known] = []
        sums: list[Any] = []
        for a, point in states:
            (values,) = fluxes(*kernel_inputs(integral, basis.state(a), point))
            terms = integral.weights * values
            if np.isfinite(terms).all():
                self.states.append((a, point))
                sums.append((terms.sum(), np.abs(terms).sum()))
        integrals, sizes = np.reshape(sums, (-1, 2)).T
        typical = np.median(sizes) if sizes.any() else 0.0
        self._allowed = max(BEST, OUTPUT_SHARE * tolerance) * np.maximum(sizes, typical or 1.0)
        self.wanted = integrals / self._allowed

    def by_point(self, output: Integrated) -> Matrix:
        """A row for each state, with what each point adds."""
        rows = output.by_point(*map(np.array, zip(*self.states, strict=True)))
        return np.asarray(rows / self._allowed[:, None])

    def are_met(self, output: Integrated) -> bool:
        return bool((np.abs(self.by_point(output).sum(axis=1) - self.wanted) <= 1).all())
