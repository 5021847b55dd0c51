"""A body force steers the Coanda channel to its symmetric flow: python examples/flow_control.py

The force f minimises |y - target|² / 2 + |f|² / (2 gain), where y is the flow that it causes. At a
stationary point of that cost f = -gain z, with the adjoint velocity z. There may be several.
"""

from time import perf_counter

import numpy as np
import skfem
from numpy.linalg import norm
from skfem.helpers import ddot, div, dot, grad, mul

import replicate

VISCOSITY = 0.7 / 31.25  # The paper's mu = 0.7, with the peak inflow scaled to one.
UNIT = 1000  # Of the adjoint, so that all fields have like sizes.
TAYLOR_HOOD = skfem.ElementVector(skfem.ElementQuad2()), skfem.ElementQuad1()
OFFSET = skfem.Functional(lambda w: w.y[0] * (w.x[1] - 3.75) / (50 * 5 / 3))  # Of the jet.


def navier_stokes(y, p, v, q, viscosity):
    stress = viscosity * ddot(grad(y), grad(v)) - p * div(v)
    return stress + dot(mul(grad(y), y), v) - q * div(y)


def channel(pairs, rows):
    """A basis with so many pairs of a velocity and a pressure, its fixed dofs and their values."""
    s = np.linspace(0, 1, 15)
    x = np.concatenate([[0, 6, 9], 10 + 10 * s * (1 + 3 * s)])
    mesh = skfem.MeshQuad.init_tensor(x, np.linspace(0, 7.5, rows + 1))
    mesh = mesh.restrict(lambda x: (x[0] > 10) | (abs(x[1] - 3.75) < 1.25))
    basis = skfem.Basis(mesh, skfem.ElementComposite(*TAYLOR_HOOD * pairs), intorder=6)
    walls = basis.get_dofs(mesh.facets_satisfying(lambda x: x[0] < 50, boundaries_only=True))
    inlet = basis.get_dofs(lambda x: x[0] == 0).all("u^1^1")
    values = np.zeros(basis.N)
    values[inlet] = 1 - ((basis.doflocs[1, inlet] - 3.75) / 1.25) ** 2
    return basis, walls.drop(["u^2", "u^4"]), values


def uncontrolled(rows):
    """The three flows without a force, as all dofs. The symmetric one, unstable, comes first."""
    basis, fixed, values = channel(1, rows)
    problem = replicate.FormProblem(
        lambda y, p, v, q, w: navier_stokes(y, p, v, q, w.viscosity),
        basis,
        fixed=fixed,
        values=values,
        parameters={"viscosity": (VISCOSITY, 2 * VISCOSITY)},
        outputs={"offset": OFFSET},
    )
    flows = replicate.Study(problem, effort=0).solve(VISCOSITY)
    return [problem.dofs(f.u) for f in sorted(flows, key=lambda f: abs(f.outputs["offset"]))]


def control(rows):
    basis, fixed, values = channel(2, rows)
    guesses = np.zeros((3, basis.N))  # Those flows, with no adjoint.
    guesses[:, np.sort(np.concatenate(basis.split_indices()[:2]))] = uncontrolled(rows)
    target = np.array(basis.interpolate(guesses[0])[0])

    def optimality(y, p, z, r, v, q, s, t, w):
        state = navier_stokes(y, p, v, q, VISCOSITY) + w.gain * UNIT * dot(z, v)
        stress = VISCOSITY * ddot(grad(z), grad(s)) - r * div(s)
        adjoint = stress + dot(mul(grad(y), s) + mul(grad(s), y), z) - t * div(z)
        return state + adjoint - dot(y - target, s) / UNIT

    def cost(w):
        return (dot(w.y - target, w.y - target) + w.gain * UNIT**2 * dot(w.z, w.z)) / 2

    return replicate.FormProblem(
        optimality,
        basis,
        fixed=fixed,
        values=values,
        parameters={"gain": (2e-6, 1e-5)},
        guess=guesses,
        outputs={"offset": OFFSET, "cost": skfem.Functional(cost)},
    )


def main(rows=12, gain=4e-6):
    study = replicate.Study(control(rows), effort=0)
    # The eigenvalues of an optimality system say nothing of the flow's stability.
    for point in study.diagram("control-diagram.png", output="offset", stability=False):
        print(f"{point.kind} at gain = {point.mu:.4g}")
    study.reduce()
    for root in sorted(study.predict(gain, certify=True), key=lambda root: root.outputs["cost"]):
        verdict = f"certified within {root.bound:.1e}" if root.certified else root.reason
        print("cost = {cost:.5f}, offset = {offset:+.4f},".format(**root.outputs), verdict)
    start = perf_counter()
    roots = study.predict(gain, states=True)
    middle = perf_counter()
    solutions = study.solve(gain)
    print(f"reduced {1e3 * (middle - start):.1f} ms, full order {perf_counter() - middle:.2f} s")
    errors = [min(norm(r.u - s.u) for r in roots) / norm(s.u) for s in solutions]
    print(f"relative error = {max(errors):.1e}")
    study.plot(gain, "control-flows.png", fields="y")
    return study


if __name__ == "__main__":
    main()
