"""A small problem of every kind, each with a value at which its solutions are counted."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import dot, grad

import replicate


class Chain(replicate.Problem):
    """Allen and Cahn's equation at three points. It gives nothing but what is required."""

    size, parameter_range = 3, (0.2, 1.2)

    def residual(self, u, mu):
        return 2 * u - np.r_[u[1:], 0] - np.r_[0, u[:-1]] - mu * (u - u**3)

    def outputs(self, u, mu):
        return {"middle": u[1], "peak": np.abs(u).max()}


class PolynomialChain(Chain):
    degree = 3

    def jacobian(self, u, mu):
        return sparse.diags([-1.0, 2 - mu * (1 - 3 * u**2), -1.0], [-1, 0, 1], (3, 3))

    def lipschitz(self, u, mu, radius):
        return 6 * abs(mu) * (np.abs(u).max() + radius)


class Dimer(replicate.Problem):
    """Two molecules x join to one y, which keeps x + 2 y."""

    size, degree, parameter_range = 2, 2, (0.5, 2.0)

    def residual(self, u, mu):
        return (mu * u[0] ** 2 - u[1]) * np.array([2.0, -1.0])

    def guess(self, mu):
        return np.ones(2)

    def admissible(self, u, mu):
        return bool(u[0] > 0)

    def outputs(self, u, mu):
        return {"x": u[0], "y": u[1]}

    def lipschitz(self, u, mu, radius):
        return 4.5 * abs(mu)


class Parabola(replicate.Problem):
    """x² = a - b, which folds inside the box, and an unknown that follows x."""

    size, degree = 2, 2
    parameters = {"a": (0.5, 2.0), "b": (0.0, 1.0)}

    def residual(self, u, a, b):
        return np.array([u[0] ** 2 - a + b, u[1] - b * u[0]])

    def guess(self, a, b):
        return np.ones(2)

    def other_guesses(self, a, b):
        return [-np.ones(2)]

    def outputs(self, u, a, b):
        return {"x": u[0], "scaled": b * u[1] ** 2}

    def lipschitz(self, u, a, b, radius):
        return 2.0


def on_line(form, refined=2, **more):
    basis = skfem.Basis(skfem.MeshLine().refined(refined), skfem.ElementLineP2())
    outputs = {
        "mean": skfem.Functional(lambda w: w.u),
        "release": skfem.Functional(lambda w: np.exp(w.u)),
        "peak": lambda dofs: dofs.max(),
    }
    return replicate.FormProblem(form, basis, fixed=basis.get_dofs(), outputs=outputs, **more)


def quadratic(u, v, w):
    return dot(grad(u), grad(v)) - w.mu * (1 + u * u) * v


def bratu(u, v, w):
    return dot(grad(u), grad(v)) - w.mu * np.exp(u) * v


def absorbing(u, v, w):
    return dot(grad(u), grad(v)) + w.mu * np.exp(u) * v


def fin(u, v, w):
    return dot(grad(u), grad(v)) + (w.loss * np.sinh(u) - w.load) * v


def saddle_point(refined=2):
    """Nonlinear diffusion in mixed form: u is the multiplier of the flux's divergence."""

    def mixed(flux, u, other, v, w):
        balance = (w.mu * (1 + w.x[0]) - grad(flux)[0]) * v
        return (flux + flux**3) * other - u * grad(other)[0] + balance

    element = skfem.ElementLineP1() * skfem.ElementLineP0()
    basis = skfem.Basis(skfem.MeshLine().refined(refined), element, intorder=4)
    return replicate.FormProblem(mixed, basis, parameter_range=(1.0, 2.0))


def between_walls(refinements=2):
    """Particles drift towards a wall, with a mobility that is no polynomial."""

    def drift(u, v, w):
        return (grad(u)[0] + w.mu * np.tanh(u)) * grad(v)[0]

    basis = skfem.Basis(skfem.MeshLine().refined(refinements), skfem.ElementLineP2())
    outputs = {"total": skfem.Functional(lambda w: w.u), "wall": lambda dofs: dofs[0]}
    return replicate.FormProblem(drift, basis, guess=1.0, parameter_range=(1, 2), outputs=outputs)


def pipe(refinements=2):
    """A given flow through a round pipe. The drop of the pressure is an unknown number."""

    def thickening(u, drop, v, q, w):
        return (1 + u * u) * dot(grad(u), grad(v)) + w.drag * u * v - drop * v + (w.flow - u) * q

    basis = skfem.Basis(skfem.MeshLine().refined(refinements), skfem.ElementLineP2())
    wall = basis.boundary(lambda x: x[0] == 1)
    return replicate.FormProblem(
        thickening,
        basis,
        fixed=basis.get_dofs(lambda x: x[0] == 1),
        scalars={"drop": 1.0},
        weight=lambda x: x[0],
        parameters={"flow": (0.3, 0.5), "drag": (1, 2)},
        outputs={
            "drop": skfem.Functional(lambda w: w.drop),
            "shear": (skfem.Functional(lambda w: dot(grad(w.u), w.n)), wall),
        },
    )


class Floor(replicate.Problem):
    """Three nodes of a loaded string, which come to lie on a floor."""

    size, parameter_range = 3, (0.3, 1.5)

    def residual(self, u, mu):
        return np.minimum(2 * u - np.r_[u[1:], 0] - np.r_[0, u[:-1]] + mu, u + 1)

    def outputs(self, u, mu):
        return {"side": u[0], "middle": u[1]}


@dataclass(frozen=True)
class Kind:
    make: Callable[..., replicate.Problem]
    """One with a mesh takes the number of its refinements."""
    mu: float
    """A value that is none of the training values."""
    count: int
    """The number of solutions there. The search must find them all with no effort."""
    at: dict = field(default_factory=dict)
    lacks: tuple = ()
    """Of `constant`, `proof`, `mesh`, `formulas`. A line also lacks a `plane`, a box a `line`."""


KINDS = {
    "arrays": Kind(Chain, 1.03, 3, lacks=("constant", "proof", "mesh", "formulas")),
    "polynomial arrays": Kind(PolynomialChain, 1.03, 3, lacks=("mesh",)),
    "conserved total": Kind(Dimer, 1.1, 1, lacks=("mesh",)),
    "polynomial form": Kind(lambda *n: on_line(quadratic, *n, parameter_range=(4.0, 5.0)), 4.3, 2),
    "hyper-reduced form": Kind(lambda *n: on_line(bratu, *n, parameter_range=(3.2, 3.6)), 3.33, 2),
    "saddle point": Kind(saddle_point, 1.3, 1),
    "moving boundary values": Kind(
        lambda *n: on_line(
            absorbing, *n, parameter_range=(1.0, 2.0), values=lambda mu: np.sin(mu) / 4
        ),
        1.3,
        1,
    ),
    "form with a total": Kind(between_walls, 1.3, 1),
    "contact": Kind(Floor, 0.7, 1, lacks=("constant", "proof", "mesh", "formulas")),
    "number, weight and flux": Kind(pipe, 0.37, 1, {"drag": 1.7}),
    "box of arrays": Kind(Parabola, 1.7, 2, {"b": 0.3}, lacks=("mesh",)),
    "box of a form": Kind(
        lambda *n: on_line(fin, *n, parameters={"load": (4, 8), "loss": (1, 3)}),
        5.3,
        1,
        {"loss": 1.7},
    ),
}
