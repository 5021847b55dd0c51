"""Branches that only a guess of the user's leads to."""

import numpy as np
import pytest
import skfem

from replicate import FormProblem, InputError, Problem, Study


class Apart(Problem):
    size, parameters = 1, {"mu": (1.0, 2.0), "gap": (5.0, 9.0)}

    def residual(self, u, mu, gap):
        return (u - mu) * (u - mu - gap)


class Known(Apart):
    def other_guesses(self, mu, gap):
        return [np.array([gap + 2])]


def means(problem, **at):
    return sorted(s.outputs["mean"] for s in Study(problem, effort=0, at=at).solve(1.5))


def test_a_further_guess_finds_a_branch_that_is_joined_to_no_other():
    assert means(Apart(), gap=6) == pytest.approx([1.5])
    assert means(Known(), gap=6) == pytest.approx([1.5, 7.5])


def test_a_form_takes_a_list_of_guesses():
    basis = skfem.Basis(skfem.MeshLine(), skfem.ElementLineP0())

    def problem(guess):
        def form(u, v, w):
            return (u - w.mu) * (u - 7) * v

        return FormProblem(form, basis, parameter_range=(1, 2), guess=guess)

    assert means(problem([0.0])) == pytest.approx([1.5])
    assert means(problem([[0.0], [9.0]])) == pytest.approx([1.5, 7])
    with pytest.raises(InputError, match="one for each of 1 dofs"):
        problem([[0.0], [9.0, 9.0]])


def test_guesses_of_the_wrong_shape_are_refused():
    class Wrong(Apart):
        def other_guesses(self, mu, gap):
            return np.ones(1)

    with pytest.raises(InputError, match="`other_guesses` must return a list"):
        Study(Wrong())
