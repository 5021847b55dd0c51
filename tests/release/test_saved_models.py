"""Saved models of format 1 still open and predict. They are never regenerated.

`models/` holds those of three problems of `third/problems.py`, each from `reduce(training=5)`.
"""

from pathlib import Path

import numpy as np
import pytest

import replicate
from tests.release.third.problems import Dimer, fin, ignition

MODELS = Path(__file__).parent / "models"


@pytest.mark.parametrize(
    ("name", "problem", "point"),
    [
        ("dimer", Dimer(), {"mu": 1.3}),
        ("ignition", ignition, {"load": 3.0}),
        ("fin", fin, {"load": 9.0, "loss": 2.0}),
    ],
)
def test_a_saved_model_agrees_with_full_order(name, problem, point):
    model = replicate.load_model(MODELS / f"{name}.nc")
    table = model.predict(point, gradients=True, states=True).isel(point=0)
    first, *others = point
    study = replicate.Study(problem, effort=0.1, at={other: point[other] for other in others})
    solutions = study.solve(point[first], stability=True)
    assert list(table["unstable"].values) == [solution.unstable for solution in solutions]
    assert model.outputs
    for output in model.outputs:
        expected = [solution.outputs[output] for solution in solutions]
        np.testing.assert_allclose(table[output], expected, rtol=1e-4)
        assert np.isfinite(table[f"{output}_gradient"]).all()
