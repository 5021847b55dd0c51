"""A trace follows an output exactly, or leaves it unknown. It never guesses."""

import math

import numpy as np
import pytest
from scipy import sparse

import replicate
from replicate.problem.known_outputs import known_outputs
from replicate.rom.models.outputs import reduced_output

SIZE = 40
MATRIX = sparse.random(SIZE, SIZE, 0.2, "csr", random_state=0)
WEIGHTS = np.linspace(1.0, 2.0, SIZE)


def catches(u, mu):
    try:
        return math.exp(u[0])
    except TypeError:
        return 0.0


def changes_in_place(u, mu):
    view = u[:5]
    view *= 2
    return u[0]


AFFINE = {
    "an entry": lambda u, mu: u[7],
    "a float": lambda u, mu: float(np.mean(u)) + 2 * float(u[1]),
    "methods": lambda u, mu: u.reshape(4, 10).T.sum(axis=0)[1] - u[::2].mean(),
    "a sparse product": lambda u, mu: WEIGHTS @ (MATRIX @ (u + 1.0)) + (u @ MATRIX)[3],
    "joined arrays": lambda u, mu: np.concatenate([[5.0], u / WEIGHTS]).sum() / len(u),
    "a loop": lambda u, mu: sum(x for x in u),
    "a huge offset": lambda u, mu: 1e15 + u[0],
    "the parameter": lambda u, mu: mu * u[0] + np.sin(mu),
}
NONLINEAR = {
    "a square": lambda u, mu: u[0] ** 2,
    "a kink": lambda u, mu: np.maximum(u[3] - 5.0, 0.0),
    "a few entries": lambda u, mu: np.linalg.norm(u[:3]),
    "a product of readings": lambda u, mu: u.sum() * u[1] / mu,
}
UNKNOWN = {
    "a threshold": lambda u, mu: max(u[3] - 5.0, 0.0),
    "a branch": lambda u, mu: u[0] if mu < 9 else 0.0,
    "the largest": lambda u, mu: u.max(),
    "a norm": lambda u, mu: np.linalg.norm(u),
    "a mask": lambda u, mu: u[u > -9].sum(),
    "a count": lambda u, mu: len(u[u > -9]),
    "weights that vary": lambda u, mu: np.average(WEIGHTS, weights=u + 9),
    "a quotient": lambda u, mu: (1 / (u + 9)).sum(),
    "a caught error": catches,
    "a change in place": changes_in_place,
}


class Described(replicate.Problem):
    size = SIZE
    parameter_range = (1.0, 2.0)

    def __init__(self, outputs):
        self.outputs = outputs

    def residual(self, u, mu):
        return u


def traced(function):
    random = np.random.default_rng(0)
    origin, *directions = random.uniform(-1, 1, (4, SIZE))
    problem = Described(lambda u, mu: {"x": function(u, mu)})
    if function is AFFINE["a float"]:  # Only the lines of `outputs` itself may call `float`.
        problem = Described(lambda u, mu: {"x": float(np.mean(u)) + 2 * float(u[1])})
    trials = [(np.zeros(3), [1.5])]
    known = known_outputs(problem, origin, np.array(directions), [None], trials)
    return known.get("x"), lambda a: origin + a @ directions


@pytest.mark.parametrize("name", AFFINE | NONLINEAR)
def test_a_traced_output_holds_far_from_where_it_was_tried(name):
    function = (AFFINE | NONLINEAR)[name]
    known, state = traced(function)
    assert known.is_affine == (name in AFFINE)
    states = np.random.default_rng(1).uniform(-30, 30, (20, 3))
    values = reduced_output(known)(states, np.full((20, 1), 7.0))
    np.testing.assert_allclose(values, [function(state(a), 7.0) for a in states], rtol=1e-11)


@pytest.mark.parametrize("name", UNKNOWN)
def test_an_output_that_cannot_be_followed_is_unknown(name):
    assert traced(UNKNOWN[name])[0] is None


def test_one_unknown_output_leaves_the_others_known():
    problem = Described(lambda u, mu: {"peak": float(2 * abs(u).max()), "first": u[0]})
    known = known_outputs(problem, np.ones(SIZE), np.eye(SIZE), [None], [(np.ones(SIZE), [1.0])])
    assert list(known) == ["first"]
