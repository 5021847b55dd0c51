"""The least, the greatest and the mean value of each output on an orbit."""

from __future__ import annotations

import numpy as np

from replicate.branches.orbits.collocation import KNOTS, STAGES, lagrange, with_starts
from replicate.branches.orbits.cycles import Cycle
from replicate.problem.base import Outputs, Problem

PLACES = np.linspace(0.0, 1.0, 1001)
"""Where in an interval an extreme is sought. Its value then errs by 1e-7 of the amplitude."""
BASIS = lagrange(KNOTS, PLACES)


def output_ranges(problem: Problem, cycle: Cycle) -> tuple[Outputs, Outputs, Outputs]:
    """The polynomials through an output's values tell where its extremes lie.

    The output is then evaluated there, since it need not be as smooth as the orbit.
    """
    states = cycle.states
    rows = [problem.outputs(u, cycle.mu) for u in states.reshape(-1, problem.size).copy()]
    knots = with_starts(states)
    minimum = {}
    maximum = {}
    mean = {}
    for name in rows[0]:
        values = np.reshape([row.get(name, np.nan) for row in rows], (-1, STAGES, 1)).astype(float)
        with np.errstate(all="ignore"):
            curve = with_starts(values)[:, :, 0] @ BASIS.T
            mean[name] = float(cycle.mesh.mean(values)[0])
        extremes = []
        for index in (curve.argmin(), curve.argmax()):
            interval, place = divmod(index, len(PLACES))
            outputs = problem.outputs(BASIS[place] @ knots[interval], cycle.mu)
            extremes.append(outputs.get(name, np.nan))
        minimum[name] = float(np.append(values, extremes).min())
        maximum[name] = float(np.append(values, extremes).max())
    return minimum, maximum, mean
