"""Following one branch through given parameter values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import copysign

import numpy as np

from replicate.arrays import Vector
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.systems.interface import Solve, System

FAILURES = 5
"""With this many failed steps ahead, none of them passed since, the branch is taken to end."""
MEMORY = 10
"""The largest number of points that a guess is extrapolated from."""
SAMPLE = 2000
"""So many unknowns are enough to choose the order of an extrapolation."""
STRETCH = 1.3
"""A step is lengthened by up to this factor, if it then reaches the next target."""
LEAVING = 1.5
"""A branch is leaving its start if one step multiplies the distance in mu by more than this."""
SMALL = 1e-3
"""A correction below this share of the solution is taken to stay on the branch."""
RIVAL = 0.5
"""A larger one has left it, if it exceeds this share of the predicted change."""


def follow(
    system: System, start: Solve, targets: Iterable[float], settings: NewtonSettings
) -> Iterator[Solve]:
    """The solution at each target in turn, for as long as the branch of `start` goes on."""
    corrector = replace(settings, patience=1)
    path = [start]
    step = np.inf
    cut = 2
    failed: list[float] = []
    for target in targets:
        while path[-1].mu != target:
            left = target - path[-1].mu
            mu = target if abs(left) < STRETCH * step else path[-1].mu + copysign(step, left)
            guess = extrapolate(system, path, mu)
            solve = newton(system, mu, guess, corrector)
            if solve.converged and _stayed(system, path[-1].u, guess, solve.u):
                # Steps that keep growing are leaving a singular point, not nearing one.
                leaving = len(path) > 1 and (mu - start.mu) / (path[-1].mu - start.mu) > LEAVING
                failed = [at for at in failed if (at - mu) * left > 0 and not leaving]
                path = [*path, solve][-MEMORY:]
                step = 2 * step
                cut = 2
                continue
            failed.append(mu)
            if len(failed) == FAILURES:
                return
            step = abs(mu - path[-1].mu) / cut
            cut = 4 * cut
        yield path[-1]


def extrapolate(system: System, path: Sequence[Solve], mu: float) -> Vector:
    """Extrapolate a path to mu, to the order at which the terms stop shrinking."""
    last = path[-1]
    if len(path) == 1:
        try:
            tangent = system.solve(last.u, last.mu, -system.mu_derivative(last.u, last.mu))
        except np.linalg.LinAlgError:
            return last.u
        return last.u + (mu - last.mu) * tangent
    nodes = np.array([point.mu for point in reversed(path)])
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    # Row k holds the weights of the k-th term of Newton's interpolation formula.
    weights = np.tril(np.cumprod(1 / gaps, axis=1).T)[1:] * np.cumprod(mu - nodes[:-1])[:, None]
    sampled = np.array([point.u[:: 1 + len(last.u) // SAMPLE] for point in reversed(path)])
    terms = weights @ (sampled - sampled[0])
    order = int(np.einsum("ij,ij->i", terms, terms).argmin()) + 1
    shares = zip(weights[:order].sum(axis=0)[1 : order + 1], path[-2::-1], strict=False)
    return last.u + sum(share * (point.u - last.u) for share, point in shares)


def _stayed(system: System, before: Vector, guess: Vector, after: Vector) -> bool:
    """A correction that rivals the prediction has probably jumped to another branch."""
    correction = system.norm(after - guess)
    if correction <= SMALL * system.scale:
        return True
    return correction <= RIVAL * system.norm(guess - before) + SMALL * system.magnitude(before)
