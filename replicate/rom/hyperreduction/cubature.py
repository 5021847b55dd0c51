"""Empirical cubature: a few points with positive weights that do for the whole quadrature.

The rule must repeat the reduced residual of solutions on all branches, and the reduced Jacobian's
action there. As in Hernández, Caicedo and Ferrer's method these conditions are compressed by an
SVD, and non-negative least squares meets r of them with r points. Positive weights keep a
symmetric Jacobian symmetric, and a monotone term monotone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import hypot

import numpy as np
from scipy import sparse

from replicate.arrays import Matrix, Vector
from replicate.problem.pointwise import Integral, Split, kernel_inputs
from replicate.problem.ranges import ranges, whole
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.estimators import reference_norms
from replicate.rom.hyperreduction.nonnegative import nonnegative
from replicate.rom.hyperreduction.sampled import HyperModel, Rule, Sampled, amplitudes_of

Known = tuple[Vector, Sequence[float]]
"""A state, and the values of all parameters."""

ROOT_SHARE = 0.03
"""A rule may move a root by this share of the tolerance."""
CRITICAL_SHARE = 1e-5
"""The same along the critical modes. A rule knows of no symmetry, and an error e there opens a gap
of about e^(2/3) in a pitchfork. This is aimed at, but a rough integrand may not allow it."""
CRITICAL_MODES = 2
"""So many of the weakest directions of the Jacobian count as critical."""
SHIFT_SHARE = 0.03
"""The Jacobian's relative error between those modes, which moves a bifurcation in proportion."""
SLOPE_ERROR = 1e-2
"""Its relative error elsewhere, where it need only stay far from singular."""
BEST = 1e-10
"""Round-off in the full-order residual allows no more than this relative accuracy."""
CONDITION = 1e6
"""A direction in which the Jacobian is always weaker than this, relative to the strongest, runs
along a continuum of solutions, where no accuracy fixes the root."""
STATES = 64
"""The rule is trained on this many states."""
AMBITIOUS = (64, 128, 256, 512)
"""Numbers of conditions to try in turn, with the aims for critical modes."""
MODEST = (256, 512, 1024)
"""Those to try next, without these aims. If the last is too few, the model keeps every point."""
MIXTURES = 8
"""Each condition enters so many of those, which makes it unlikely that two cancel in all."""
CANDIDATES = 8
"""Points to choose from, for each condition."""
MARGIN = 0.3
"""Conditions are dropped if they weigh less than this share of the error that is allowed."""
URGENCY = 1e3
"""If not all conditions can be met, the weak ones give way. None counts more than this many times
as much as another, since a greedy choice of points is slow on an ill-conditioned system."""


def hyper_reduce(
    basis: Basis, split: Split, known: Sequence[Known], tolerance: float, first: int = 0
) -> tuple[HyperModel, int]:
    """The model of a basis whose roots are to have a relative error within the tolerance.

    The trials begin with number `first`. The number that is returned is that of the first trial
    which had enough mixtures. A larger basis can begin there, since it only adds conditions.
    """
    vectors = basis.vectors
    linear = np.array([vectors @ (matrix @ vectors.T) for matrix in split.matrices])
    loads = (split.loads.T @ vectors.T).T
    for k, matrix in enumerate(split.matrices):
        loads[:, k] += vectors @ (matrix @ basis.problem.lifting)
    model = HyperModel(linear, loads, amplitudes_of(basis.problem, split))
    if not split.integrals:
        return model, first
    conditions = _conditions(basis, split, model, _spread(basis, known), tolerance)
    states = [(at_state.a, at_state.point) for at_state in conditions]
    shares = [shares_by_size(integral, basis, states) for integral in split.integrals]
    relaxed = [at_state.relaxed() for at_state in conditions]
    trials = [(n, conditions) for n in AMBITIOUS] + [(n, relaxed) for n in MODEST]
    if not conditions:  # No state is known, or none has a finite residual.
        trials = []
    for number, (count, wanted) in enumerate(trials[first:], first):
        random = np.random.default_rng(number)  # So that no trial depends on those before it.
        pools = [
            candidates(integral, basis, share, CANDIDATES * count, random)
            for integral, share in zip(split.integrals, shares, strict=True)
        ]
        rules = _fit(list(map(Sampled.of, split.integrals, pools)), wanted, count, random)
        terms = list(map(Sampled.of, split.integrals, rules))
        if rules and all(at_state.is_met(terms) for at_state in conditions):
            return replace(model, integrals=terms), first
        if not rules and number == first:
            first += 1
    every = [Rule.at(i, basis, np.arange(len(i.weights)), i.weights) for i in split.integrals]
    return replace(model, integrals=list(map(Sampled.of, split.integrals, every))), first


