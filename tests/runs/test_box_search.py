"""A branch that the search of one line finds is carried to the lines whose searches miss it."""

import numpy as np
import pytest

from replicate import Problem, Study
from replicate.problem.box import Box

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class DriftingIsola(Problem):
    """The plane u = a, and a tube about u = 2 + b whose middle lies at a = 0.5 - drift b.

    Further guesses are tried at a = 0.5, so they lead to the tube only where it lies there.
    """

    size, degree, mu_powers = 1, 3, (0, 1, 2, 3)
    parameters = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
    width = 0.04

    def __init__(self, drift):
        self.drift = drift

    def middle(self, b):
        return 0.5 - self.drift * b

    def residual(self, u, a, b):
        return (u - a) * ((u - 2 - b) ** 2 + ((a - self.middle(b)) / self.width) ** 2 - 1)

    def other_guesses(self, a, b):
        return [np.array([3.0 + b])]


def test_an_isola_that_one_line_finds_is_predicted_across_the_box(tmp_path):
    problem = DriftingIsola(0.3)
    study = Study(problem, tmp_path, effort=0)
    assert study.reduce().summary["stop"] == "converged"
    for b in np.random.default_rng(0).random(12):
        a = problem.middle(b)
        roots = [root.outputs["mean"] for root in study.predict(a, at={"b": b})]
        assert roots == pytest.approx([a, 1 + b, 3 + b])


class HiddenAtFirst(DriftingIsola):
    """No guess leads to the tube on the lines that training starts with."""

    first_lines = Box((0.0, 1.0), ((0.0, 1.0),)).first_lines()

    def other_guesses(self, a, b):
        return [] if (b,) in self.first_lines else super().other_guesses(a, b)


def test_a_model_says_so_if_an_isola_is_found_after_its_training_began(tmp_path):
    with pytest.warns(UserWarning, match="after training had begun"):
        run = Study(HiddenAtFirst(0.0), tmp_path, effort=0).reduce()
    assert run.summary["stop"] == "incomplete search"
