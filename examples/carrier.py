"""Carrier's problem, mu² u'' + 2 (1 - x²) u + u² = 1 with u(±1) = 0, from plain arrays.

python examples/carrier.py
python -m replicate diagram examples/carrier.py:carrier
"""

import numpy as np
from scipy import sparse

import replicate


class Carrier(replicate.Problem):
    name = "carrier"
    parameter_range = (0.25, 0.7)
    degree, mu_powers = 2, (0, 2)  # Quadratic in u, with terms in mu⁰ and mu².

    def __init__(self, size=799):
        self.size, self.h = size, 2 / (size + 1)
        self.x = np.linspace(-1, 1, size + 2)[1:-1]
        self.stiffness = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (size, size)) / self.h
        self.mass = self.h * sparse.identity(size)
        self.product = (self.stiffness + self.mass).tocsr()

    def residual(self, u, mu):
        return mu**2 * (self.stiffness @ u) - self.h * (2 * (1 - self.x**2) * u + u**2 - 1)

    def jacobian(self, u, mu):
        return mu**2 * self.stiffness - self.h * sparse.diags(2 * (1 - self.x**2) + 2 * u)

    def outputs(self, u, mu):
        return {"slope": u[0] / self.h, "u_mid": u[self.size // 2]}

    def lipschitz(self, u, mu, radius):
        return 2 * np.sqrt(0.5)  # Since max |v| ≤ ‖v'‖ / √2 on an interval of length 2.

    def geometry(self):
        return {"x": (("node",), self.x)}


carrier = Carrier()

if __name__ == "__main__":
    study = replicate.Study(carrier)
    for point in study.diagram():
        print(f"{point.kind} at mu = {point.mu:.5f}")
    study.reduce("deflated")
    for root in study.predict(0.4, certify=True):
        print(f"{root.branch}: u(0) = {root.outputs['u_mid']:.5f}, certified: {root.certified}")
