"""Values of the parameters at which a traced function is compared with the function itself."""

from __future__ import annotations

import numpy as np

from replicate.problem.ranges import AnyProblem, Axis, ranges

TRIALS = 128


def trial_points(problem: AnyProblem) -> list[list[float]]:
    """A Latin hypercube: each parameter takes the middle of each equal part of its range once."""
    random = np.random.default_rng(0)
    columns = []
    for interval in ranges(problem).values():
        shares = (random.permutation(TRIALS) + 0.5) / TRIALS
        columns.append([Axis(*interval).value(share) for share in shares])
    return [list(point) for point in zip(*columns, strict=True)]
