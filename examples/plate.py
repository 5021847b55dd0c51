"""Buckling of a von Kármán plate whose length is a parameter: python examples/plate.py

The plate is simply supported, has width one, and is compressed along its length. A short one
buckles with one bulge, and a long one with two. The two modes cross at the length √2.
"""

from time import perf_counter

import numpy as np
import skfem
from numpy.linalg import norm
from skfem.helpers import dd, grad

import replicate


def von_karman(u, U, phi, Phi, v, V, psi, Psi, w):
    """U and Phi are minus the Laplacians of the deflection u and of Airy's function phi."""
    along = 1 / w.length**2  # The mesh is the unit square, so derivatives by x are scaled.

    def laplace(a, b):
        return along * grad(a)[0] * grad(b)[0] + grad(a)[1] * grad(b)[1]

    def bracket(a, b):
        a, b = dd(a), dd(b)
        return along * (a[0, 0] * b[1, 1] - 2 * a[0, 1] * b[0, 1] + a[1, 1] * b[0, 0])

    bending = laplace(U, v) - w.load * along * grad(u)[0] * grad(v)[0] - bracket(phi, u) * v
    stretching = laplace(Phi, psi) + bracket(u, u) * psi
    moments = laplace(u, V) - U * V + laplace(phi, Psi) - Phi * Psi
    return bending + stretching + moments


def plate(cells=6):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, 2 * cells + 1), np.linspace(0, 1, cells + 1))
    basis = skfem.Basis(mesh, skfem.ElementComposite(*[skfem.ElementTriP2G()] * 4))
    return replicate.FormProblem(
        von_karman,
        basis,
        fixed=basis.get_dofs(),
        parameters={"load": (40.0, 50.0), "length": (1.3, 1.5)},
        outputs={"sag": skfem.Functional(lambda w: w.u * np.exp(-2 * w.x[0]))},
    )


def main(cells=6, load=49.0):
    study = replicate.Study(plate(cells), effort=0, at={"length": 1.35})
    for point in study.diagram(at={"length": 2**0.5}):
        print(f"length √2: {point.kind} of {point.branch} at load = {point.mu:.3f}")
    for point in study.diagram("plate-diagram.png"):
        print(f"length 1.35: {point.kind} of {point.branch} at load = {point.mu:.3f}")

    study.reduce()
    for root in study.predict(load, certify=True):
        verdict = f"certified within {root.bound:.1e}" if root.certified else root.reason
        print(f"{root.branch}: sag = {root.outputs['sag']:+.5f}, {verdict}")
    start = perf_counter()
    roots = study.predict(load, states=True)
    middle = perf_counter()
    solutions = study.solve(load)
    print(f"reduced {1e3 * (middle - start):.1f} ms, full order {perf_counter() - middle:.2f} s")
    error = max(min(norm(root.u - s.u) for root in roots) for s in solutions)
    print(f"relative error = {error / max(norm(s.u) for s in solutions):.1e}")
    study.plot(load, "plate.png", fields="u", deform="u")


if __name__ == "__main__":
    main()
