"""A field whose name an exported file, or `w`, has for something else."""

import numpy as np
import pytest
import skfem

from replicate import FormProblem

BASIS = skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP1())


def outputs(form, **functionals):
    given = {name: skfem.Functional(f) for name, f in functionals.items()}
    problem = FormProblem(form, BASIS, parameter_range=(0, 1), outputs=given)
    return problem.outputs(np.full(problem.size, 3.0), 0.5)


def test_a_functional_has_the_field_y_under_both_names():
    found = outputs(lambda y, v, w: (y - w.mu) * v, new=lambda w: w.y, old=lambda w: w.y_field)
    assert found == pytest.approx({"new": 3, "old": 3})


def test_reading_the_cell_size_beside_a_field_h_is_warned_of():
    with pytest.warns(UserWarning, match="The field h is `w.h_field`"):
        found = outputs(lambda h, v, w: (h - w.mu) * v, size=lambda w: w.h, h=lambda w: w.h_field)
    assert found == pytest.approx({"size": 0.25, "h": 3})
