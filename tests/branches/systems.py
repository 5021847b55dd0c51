"""Tiny problems whose roots and bifurcations are known in closed form."""

import numpy as np

from replicate import Problem
from replicate.branches.search.branch_search import BranchSearch
from replicate.branches.search.progress import Progress
from replicate.runs.engine.runner import Reporter


class Algebraic(Problem):
    """G(u, mu) from a function, differentiated by the complex step."""

    def __init__(self, function, size=1, parameter_range=(0.5, 2.0), start=0.0):
        self.function, self.size, self.parameter_range = function, size, parameter_range
        self.start = start

    def residual(self, u, mu):
        return np.array(self.function(u, mu))

    def jacobian(self, u, mu):
        steps = 1e-30j * np.eye(self.size)
        return np.array([self.residual(u + step, mu).imag for step in steps]).T / 1e-30

    def guess(self, mu):
        return np.full(self.size, self.start)


def search_branches(system, effort=1.0, roots=None):
    """A whole search in one call: from the problem's guess, or from some roots alone."""
    progress = Progress() if roots is None else Progress(list(roots), starts=[], detached=True)
    progress.log = system.log
    search = BranchSearch(system, effort, progress)
    while search.advance():
        pass
    return search.found


class Notes(Reporter):
    def __init__(self):
        self.text = ""

    def note(self, text):
        self.text += text + "\n"
