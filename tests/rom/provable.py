"""Small polynomial problems with known solutions, and a way to prove their models."""

import numpy as np
from scipy import sparse

import replicate
from replicate.problem.ranges import whole
from replicate.rom.models.projected import ProjectedModel
from replicate.rom.models.reducer import reduced_system
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Reporter, Runner
from replicate.runs.plans.proofs import ProveStored
from replicate.runs.records.stored_model import StoredModel
from replicate.store import Store


class Scalar(replicate.Problem):
    """One equation: `terms[j][p]` is the factor of u^j mu^p."""

    size = 1

    def __init__(self, terms, interval, start=1.0):
        self.terms, self.parameter_range, self.start = terms, interval, start
        self.degree = len(terms) - 1
        self.mu_powers = tuple(sorted({power for term in terms for power in term}))

    def polynomial(self, mu):
        return np.polynomial.Polynomial([sum(c * mu**p for p, c in t.items()) for t in self.terms])

    def residual(self, u, mu):
        return self.polynomial(mu)(u)

    def jacobian(self, u, mu):
        return self.polynomial(mu).deriv()(u)[None]

    def guess(self, mu):
        return np.array([self.start])

    def lipschitz(self, u, mu, radius):
        return np.abs(self.polynomial(mu).deriv(2)(u + np.array([-radius, radius]))).max()


class Quadratic(replicate.Problem):
    """u'' + mu (1 + u + u²) = 0 with zero ends, by finite differences. It folds near mu = 3.2."""

    degree, parameter_range = 2, (1.0, 4.0)

    def __init__(self, size=40):
        self.size, self.h = size, 1 / (size + 1)
        self.product = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size), "csr") / self.h
        self.mass = self.h * sparse.identity(size, format="csr")

    def residual(self, u, mu):
        return self.product @ u - mu * self.h * (1 + u + u**2)

    def jacobian(self, u, mu):
        return self.product - mu * self.h * sparse.diags(1 + 2 * u)

    def lipschitz(self, u, mu, radius):
        return abs(mu) / 8  # From max |v| ≤ ‖v'‖ / 2, and an eigenvalue of at least 8.


def stored_model(problem, path, **settings):
    study = replicate.Study(problem, path)
    run = study.reduce(**settings)
    return StoredModel(study.store, run, study.problem)


def prove(model, path=None, workers=1):
    """The store and the run of a model's proof."""
    store = Store.create(path or model.store.path)
    plan = ProveStored.of(model, model.problem.parameter_range)
    with Cluster(workers) as cluster:
        return store, Runner(store, cluster, Reporter()).ensure(model.problem, plan)


def projected_system(problem, vectors):
    return reduced_system(problem, ProjectedModel(whole(problem), vectors))
