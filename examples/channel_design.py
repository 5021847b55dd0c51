"""The narrowest inlet that keeps the Coanda flow symmetric: python examples/channel_design.py

A reduced model of viscosity and inlet width gives the critical viscosity and its slope, for
Newton's method. One full-order diagram then checks the design.
"""

from time import perf_counter

import numpy as np
import skfem
from numpy.linalg import norm
from scipy.optimize import root_scalar

import replicate

VISCOSITY = 0.8


def channel(rows):
    """`coanda-width` on a coarse mesh. Without `mesh` it has the paper's."""
    s = np.linspace(0, 1, 15)
    x = np.concatenate([[0, 6, 9], 10 + 10 * s * (1 + 3 * s)])
    mesh = skfem.MeshQuad.init_tensor(x, np.linspace(0, 7.5, rows + 1))
    mesh = mesh.restrict(lambda x: (x[0] > 10) | (abs(x[1] - 3.75) < 1.25))
    mesh.save("channel.msh", file_format="gmsh")
    return replicate.load_problem("coanda-width", mesh="channel.msh")


def main(rows=12, viscosities=(0.6, 1.2)):
    study = replicate.Study(channel(rows), interval=viscosities, effort=0)
    study.reduce()

    model = study.model()

    def pitchfork(width):
        """How far the critical viscosity lies above ours, and its slope. Below it the jet bends."""
        table = model.critical({"width": width}, gradients=True)
        return table["mu"].item() - VISCOSITY, table["mu_gradient"].item()

    narrowest = root_scalar(pitchfork, x0=2.9, fprime=True, xtol=1e-6).root
    print(f"narrowest symmetric inlet: width = {narrowest:.4f}")
    for point in study.diagram("design-diagram.png", along="width", at={"mu": VISCOSITY}):
        print(f"full order: {point.kind} at width = {point.parameters['width']:.4f}")

    too_narrow = {"width": round(0.9 * narrowest, 2)}
    for root in study.predict(VISCOSITY, certify=True, at=too_narrow):
        verdict = f"certified within {root.bound:.1e}" if root.certified else root.reason
        print(f"{root.branch}: vy = {root.outputs['vy']:+.4f}, {verdict}")
    start = perf_counter()
    roots = study.predict(VISCOSITY, states=True, at=too_narrow)
    middle = perf_counter()
    solutions = study.solve(VISCOSITY, at=too_narrow)
    print(f"reduced {1e3 * (middle - start):.1f} ms, full order {perf_counter() - middle:.2f} s")
    errors = [min(norm(r.u - s.u) for r in roots) / norm(s.u) for s in solutions]
    print(f"relative error = {max(errors):.1e}")
    study.plot(VISCOSITY, "design-flows.png", reduced=True, at=too_narrow)


if __name__ == "__main__":
    main()
