"""The outputs of a weak form's reduced model, without the mesh.

An output that is affine or quadratic in u, and free of the parameters, is projected exactly.
Any other integral gets a few quadrature points of its own, as the residual does in `cubature`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from replicate.arrays import Matrix, Variables, Vector
from replicate.branches.units import solution_scale
from replicate.problem.base import Outputs, Problem
from replicate.problem.pointwise import Integral, kernel_inputs
from replicate.problem.ranges import ranges, whole
from replicate.problem.trial_points import trial_points
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.output_bounds import affine_images
from replicate.rom.hyperreduction.cubature import (
    BEST,
    CANDIDATES,
    Known,
    candidates,
    shares_by_size,
    thinned,
)
from replicate.rom.hyperreduction.sampled import Rule, Sampled

OUTPUT_SHARE = 0.01
"""A rule may miss ∫ g by this share of the tolerance, relative to ∫ |g|."""
OVERSHOOT = 0.25
"""A share of the way between two solutions is drawn from this far beyond each, and clipped. So a
third of the states are the solutions themselves."""
TRAINING_STATES = (64, 128, 256, 512, 1024)
"""Numbers of states to train a rule on, in turn. If the last is too few, the mesh is used."""
TEST_STATES = 128
"""A rule must also hold at so many states that it was not trained on."""


@dataclass(frozen=True, eq=False)
class Projected:
    """The output row · (1, a) + a · square a, of the coefficients a."""

    row: Vector
    square: Matrix | None = None

    def __call__(self, a: Vector, point: Sequence[float]) -> float:
        value = self.row[0] + self.row[1:] @ a
        return float(value if self.square is None else value + a @ self.square @ a)

    def variables(self, prefix: str) -> Variables:
        arrays: Variables = {f"{prefix}_row": (("one_and_mode",), self.row)}
        if self.square is not None:
            arrays[f"{prefix}_square"] = ("test", "mode"), self.square
        return arrays


class Integrated:
    """An output as a sum over the points of a rule."""

    def __init__(self, integral: Integral, rule: Rule) -> None:
        self.rule = rule
        self._sampled = Sampled.of(integral, rule)

    def __call__(self, a: Vector, point: Sequence[float]) -> float:
        return float(self.by_point(a, point).sum())

    def by_point(self, a: Vector, point: Sequence[float]) -> Vector:
        (values,) = self._sampled.fluxes(*self._sampled.inputs(a, point))
        return np.asarray(self.rule.weights * values)

    def variables(self, prefix: str) -> Variables:
        return self.rule.variables(prefix)


@dataclass(frozen=True, eq=False)
class ReducedOutputs:
    """Every output of a problem, by name."""

    each: Mapping[str, Projected | Integrated]

    def __call__(self, a: Vector, point: Sequence[float]) -> Outputs:
        return {name: output(a, point) for name, output in self.each.items()}

    def variables(self) -> Variables:
        """The arrays to store."""
        arrays: Variables = {}
        for k, output in enumerate(self.each.values()):
            arrays |= output.variables(f"output{k}")
        return arrays

    @classmethod
    def from_variables(
        cls, variables: Variables, problem: Problem, names: Sequence[str], dimension: int
    ) -> ReducedOutputs | None:
        """The inverse of `variables`, or None for a model that was stored without its outputs."""
        arrays = {name: values for name, (_, values) in variables.items()}
        each: dict[str, Projected | Integrated] = {}
        for k, name in enumerate(names):
            if f"output{k}_row" in arrays:
                each[name] = Projected(arrays[f"output{k}_row"], arrays.get(f"output{k}_square"))
                continue
            found = whole(problem).output_integral(name) if f"output{k}_points" in arrays else None
            if found is None:
                return None
            rule = Sampled.from_variables(variables, f"output{k}", found.integral, dimension).rule
            each[name] = Integrated(found.integral, rule)
        return cls(each)


def reduce_outputs(
    basis: Basis, names: Sequence[str], known: Sequence[Known], tolerance: float
) -> ReducedOutputs | None:
    """None if any output needs the mesh, since all may then as well be evaluated there."""
    problem = whole(basis.problem)
    integrals = {name: problem.output_integral(name) for name in names}
    functions_first = sorted(names, key=lambda name: integrals[name] is not None)
    each = {}
    for name in functions_first:  # They fail most often, and at the least cost.
        found = integrals[name]
        output: Projected | Integrated | None
        with np.errstate(all="ignore"):
            if found is None:
                output = _affine(basis, name)
            elif found.is_quadratic:
                output = _quadratic(basis, found.integral)
            else:
                output = _trained(basis, found.integral, known, tolerance)
        if output is None:
            return None
        each[name] = output
    return ReducedOutputs({name: each[name] for name in names})


def _affine(basis: Basis, name: str) -> Projected | None:
    """An arbitrary function, if trials show the same affine one for all parameter values."""
    problem = whole(basis.problem)
    scale = solution_scale(basis.problem)
    first, *others = trial_points(problem)

    def outputs(u: Vector) -> Outputs:
        return problem.outputs(u, *first)

    slopes = affine_images(outputs, [name], problem.lifting, basis.vectors, scale)[:, 0]
    if np.isnan(slopes).any():
        return None
    state = basis.state(scale * np.random.default_rng(0).uniform(-1, 1, len(slopes)))
    value = outputs(state)[name]
    if any(problem.outputs(state, *point)[name] != value for point in others):
        return None
    return Projected(np.r_[outputs(problem.lifting)[name], slopes])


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
    if not tests.states:
        return None
    shares = shares_by_size(integral, basis, tests.states)
    for count in TRAINING_STATES:
        targets = _Targets(basis, integral, draw(count), tolerance)
        pool = Integrated(integral, candidates(integral, basis, shares, CANDIDATES * count, random))
        for rule in thinned([pool.rule], targets.by_point(pool), targets.wanted):
            output = Integrated(integral, rule)
            if len(rule.points) and tests.are_met(output):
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
        rows = np.array([output.by_point(*state) for state in self.states])
        return np.asarray(rows / self._allowed[:, None])

    def are_met(self, output: Integrated) -> bool:
        return bool((np.abs(self.by_point(output).sum(axis=1) - self.wanted) <= 1).all())
