"""A Hopf curve (a = 0, b < 0) ends on a fold curve (b² = 4a), in a Bogdanov-Takens point at 0.

`regimes takens.py:Takens --plane a,b` lists that point.
"""

import numpy as np

import replicate


class Takens(replicate.Problem):
    size = 2
    parameters = {"speed": (0.5, 1.5), "a": (-0.3, 0.4), "b": (-1.0, 1.0)}

    def residual(self, u, speed, a, b):
        x, y = u
        return -speed * np.array([y, a + b * x + x * x - x * y])

    def outputs(self, u, speed, a, b):
        return {"x": u[0]}
