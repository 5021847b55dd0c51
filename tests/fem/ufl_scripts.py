"""Tests of ordinary scripts that hold on both versions of FEniCS. Each version's file runs them.

The fixture `fx` of that file gives what the versions spell differently.
"""

import numpy as np
import pytest

import replicate
from replicate import InputError


def study(problem, path):
    return replicate.Study(problem, path, effort=0)


def derivative_error(problem, state, mu):
    """The Jacobian's miss of a central difference, relative to that difference."""
    step = 1e-7 * np.cos(np.arange(problem.size))
    difference = (problem.residual(state + step, mu) - problem.residual(state - step, mu)) / 2
    return np.abs(problem.jacobian(state, mu) @ step - difference).max() / np.abs(difference).max()


class Scripts:
    def test_a_changed_boundary_value_is_noticed(self, fx, tmp_path):
        space, u, v, mu = fx.scalar(8, 2)
        g = fx.constant(space, 0.0)
        form = (u.dx(0) * v.dx(0) - mu * v) * fx.ufl.dx
        outputs = {"mean": u * fx.ufl.dx}
        problem = replicate.UFLProblem(
            form, u, mu, [fx.ends(space, g)], parameter_range=(1, 2), outputs=outputs
        )
        held = study(problem, tmp_path)
        held.reduce(training=3)
        assert held.solve(1.2)[0].outputs["mean"] == pytest.approx(0.1)
        fx.assign(g, 5.0)
        with pytest.raises(replicate.NotStoredError):
            held.predict(1.2)
        assert held.solve(1.2)[0].outputs["mean"] == pytest.approx(5.1)
        fx.assign(g, 0.0)
        assert held.predict(1.2)[0].outputs["mean"] == pytest.approx(0.1)

    def test_new_outputs_need_no_new_model(self, fx, tmp_path):
        space, u, v, mu = fx.scalar(8, 2)
        form = (u.dx(0) * v.dx(0) - mu * v) * fx.ufl.dx

        def with_outputs(**outputs):
            problem = replicate.UFLProblem(
                form, u, mu, [fx.ends(space)], parameter_range=(1, 2), outputs=outputs
            )
            return study(problem, tmp_path)

        with_outputs(mean=u * fx.ufl.dx).reduce(training=3)
        (root,) = with_outputs(top=lambda u: fx.values(u).max()).predict(1.2)
        assert root.outputs == pytest.approx({"top": 0.15})

    def test_the_function_and_the_constant_are_left_as_they_were(self, fx, tmp_path):
        space, u, v, mu = fx.scalar(8, 2)
        form = (u.dx(0) * v.dx(0) - mu * v) * fx.ufl.dx
        problem = replicate.UFLProblem(form, u, mu, [fx.ends(space)], parameter_range=(5, 15))
        study(problem, tmp_path).solve(12.0)
        assert not fx.values(u).any()
        assert float(mu) == 1.0

    def test_a_view_of_the_unknown_is_differentiated(self, fx, tmp_path):
        space, w, mu = fx.mixed(16, [(), ()])
        a, b = fx.ufl.split(w)
        p, q = fx.ufl.TestFunctions(space)
        first = a.dx(0) * p.dx(0) + (a**3 - mu * a - w.sub(1)) * p
        form = (first + b.dx(0) * q.dx(0) - 20 * a * q) * fx.ufl.dx
        conditions = [fx.ends(space.sub(k)) for k in (0, 1)]
        problem = replicate.UFLProblem(form, w, mu, conditions, parameter_range=(5, 12))
        points = study(problem, tmp_path).diagram(stability=False)
        assert points[0].mu == pytest.approx(np.pi**2 - 20 / np.pi**2, abs=1e-3)

    def test_a_form_may_have_only_views_and_views_of_views(self, fx):
        space, w, mu = fx.mixed(3, [(), (2,), ()])
        _, pair, last = w.split()
        p, q, r = fx.ufl.TestFunctions(space)
        terms = (w.sub(0) + last**2) * p + fx.ufl.inner(pair, q) + mu * pair.sub(1) ** 3 * r
        problem = replicate.UFLProblem(
            (terms + last * r) * fx.ufl.dx, w, mu, parameter_range=(1, 2)
        )
        assert problem.degree == 3
        assert derivative_error(problem, np.linspace(0.5, 1.5, problem.size), 1.5) < 1e-7

    @pytest.mark.parametrize("parts", ["whole", "beside a subdomain", "beside a chosen rule"])
    def test_a_plain_dx_gives_the_jacobian_the_rule_of_the_residual(self, fx, parts):
        space, u, v, mu = fx.scalar(6, 1)
        dx = fx.halves(space)
        form = u.dx(0) * v.dx(0) * dx - mu * fx.ufl.atan((u - 1) / 0.02) * v * dx
        if parts == "beside a subdomain":
            form += u**5 * v * dx(1) + fx.ufl.sin(40 * u) * v * dx(2)
        if parts == "beside a chosen rule":
            form += u**5 * v * dx(degree=1)
        problem = replicate.UFLProblem(form, u, mu, parameter_range=(4, 22))
        state = 1 + 0.1 * np.cos(2.0 * np.arange(problem.size))
        assert derivative_error(problem, state, 12.0) < 1e-7

    def test_a_quadrature_element_is_refused(self, fx):
        for space, u, mu in fx.with_quadrature_elements():
            form = mu * fx.ufl.inner(u, fx.ufl.TestFunction(space)) * fx.ufl.dx(degree=2)
            with pytest.raises(InputError, match="quadrature element"):
                replicate.UFLProblem(form, u, mu, parameter_range=(1, 2))
