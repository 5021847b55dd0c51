"""The outputs of a weak form's model against those of the reconstructed state."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

from replicate import FormProblem, Study
from replicate.rom.basis.orthonormal import Basis
from replicate.runs.records.stored_model import StoredModel

SQUARE = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP2())
EXACT = {
    "corner": lambda dofs: dofs[0] + 2 * dofs[-1],
    "moment": skfem.Functional(lambda w: w.u * w.x[0]),
    "energy": skfem.Functional(lambda w: dot(grad(w.u), grad(w.u)) + (w.u - 1) ** 2),
    "area": skfem.Functional(lambda w: 1 + 0 * w.u),
}
TRAINED = {
    "heat": skfem.Functional(lambda w: w.mu * np.exp(w.u)),
    "load": skfem.Functional(lambda w: w.mu * w.x[1]),
}


def reduced(outputs, folder, source=np.exp, **options):
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) - w.mu * source(u) * v,
        SQUARE,
        fixed=SQUARE.get_dofs(),
        outputs=outputs,
        **{"values": 0.1, "parameter_range": (1.0, 4.0)} | options,
    )
    study = Study(problem, folder, effort=0)
    return study, study.reduce(training=11)


def assert_outputs_are_those_of_the_state(study, exact, **at):
    roots = study.predict([1.23, 3.77], states=True, at=at)
    assert roots
    for root in roots:
        true = study.problem.outputs(root.u, root.mu, *at.values())
        assert list(root.outputs) == list(true)
        for name, value in true.items():
            assert root.outputs[name] == pytest.approx(value, rel=1e-12 if name in exact else 1e-5)


@pytest.mark.parametrize("source", [np.exp, lambda u: 1 + u * u], ids=["cubature", "tensors"])
def test_affine_outputs_and_functionals_need_no_mesh(source, tmp_path, monkeypatch):
    study, run = reduced(EXACT | TRAINED, tmp_path, source)
    assert_outputs_are_those_of_the_state(study, EXACT)
    outputs = StoredModel(study.store, run, study.problem).outputs
    assert outputs.approximate == set(TRAINED)
    assert len(outputs.formulas["heat"].weights) < SQUARE.dx.size / 10
    monkeypatch.setattr(Basis, "state", None)
    assert study.predict(2.0)


def test_they_follow_a_second_parameter_and_moving_values(tmp_path):
    box = {"parameters": {"mu": (1.0, 4.0), "rim": (0.0, 0.2)}, "parameter_range": None}
    study, _ = reduced(EXACT | TRAINED, tmp_path, values=lambda mu, rim: rim, **box)
    assert_outputs_are_those_of_the_state(study, EXACT, rim=0.137)


@pytest.mark.parametrize(
    "output",
    [
        np.max,
        lambda dofs: np.abs(dofs).sum(),
        skfem.Functional(lambda w: 1.0 * (w.u > 0.2)),
        skfem.Functional(lambda w: (w.u - w.u.mean()) ** 2),
    ],
)
def test_any_other_output_is_evaluated_on_the_mesh(output, tmp_path):
    outputs = {"other": output} | TRAINED
    study, _ = reduced(outputs, tmp_path)
    assert_outputs_are_those_of_the_state(study, outputs)
