"""A liquid bridge between two discs of radius 1: python examples/liquid_bridge.py

The liquid has the volume of the cylinder between the discs. Its pressure is an unknown number, the
multiplier of that volume. Plateau and Rayleigh found the cylinder stable up to the length 2π.
"""

from time import perf_counter

import numpy as np
import skfem
from numpy.linalg import norm
from skfem.helpers import grad

import replicate


def young_laplace(r, p, v, q, w):
    slope = grad(r)[0] / w.length
    arc = np.sqrt(1 + slope**2)
    tension = arc * v + r * slope / arc * grad(v)[0] / w.length
    return tension - p * r * v + (1 - r**2) / 2 * q


def bridge(cells=24):
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, cells + 1)), skfem.ElementLineP2())
    lower_disc = basis.boundary(lambda x: x[0] == 0)
    pull = skfem.Functional(lambda w: 2 / np.sqrt(1 + (grad(w.r)[0] / w.length) ** 2) - w.p)
    return replicate.FormProblem(
        young_laplace,
        basis,
        scalars={"p": 1.0},
        fixed=basis.get_dofs(),
        values=1.0,
        parameters={"length": (5.0, 7.0)},
        outputs={
            "shift": skfem.Functional(lambda w: w.r**2 * (w.x[0] - 0.5)),
            "force": (pull, lower_disc),  # In units of π times the surface tension.
        },
        name="bridge",
    )


def main(length=5.6):
    study = replicate.Study(bridge(), effort=0)
    (point,) = study.diagram("bridge-diagram.png")
    print(f"{point.kind} at length = {point.mu:.5f}")

    study.reduce()
    for root in study.predict(length, certify=True):
        verdict = f"certified within {root.bound:.1e}" if root.certified else root.reason
        print(f"{root.branch}: force = {root.outputs['force']:.5f}, {verdict}")
    start = perf_counter()
    roots = study.predict(length, states=True)
    middle = perf_counter()
    solutions = study.solve(length)
    print(f"reduced {1e3 * (middle - start):.1f} ms, full order {perf_counter() - middle:.2f} s")
    error = max(min(norm(root.u - s.u) for root in roots) for s in solutions)
    print(f"relative error = {error / max(norm(s.u) for s in solutions):.1e}")
    study.plot(length, "bridge.png")


if __name__ == "__main__":
    main()
