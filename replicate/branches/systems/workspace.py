"""The order of elimination and the factorised inner product, computed once for a problem."""

from __future__ import annotations

from functools import cached_property
from typing import cast
from weakref import WeakKeyDictionary, ref

import numpy as np

from replicate.arrays import Indices, Sparse, Vector
from replicate.linalg.lu.factorisation import factorise
from replicate.linalg.lu.factors import LU
from replicate.linalg.lu.ordering import elimination_order
from replicate.problem.base import Problem
from replicate.problem.fingerprint.definition import per_problem
from replicate.problem.parameters import sliced
from replicate.problem.ranges import whole


class Workspace:
    """What is computed once for a problem, and shared by all that work on it in a process."""

    def __init__(self, problem: Problem) -> None:
        self._problem = ref(problem)

    @property
    def problem(self) -> Problem:
        return cast(Problem, self._problem())

    @cached_property
    def order(self) -> Indices:
        """The elimination order, from a random state so that no entry vanishes by accident."""
        problem = sliced(self.problem)
        mu = problem.parameter_range[1]
        noise = np.random.default_rng(0).uniform(0.01, 0.02, self.problem.size)
        return elimination_order(problem.jacobian(problem.guess(mu) + noise, mu))

    @cached_property
    def riesz(self) -> LU:
        """The factorised inner product."""
        return factorise(self.problem.product)

    @cached_property
    def diagonal_product(self) -> Vector | None:
        """The inner product, if it is diagonal. A small sparse product is mostly overhead."""
        product = self.problem.product
        diagonal = np.asarray(product.diagonal(), dtype=float)
        return diagonal if product.count_nonzero() == np.count_nonzero(diagonal) else None

    def dual_norm(self, functional: Vector) -> float:
        return float(np.sqrt(abs(functional @ self.riesz.solve(functional))))

    def factorise(self, jacobian: Sparse) -> LU:
        return self.problem.factorise(jacobian, self.order)


_workspaces: WeakKeyDictionary[Problem, Workspace] = per_problem()


def workspace(problem: Problem) -> Workspace:
    """The problem's workspace, which lives as long as the problem. Its slices share it."""
    problem = whole(problem)
    if problem not in _workspaces:
        _workspaces[problem] = Workspace(problem)
    return _workspaces[problem]
