"""A Bose-Einstein condensate in a round trap: python examples/condensate.py

The wave function is a + ib, and mu is the chemical potential. A state may have any phase, so each
branch stands for a continuum. Only the empty trap is isolated, and can be certified.
"""

from time import perf_counter

import numpy as np
import skfem
from skfem.helpers import dot, grad

import replicate

TRAP = 0.2


def gross_pitaevskii(a, b, p, q, w):
    potential = TRAP**2 * dot(w.x, w.x) / 2 + a * a + b * b - w.mu
    return (dot(grad(a), grad(p)) + dot(grad(b), grad(q))) / 2 + potential * (a * p + b * q)


def condensate(basis):
    return replicate.FormProblem(
        gross_pitaevskii,
        basis,
        fixed=basis.get_dofs(),
        parameter_range=(0.1, 0.55),
        outputs={"atoms": skfem.Functional(lambda w: w.a**2 + w.b**2)},
    )


def winding(basis, dofs):
    """The turns of the phase around the centre, or None if the state vanishes on the way."""
    angles = np.linspace(0, 2 * np.pi, 201)
    circle = 2.5 * np.array([np.cos(angles), np.sin(angles)])
    a, b = (part.interpolator(values)(circle) for values, part in basis.split(dofs))
    wave = a + 1j * b
    if abs(wave).min() <= 0.1 * abs(wave).max() or abs(wave).max() < 1e-8:
        return None
    return round(np.angle(wave[1:] / wave[:-1]).sum() / (2 * np.pi))


def main(cells=16, mu=0.49):
    mesh = skfem.MeshQuad.init_tensor(*[np.linspace(-10, 10, cells + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementQuad2() * skfem.ElementQuad2(), intorder=6)
    problem = condensate(basis)
    study = replicate.Study(problem, effort=0)
    for point in study.diagram("condensate-diagram.png"):
        print(f"{point.kind} of multiplicity {point.multiplicity} at mu = {point.mu:.5f}")
    study.reduce()
    for root in study.predict(mu, certify=True, states=True):
        turns = winding(basis, problem.dofs(root.u))
        verdict = f"certified within {root.bound:.1e}" if root.certified else root.reason
        print(f"{root.branch}: atoms = {root.outputs['atoms']:.4f}, winding = {turns}, {verdict}")
    start = perf_counter()
    roots = study.predict(mu)
    middle = perf_counter()
    solutions = study.solve(mu)
    print(f"reduced {1e3 * (middle - start):.1f} ms, full order {perf_counter() - middle:.2f} s")
    exact, reduced = (np.sort([s.outputs["atoms"] for s in found]) for found in (solutions, roots))
    print(f"relative error = {abs(reduced - exact).max() / exact.max():.1e} in the atoms")
    study.plot(mu, "condensate.png", fields={"density": lambda f: f["a"] ** 2 + f["b"] ** 2})


if __name__ == "__main__":
    main()
