"""The chance that a reactor ignites, and the design that bears most: python examples/ignition.py

Heat is released at the rate load exp(u / (1 + eps u)). Two walls are cooled with the Biot number
Bi, and a quarter of the reactor has the conductivity k. One model serves all four parameters.
"""

import numpy as np
import skfem
from matplotlib.figure import Figure
from scipy.optimize import minimize
from skfem.helpers import dot, grad

import replicate


def heat(u, v, w):
    conductivity = np.where((w.x[0] < 0.5) & (w.x[1] < 0.5), w.k, 1.0)
    return conductivity * dot(grad(u), grad(v)) - w.load * np.exp(u / (1 + w.eps * u)) * v


def reactor(cells=6):
    ticks = np.linspace(0, 1, cells + 1)
    mesh = skfem.MeshTri.init_tensor(ticks, ticks).with_defaults()
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    return replicate.FormProblem(
        heat,
        basis,
        boundary=[(lambda u, v, w: w.Bi * u * v, basis.boundary(["right", "top"]))],
        parameters={"load": (1.0, 2.4), "eps": (0.2, 0.27), "Bi": (5.0, 15.0), "k": (0.7, 1.5)},
        outputs={"mean": skfem.Functional(lambda w: w.u)},
        name="ignition",
    )


def main(cells=6, count=100_000, effort=1):
    study = replicate.Study(reactor(cells), effort=effort)
    study.reduce()
    model = replicate.load_model(study.model().save("ignition.nc"))

    # Started cold, the reactor settles on its coolest state. It has ignited if that one is hot.
    random = np.random.default_rng(0)
    spans = {"load": (1.5, 2.1), "eps": (0.2, 0.22), "Bi": (8, 12), "k": (0.9, 1.1)}
    table = model.predict({name: random.uniform(*span, count) for name, span in spans.items()})
    coolest = table["mean"].min("root")
    print(f"chance of ignition = {(coolest > 3).mean():.4f}, {table['doubtful'].sum():d} doubtful")

    # A budget buys cooling or conductivity, as Bi / 10 + k = 2. The upper fold is critical.
    def critical_load(k):
        design = {"eps": 0.21, "Bi": 10 * (2 - k), "k": k}
        fold = model.critical(design, gradients=True).isel(point=0, special=-1)
        slopes = fold["load_gradient"]
        slope = slopes.sel(parameter="k") - 10 * slopes.sel(parameter="Bi")
        return -fold["load"].item(), -slope.item()

    best = minimize(critical_load, 1.3, jac=True, bounds=[(0.7, 1.5)])
    k = best.x.item()
    print(f"best design: k = {k:.4f}, critical load = {-best.fun:.6f}")
    folds = study.diagram(at={"eps": 0.21, "Bi": 10 * (2 - k), "k": k})
    print(f"full order: fold at load = {folds[-1].mu:.6f}")

    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.add_subplot(xlabel="load", ylabel="mean temperature", yscale="log")
    some = table.isel(point=slice(2000))
    for unstable, label, colour in ((0, "stable", "#0072B2"), (1, "unstable", "#D55E00")):
        means = some["mean"].where(some["unstable"] == unstable)
        axes.scatter(some["load"].broadcast_like(means), means, 2, colour, label=label)
    figure.legend(loc="outside upper center", ncols=2, markerscale=4, frameon=False)
    figure.savefig("ignition.png", dpi=150)


if __name__ == "__main__":
    main()
