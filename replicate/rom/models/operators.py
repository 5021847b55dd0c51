"""The tensors of a reduced model: all that a reduced solve needs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from replicate.arrays import Indices, Matrix, Variables, Vector


@dataclass(frozen=True, eq=False)
class Operators:
    """G_N(a; mu) = Σ mu^power (constant + linear a + quadratic a a + cubic a a a).

    The first axis of each tensor runs over the powers. The nonlinear tensors are symmetric in the
    axes that meet a, and cover the `active` coefficients only. They may have fewer powers than
    the others, or none: the rest are zero.

    With several parameters, other terms stand in place of the powers, which are NaN. Such
    operators are used on a slice, which gives them `terms`.
    """

    powers: Vector
    constant: Matrix
    linear: Matrix
    active: Indices
    quadratic: Matrix
    cubic: Matrix
    outputs: Matrix
    """For each power and output, a constant and then a row; no outputs unless all are affine."""
    terms: Callable[[float], Vector] | None = None

    def weights(self, mu: float) -> Vector:
        """What the tensors are multiplied by, along their first axis."""
        return self.terms(mu) if self.terms else mu**self.powers

    def truncated(self, dimension: int) -> Operators:
        """The operators of the first rows of the basis."""
        n = slice(dimension)
        m = slice(np.count_nonzero(self.active < dimension))
        return replace(
            self,
            constant=self.constant[:, n].copy(),
            linear=self.linear[:, n, n].copy(),
            active=self.active[m],
            quadratic=self.quadratic[:, m, m, m].copy(),
            cubic=self.cubic[:, m, m, m, m].copy(),
            outputs=self.outputs[..., : dimension + 1],
        )

    def output_values(self, a: Vector, mu: float) -> Vector:
        """The outputs of some leading coefficients."""
        by_term = self.outputs[..., : len(a) + 1] @ np.append(1.0, a)
        return np.asarray(self.weights(mu) @ by_term)

    def variables(self) -> Variables:
        """The arrays to store. The last two axes of a nonlinear tensor keep one triangle."""
        j, k = np.triu_indices(len(self.active))
        arrays: Variables = {
            "powers": (("power",), self.powers),
            "constant": (("power", "test"), self.constant),
            "linear": (("power", "test", "mode"), self.linear),
            "active": (("active_test",), self.active),
            "quadratic": (("quadratic_power", "active_test", "pair"), self.quadratic[..., j, k]),
            "cubic": (("cubic_power", "active_test", "active_mode", "pair"), self.cubic[..., j, k]),
            "outputs": (("power", "output", "one_and_mode"), self.outputs),
        }
        return {name: array for name, array in arrays.items() if array[1].size}

    @classmethod
    def from_variables(cls, variables: Variables) -> Operators:
        """The inverse of `variables`."""

        def array(name: str, *empty: int) -> Any:
            return variables[name][1] if name in variables else np.zeros(empty)

        count = len(array("powers"))
        active = array("active", 0).astype(int)
        constant = array("constant", count, 0)
        m = len(active)
        pair = np.zeros((m, m), dtype=int)
        pairs = m * (m + 1) // 2
        pair[np.triu_indices(m)] = np.arange(pairs)
        pair = np.maximum(pair, pair.T)
        return cls(
            array("powers"),
            constant,
            array("linear", count, 0, 0),
            active,
            array("quadratic", 0, m, pairs).take(pair, axis=-1),
            array("cubic", 0, m, m, pairs).take(pair, axis=-1),
            array("outputs", count, 0, constant.shape[1] + 1),
        )
