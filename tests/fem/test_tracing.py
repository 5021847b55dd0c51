"""The traced form is the written one, also where a comparison at trial values sees nothing."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import replicate
from replicate import InputError
from replicate.branches.confirmation import confirm
from replicate.problem.bounds import Curve

BASIS = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 11)), skfem.ElementLineP2())
MIXING = {
    "mean of a cell": lambda a: a.mean(axis=1, keepdims=True),
    "sum of a cell": lambda a: np.sum(a, axis=-1)[:, None],
    "largest of a cell": lambda a: np.max(a, axis=1, keepdims=True),
    "mean of all": lambda a: a.mean(axis=0).mean(),
    "over cells": lambda a: a.min(axis=0, keepdims=True),
    "first point": lambda a: a[:, :1],
    "last point": lambda a: a[:, -1:],
    "first cell": lambda a: a[:1],
    "corner": lambda a: a[-1, 0],
    "reversed": lambda a: a[::-1, ::-1],
    "shifted": lambda a: np.roll(a, 1, axis=0),
    "running sum": lambda a: np.cumsum(a, axis=1),
    "einsum": lambda a: np.einsum("ij->i", a)[:, None],
    "plain array": lambda a: np.array([a, a]).sum(axis=(0, 2))[:, None],
}


def arrhenius(T):
    """Zero, to the last digit, at the temperatures below 1 that a trace is tried at."""
    return 1e9 * np.exp(-5000 / T)


def reactor(factor, **more):
    def form(T, v, w):
        return dot(grad(T), grad(v)) - w.mu * factor(T, w) * arrhenius(T) * v

    fixed = BASIS.get_dofs()
    return form, replicate.FormProblem(
        form, BASIS, fixed=fixed, values=300.0, parameter_range=(0.2, 0.8), **more
    )


@pytest.mark.parametrize("name", MIXING)
def test_a_form_may_mix_the_positions_of_its_points(name):
    form, problem = reactor(lambda T, w: 1 + MIXING[name](w.x[0]))
    u = np.linspace(300, 320, problem.size)
    T = BASIS.interpolate(problem.dofs(u))
    written = skfem.LinearForm(lambda v, w: form(T, v, w)).assemble(BASIS, mu=0.7)
    free = BASIS.complement_dofs(BASIS.get_dofs())
    assert problem.residual(u, 0.7) == pytest.approx(written[free], rel=1e-10)


@pytest.mark.parametrize("name", MIXING)
def test_a_form_that_mixes_the_values_of_a_field_is_refused(name):
    with pytest.raises(InputError, match="each quadrature point by itself"):
        reactor(lambda T, w: MIXING[name](T))


@pytest.mark.parametrize("name", MIXING)
def test_a_functional_that_mixes_the_values_of_a_field_is_left_to_the_mesh(name):
    outputs = {
        "field": skfem.Functional(lambda w: MIXING[name](w.T) * arrhenius(w.T)),
        "position": skfem.Functional(lambda w: MIXING[name](w.x[0]) * arrhenius(w.T)),
    }
    _, problem = reactor(lambda T, w: 1.0, outputs=outputs)
    assert problem.output_integral("field") is None
    assert problem.output_integral("position") is not None


def test_a_form_that_reads_the_shape_of_its_arguments_is_refused_at_a_solution(tmp_path):
    _, problem = reactor(lambda T, w: 1 / T.shape[1])
    with pytest.raises(InputError, match="At a solution"):
        replicate.Study(problem, tmp_path, effort=0).solve(0.7)


def test_a_functional_that_reads_the_shape_of_its_arguments_gets_no_bound():
    outputs = {
        "plain": skfem.Functional(lambda w: arrhenius(w.T)),
        "shaped": skfem.Functional(lambda w: w.T.shape[1] * arrhenius(w.T)),
    }
    _, problem = reactor(lambda T, w: 1.0, outputs=outputs)
    curve = Curve.at(problem.guess(0.5), [0.5])
    assert list(problem.derived_bounds.output_slopes(curve, 0.1)) == ["plain"]


def test_a_variable_that_has_changed_since_the_trace_counts_as_it_was():
    strength = [1.0]
    _, problem = reactor(lambda T, w: strength[0])
    u = problem.guess(0.5)
    before = problem.residual(u, 0.5)
    strength[0] = 2.0
    confirm(problem, u, 0.5)
    assert (problem.residual(u, 0.5) == before).all()


def test_terms_that_cancel_at_a_solution_are_no_difference():
    def form(u, v, w):
        return ((1 + u) ** 7 - w.mu) * v

    problem = replicate.FormProblem(form, BASIS, parameter_range=(1.0, 3.0))
    for mu in np.linspace(1, 3, 9):
        confirm(problem, np.full(problem.size, mu ** (1 / 7) - 1), mu)


def test_a_harmless_index_leaves_the_expression_as_earlier_releases_traced_it():
    """The cells have one size, but for round-off."""
    _, mean = reactor(lambda T, w: w.h[0, 0])
    _, pointwise = reactor(lambda T, w: w.h)
    assert mean._space.description() == pointwise._space.description()
