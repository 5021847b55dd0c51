"""(1 + i) z = mu, the smallest complex-valued problem.

The solution is z = mu (1 - i)/2. Refuse it plainly, and say to split it into real and imaginary
parts.
"""

import numpy as np

import replicate


class Linear(replicate.Problem):
    size, parameter_range = 3, (1.0, 3.0)

    def residual(self, u, mu):
        return (1 + 1j) * u - mu

    def jacobian(self, u, mu):
        return (1 + 1j) * np.eye(3)

    def outputs(self, u, mu):
        return {"re": u[0].real, "im": u[0].imag}
