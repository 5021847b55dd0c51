"""A problem that stands for another loses nothing of it."""

import inspect

import numpy as np
import pytest

from replicate import Problem
from replicate.problem.base import is_replaced
from replicate.problem.conserving import with_its_totals
from replicate.problem.parameters import sliced
from replicate.problem.restated import Restated, as_given, members


class Exchange(Problem):
    size = 2
    parameters = {"forth": (1.0, 2.0), "back": (3.0, 4.0)}

    def residual(self, u, forth, back):
        return (forth * u[0] - back * u[1]) * np.array([1.0, -1.0])

    def admissible(self, u, forth, back):
        return bool(u.min() >= 0)


@pytest.mark.parametrize("name", [name for name in members() if name != "_is_replaced"])
def test_every_member_is_the_originals(name):
    restated = Restated()
    restated.original = Exchange()
    is_method = inspect.isfunction(vars(Problem).get(name))
    vars(restated.original)[name] = (lambda *given: given) if is_method else "marked"
    if is_method:
        assert getattr(restated, name)(1, 2, 3) == (1, 2, 3)
    else:
        assert getattr(restated, name) == getattr(restated.original, name)


def test_a_slice_puts_the_held_parameters_in_their_places():
    problem = Exchange()
    problem.lipschitz = problem.guess = lambda *given: given
    line = sliced(problem, {"forth": 1.5}, along="back")
    assert line.lipschitz("u", 3.5, "radius") == ("u", 1.5, 3.5, "radius")
    assert line.guess(3.5) == (1.5, 3.5)


def test_what_a_user_has_replaced_shows_through_any_restatement():
    problem = Exchange()
    line = sliced(with_its_totals(problem))
    assert as_given(line) is problem
    assert is_replaced(line, "admissible")
    assert is_replaced(line, "jacobian")
    assert not is_replaced(line, "lipschitz")
