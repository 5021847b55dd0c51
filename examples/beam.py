"""A neo-Hookean beam, clamped at both ends and squeezed: python examples/beam.py

It buckles up or down in a pitchfork. A small side load unfolds that: one branch is then smooth, and
the other two meet in a fold, whose distance from the pitchfork grows as the load to the power 2/3.
"""

from time import perf_counter

import numpy as np
import skfem
from numpy.linalg import norm
from skfem.helpers import ddot, det, grad, identity, inv, transpose

import replicate


def neo_hooke(u, v, w):
    F = grad(u) + identity(grad(u))
    inverse = transpose(inv(F))
    stress = F - inverse + 1.5 * np.log(det(F)) * inverse
    return ddot(stress, grad(v)) + w.side * v[1]


def beam(thickness=0.1, cells=20):
    x, y = np.linspace(0, 1, cells + 1), np.linspace(0, thickness, 3)
    mesh = skfem.MeshQuad.init_tensor(x, y).with_defaults()
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()))
    push = np.zeros(basis.N)
    push[basis.get_dofs("right").all("u^1")] = -1
    return replicate.FormProblem(
        neo_hooke,
        basis,
        fixed=basis.get_dofs(["left", "right"]),
        values=lambda squeeze, side: squeeze * push,
        parameters={"squeeze": (2 * thickness**2, 5 * thickness**2), "side": (0.0, 1e-3)},
        outputs={"sag": skfem.Functional(lambda w: -w.u[1] / thickness)},
    )


def main(squeeze=0.045):
    for thickness in (0.025, 0.05, 0.1):
        (pitchfork,) = replicate.Study(beam(thickness), effort=0).diagram(at={"side": 0})
        euler = (np.pi * thickness) ** 2 / 3
        print(f"thickness {thickness}: buckles at {pitchfork.mu / euler:.4f} of Euler's load")

    study = replicate.Study(beam(), at={"side": 1e-3})
    (near,) = study.diagram(at={"side": 1e-5})
    (far,) = study.diagram("beam-diagram.png")
    power = np.log((far.mu - pitchfork.mu) / (near.mu - pitchfork.mu)) / np.log(100)
    print(f"{far.kind} at squeeze = {far.mu:.5f}; its distance has the power {power:.3f}")

    study.reduce()
    for root in study.predict(squeeze, certify=True):
        verdict = f"certified within {root.bound:.1e}" if root.certified else root.reason
        print(f"{root.branch}: sag = {root.outputs['sag']:+.5f}, {verdict}")
    start = perf_counter()
    roots = study.predict(squeeze, states=True)
    middle = perf_counter()
    solutions = study.solve(squeeze)
    print(f"reduced {1e3 * (middle - start):.1f} ms, full order {perf_counter() - middle:.2f} s")
    error = max(min(norm(root.u - s.u) for root in roots) for s in solutions)
    print(f"relative error = {error / max(norm(s.u) for s in solutions):.1e}")
    study.plot(squeeze, "beam.png", deform="u")


if __name__ == "__main__":
    main()