@dataclass(frozen=True, eq=False)
class _Conditions:
    """What a rule must give at one state, in units of the error that is allowed."""

    a: Vector
    point: Sequence[float]
    directions: Matrix
    """As rows, those in which the Jacobian is checked."""
    gains: Matrix
    """For the residual and then for each direction, what turns an error into those units."""
    wanted: Vector
    slack: Vector
    """By how much each condition may be missed: those on critical modes are only aimed at."""

    def relaxed(self) -> _Conditions:
        """Without those aims."""
        gains = self.gains / self.slack.reshape(*self.gains.shape[:2], 1)
        return replace(self, gains=gains, wanted=self.wanted / self.slack, slack=self.slack**0)

    def by_point(self, term: Sampled) -> Matrix:
        """What each point adds, as a column."""
        rule = term.rule
        inputs = term.inputs(self.a, self.point)
        fluxes = np.zeros((len(rule.test), len(self.gains), len(rule.points)))
        for i, flux in enumerate(term.fluxes(*inputs)):
            fluxes[i, 0] = flux
        changes = self.directions @ rule.trial.swapaxes(1, 2)
        for (i, j), slope in zip(term.pairs, term.slopes(*inputs), strict=True):
            fluxes[i, 1:] += slope * changes[j]
        tested = (fluxes * rule.weights).transpose(2, 1, 0) @ rule.test.swapaxes(0, 1)
        return np.reshape(self.gains @ tested.transpose(1, 2, 0), (len(self.wanted), -1))

    def is_met(self, terms: Sequence[Sampled]) -> bool:
        given = np.sum([self.by_point(term).sum(axis=1) for term in terms], axis=0)
        return bool(np.linalg.norm((given - self.wanted) / self.slack) <= 1)


def _spread(basis: Basis, known: Sequence[Known]) -> list[Known]:
    """Coefficients of `STATES` states that lie far apart. Too few are filled in between."""
    if not (known and len(basis.vectors)):
        return []
    problem = basis.problem
    random = np.random.default_rng(0)
    n = len(basis.vectors)
    weighted = (problem.product @ basis.vectors.T).T
    rows = np.array([[*(weighted @ (u - problem.lifting)), *point] for u, point in known])
    widths = np.ptp([*ranges(whole(problem)).values()], axis=1)
    places = rows / np.r_[np.full(n, np.abs(rows[:, :n]).max() or 1.0), widths]
    chosen = [0]
    distances = np.full(len(rows), np.inf)
    while len(chosen) < min(STATES, len(rows)):
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
        chosen.append(int(distances.argmax()))
    states = list(rows[chosen])
    for k in np.arange(STATES - len(chosen)) % len(rows):
        neighbour = random.choice(np.argsort(np.linalg.norm(places - places[k], axis=1))[:4])
        states.append(rows[k] + random.uniform() * (rows[neighbour] - rows[k]))
    return [(row[:n], row[n:].tolist()) for row in states]


def _conditions(
    basis: Basis, split: Split, model: HyperModel, states: Sequence[Known], tolerance: float
) -> list[_Conditions]:
    """Errors count by the Newton step that they cause, so the units of G do not matter.

    Next to a singular point that step would be boundless, so each singular value of the Jacobian
    is taken to be no less than it typically is.
    """
    exact = [_exact(basis, split, model, *state) for state in states]
    finite = [k for k, parts in enumerate(exact) if all(np.isfinite(p).all() for p in parts)]
    if not finite:
        return []
    lefts, values, rights = np.linalg.svd(np.array([exact[k][2] for k in finite]))
    values = np.maximum(np.maximum(values, np.median(values, axis=0)), values[:, :1] / CONDITION)
    allowed = _allowed_errors(len(basis.vectors), tolerance)
    slack = SLOPE_ERROR / allowed
    slack[0] = max(BEST, ROOT_SHARE * tolerance) / allowed[0]
    conditions = []
    random = np.random.default_rng(0)
    for k, left, value, right in zip(finite, lefts, values, rights, strict=True):
        a, point = states[k]
        residual, slope, _ = exact[k]
        gains = left.T / (value * allowed)[..., None]
        gains[0] /= hypot(*reference_norms(basis.problem, basis.state(a)).values())
        other = random.standard_normal(len(a)) / np.sqrt(len(a))
        directions = np.vstack([right[-CRITICAL_MODES:], other])
        wanted = gains @ np.vstack([residual, directions @ slope.T])[..., None]
        conditions.append(_Conditions(a, point, directions, gains, wanted.ravel(), slack.ravel()))
    return conditions


