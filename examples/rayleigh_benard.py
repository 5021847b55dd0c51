"""Convection in a square box that is heated from below: python examples/rayleigh_benard.py"""

from time import perf_counter

import numpy as np
import skfem
from numpy.linalg import norm
from skfem.helpers import ddot, div, dot, grad, mul

import replicate


def boussinesq(u, p, T, v, q, S, w):
    """In free-fall units, at Prandtl number one. The walls are rigid and the sides insulated."""
    viscous = (ddot(grad(u), grad(v)) + dot(grad(T), grad(S))) / np.sqrt(w["Ra"])
    carried = dot(mul(grad(u), u), v) + dot(u, grad(T)) * S
    return viscous + carried - p * div(v) - q * div(u) - T * v[1]


def convection(cells=8):
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2).with_defaults()
    quadratic, linear = skfem.ElementQuad2(), skfem.ElementQuad1()
    basis = skfem.Basis(mesh, skfem.ElementVector(quadratic) * linear * quadratic, intorder=6)
    walls, plates = basis.get_dofs().all(["u^1^1", "u^2^1"]), basis.get_dofs(["bottom", "top"])
    return replicate.FormProblem(
        boussinesq,
        basis,
        fixed=[walls, plates.all("u^3"), basis.nodal_dofs[2, 0]],  # The last is one pressure.
        values=basis.project(lambda x: (0 * x, 0 * x[0], 0.5 - x[1])),
        parameters={"Ra": (1000.0, 8000.0)},
        outputs={"lift": skfem.Functional(lambda w: w.u[1] * np.exp(-3 * w.x[0]))},
    )


def main(rayleigh=7500.0):
    study = replicate.Study(convection())
    for point in study.diagram("convection-diagram.png"):
        print(f"{point.kind} at Ra = {point.mu:.1f}")

    study.reduce()
    for root in study.predict(rayleigh, certify=True):
        verdict = f"certified within {root.bound:.1e}" if root.certified else root.reason
        print(f"{root.branch}: lift = {root.outputs['lift']:+.5f}, {verdict}")
    start = perf_counter()
    roots = study.predict(rayleigh, states=True)
    middle = perf_counter()
    solutions = study.solve(rayleigh)
    print(f"reduced {1e3 * (middle - start):.1f} ms, full order {perf_counter() - middle:.2f} s")
    error = max(min(norm(root.u - s.u) for root in roots) for s in solutions)
    print(f"relative error = {error / max(norm(s.u) for s in solutions):.1e}")
    study.plot(rayleigh, "convection-flows.png", fields=["u", "T"])


if __name__ == "__main__":
    main()
