"""Certificates and proofs of weak forms that give no Lipschitz constant, against true errors."""

import sys

import numpy as np
import pytest
import skfem
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad

from replicate import FormProblem, Study
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.certify.certificate import NOT_SMOOTH

LINE = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP2())
INTEGRALS = {
    "moment": skfem.Functional(lambda w: w.u * w.x[0]),
    "energy": skfem.Functional(lambda w: dot(grad(w.u), grad(w.u))),
    "heat": skfem.Functional(lambda w: w.mu * np.exp(w.u)),
}
KINKED = {"excess": skfem.Functional(lambda w: np.maximum(w.u - 0.3, 0))}


def bratu(outputs):
    """Its fold is at 3.5138."""
    return FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) - w.mu * np.exp(u) * v,
        LINE,
        fixed=LINE.get_dofs(),
        parameter_range=(2.0, 3.6),
        outputs=outputs,
    )


def ratios(problem, roots):
    """Of each bound to its true error, by the name of an output or `state`."""
    found = {}
    for root in roots:
        assert root.certified, root.reason
        point = list(root.parameters.values()) or [root.mu]
        u = root.u
        for _ in range(6):
            u = u - spsolve(problem.jacobian(u, *point).tocsc(), problem.residual(u, *point))
        error = np.sqrt((u - root.u) @ problem.product @ (u - root.u))
        found.setdefault("state", []).append(root.bound / max(error, 1e-300))
        for name, value in problem.outputs(u, *point).items():
            if root.output_bounds[name] is not None:
                error = abs(value - root.outputs[name])
                found.setdefault(name, []).append(root.output_bounds[name] / max(error, 1e-300))
    assert min(map(min, found.values())) >= 1
    return found


@pytest.fixture(scope="module")
def proved(tmp_path_factory):
    """With a rough model, whose errors stand clear of round-off."""
    study = Study(bratu(INTEGRALS | {"mean": np.mean}), tmp_path_factory.mktemp("s"), effort=0)
    study.reduce(tolerance=1e-3)
    return study, study.prove()


def test_bratus_branches_are_proved_up_to_their_fold(proved):
    _, intervals = proved
    assert [interval.low for interval in intervals] == [2.0, 2.0]
    assert [interval.high for interval in intervals] == pytest.approx([3.5138] * 2, abs=1e-3)


@pytest.mark.parametrize("sharp", [True, False])
def test_no_bound_is_below_its_error_and_most_are_close(proved, sharp):
    study, _ = proved
    values = np.random.default_rng(0).uniform(2.0, 3.5, 10)
    roots = study.predict(values, certify=True, sharp=sharp, states=True)
    found = ratios(study.problem, roots)
    assert [len(some) for some in found.values()] == [20] * 5
    for name in ["state", *INTEGRALS, *(["mean"] if sharp else [])]:
        assert np.median(found[name]) < 1.5


def test_after_a_proof_the_bounds_need_no_mesh(proved):
    study, _ = proved
    study = Study(study.problem, study.path)
    study.predict(2.5)
    called = set()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code))
    try:
        roots = study.predict([2.2, 3.3], certify=True)
    finally:
        sys.setprofile(None)
    on_the_mesh = FormProblem.residual, FormProblem.jacobian, FormProblem.outputs, Basis.state
    assert Study.predict.__code__ in called
    assert not called & {function.__code__ for function in on_the_mesh}
    assert len(roots) == 4
    assert all(0 < bound < 0.1 for root in roots for bound in root.output_bounds.values())


def test_an_arbitrary_function_has_no_bound_and_an_uncertified_root_none_at_all(tmp_path):
    study = Study(bratu({"peak": np.max, "mean": np.mean}), tmp_path, effort=0)
    study.reduce(tolerance=1e-3)
    assert [root.output_bounds for root in study.predict(3.0)] == [None, None]
    for root in study.predict(3.0, certify=True):
        assert root.output_bounds["peak"] is None
        assert 0 < root.output_bounds["mean"] < 1e-3


def test_a_proof_bounds_an_output_with_a_kink(tmp_path):
    study = Study(bratu(KINKED), tmp_path, interval=(2.0, 3.0), effort=0)
    study.reduce(tolerance=1e-3)
    study.prove()
    roots = study.predict([2.1, 2.5, 2.9], certify=True, states=True)
    assert len(ratios(study.problem, roots)["excess"]) == len(roots) > 0


def test_a_root_on_a_kink_is_not_certified_and_says_so(tmp_path):
    """The solution is odd about the middle of a cell, which is a quadrature point."""
    mesh = skfem.MeshLine(np.linspace(-1, 1, 6))
    basis = skfem.Basis(mesh, skfem.ElementLineP2(), intorder=4)
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) + (u * abs(u) - w.mu * w.x[0]) * v,
        basis,
        fixed=basis.get_dofs(),
        parameter_range=(1.0, 2.0),
    )
    study = Study(problem, tmp_path, effort=0)
    study.reduce()
    (root,) = study.predict(1.5, certify=True)
    assert (root.certified, root.reason, root.output_bounds) == (False, NOT_SMOOTH, None)


def test_a_box_with_moving_values_a_boundary_term_and_a_nonlinear_gradient(tmp_path):
    right = LINE.boundary(lambda x: x[0] == 1)
    problem = FormProblem(
        lambda u, v, w: dot(grad(u), grad(v)) / np.sqrt(1 + dot(grad(u), grad(u))) - w.load * v,
        LINE,
        boundary=[(lambda u, v, w: np.sinh(u) * v, right)],
        fixed=LINE.get_dofs(lambda x: x[0] == 0),
        values=lambda load, height: height,
        parameters={"load": (0.1, 0.6), "height": (0.1, 0.5)},
        outputs={"length": skfem.Functional(lambda w: np.sqrt(1 + grad(w.u)[0] ** 2))},
    )
    study = Study(problem, tmp_path, effort=0)
    assert study.reduce("certified").summary["stop"] == "converged"
    roots = study.predict([0.17, 0.52], certify=True, states=True, at={"height": [0.13, 0.41]})
    assert len(ratios(problem, roots)["length"]) == 4

    (interval,) = study.prove(at={"height": 0.27})
    assert (interval.low, interval.high) == (0.1, 0.6)
    roots = study.predict([0.17, 0.52], certify=True, states=True, at={"height": 0.27})
    assert len(ratios(problem, roots)["length"]) == 2