def _allowed_errors(dimension: int, tolerance: float) -> Matrix:
    """By singular vector: of the root, and of the Jacobian on each critical mode and at random."""
    critical = min(CRITICAL_MODES, dimension)
    allowed = np.full((critical + 2, dimension), SLOPE_ERROR)
    allowed[0] = ROOT_SHARE * tolerance
    allowed[0, -critical:] = CRITICAL_SHARE * tolerance
    allowed[1:-1, -critical:] = min(SLOPE_ERROR, SHIFT_SHARE * tolerance)
    return np.asarray(np.maximum(allowed, BEST))


def _exact(
    basis: Basis, split: Split, model: HyperModel, a: Vector, point: Sequence[float]
) -> tuple[Vector, Matrix, Matrix]:
    """The integrals' reduced residual and Jacobian, and the whole reduced Jacobian."""
    vectors = basis.vectors
    u = basis.state(a)
    with np.errstate(all="ignore"):
        residual = vectors @ sum(integral.residual(u, point) for integral in split.integrals)
        jacobian = vectors @ (whole(basis.problem).jacobian(u, *point) @ vectors.T)
    linear = np.tensordot(split.coefficients(point)[0], model.linear, 1)
    return residual, jacobian - linear, jacobian


def shares_by_size(integral: Integral, basis: Basis, states: Sequence[Known]) -> Vector:
    """How likely each point is to be a candidate: half by chance, half by the size of its terms."""
    shares = np.zeros(len(integral.weights))
    for a, point in states[: STATES // 8]:
        inputs = kernel_inputs(integral, basis.state(a), point)
        for kernel in integral.kernels(slice(None)):
            for values in kernel(*inputs):
                sizes = np.abs(values * integral.weights)
                shares += sizes / (sizes.sum() or 1.0)
    return np.asarray((shares / (shares.sum() or 1.0) + 1 / len(shares)) / 2)


def candidates(
    integral: Integral, basis: Basis, shares: Vector, count: int, random: np.random.Generator
) -> Rule:
    """A random rule that is right on average, so that the weights to be found are about one."""
    chances = np.minimum(1.0, count * shares) if len(shares) > count else np.ones(len(shares))
    points = np.flatnonzero(random.uniform(size=len(shares)) < chances)
    return Rule.at(integral, basis, points, np.abs(integral.weights[points]) / chances[points])


def _fit(
    pools: Sequence[Sampled],
    conditions: Sequence[_Conditions],
    count: int,
    random: np.random.Generator,
) -> list[Rule]:
    """Rules from `count` random mixtures of all conditions, or none if those are too few."""
    matrix = np.zeros((count, sum(len(pool.rule.points) for pool in pools)))
    wanted = np.zeros(count)
    for at_state in conditions:
        mixture = _mixture(count, len(at_state.wanted), random)
        matrix += mixture @ np.hstack([at_state.by_point(pool) for pool in pools])
        wanted += mixture @ at_state.wanted
    return thinned([pool.rule for pool in pools], matrix, wanted)


def _mixture(count: int, conditions: int, random: np.random.Generator) -> sparse.csc_matrix:
    """A sparse random matrix that keeps lengths on average. Its cost does not grow with `count`.

    Each column has one entry, of a random sign, in each of `MIXTURES` blocks of rows.
    """
    block = count // MIXTURES
    rows = block * np.arange(MIXTURES) + random.integers(block, size=(conditions, MIXTURES))
    signs = random.choice([-1.0, 1.0], rows.size)
    starts = MIXTURES * np.arange(conditions + 1)
    return sparse.csc_matrix((signs / np.sqrt(MIXTURES), rows.ravel(), starts), (count, conditions))


def thinned(pools: Sequence[Rule], matrix: Matrix, wanted: Vector) -> list[Rule]:
    """Rules of few points that meet some conditions, or none if each condition tells something new.

    `matrix` has what each point of the pools adds to each condition, in units of the allowed error.
    """
    count = len(wanted)
    sizes = [len(pool.points) for pool in pools]
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    # Each of the r points will stand for 1/r of the candidates, and magnifies what is left out.
    effects = values * sum(sizes) / np.sqrt(count) / MARGIN
    rank = np.count_nonzero(effects > 1)
    if rank == count:
        return []
    urgency = np.minimum(effects[:rank], URGENCY)
    target = urgency * (wanted @ left[:, :rank]) / values[:rank]
    enough = MARGIN * np.min(urgency / values[:rank], initial=np.inf)
    factors = nonnegative(urgency[:, None] * right[:rank], target, enough)
    parts = np.split(factors, np.cumsum(sizes)[:-1])
    return [pool.reweighted(pool.weights * part) for pool, part in zip(pools, parts, strict=True)]
