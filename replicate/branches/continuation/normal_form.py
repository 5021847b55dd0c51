"""Guesses for the roots that lie next to a nearly singular one.

Deflation only rescales the Newton step, so from a symmetric guess it never leaves the symmetric
subspace. It needs guesses that point along the critical mode, and are about the right size.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from replicate.arrays import Vector
from replicate.branches.systems.interface import Solve, System
from replicate.linalg.eigen.inf_sup import Mode

STEP = 1e-2
"""Of the differences, relative to the root. A third derivative needs so long a step."""
NO_BEND = 1e-3
"""A bend that turns the mode by less than this over that step may be round-off."""
MOST_BEND = 2
"""The normal form means nothing where its second term is so many times its first."""
FARTHEST = 3
"""Nor does it at so many times the root's size."""
SAME_DIRECTION = 0.7
"""The cosine of the angle within which a known root explains a predicted one."""


@dataclass(frozen=True, eq=False)
class NormalForm:
    """The Lyapunov-Schmidt reduction of G to the critical mode φ at a root u.

    Along u + s φ + s² bend, all that is left of G is beta s + quadratic s² + cubic s³.
    """

    quadratic: float
    cubic: float
    bend: Vector


def normal_form(system: System, root: Solve, mode: Mode) -> NormalForm:
    """The coefficients, from differences of the residual that are exact for a cubic G."""
    h = STEP * system.magnitude(root.u)

    def along(direction: Vector) -> Vector:
        return system.residual(root.u + direction, root.mu)

    phi = h * mode.right
    psi = mode.left
    ahead = along(phi)
    behind = along(-phi)
    second = (ahead + behind - 2 * along(0 * phi)) / (2 * h**2)
    third = (along(2 * phi) - along(-2 * phi) - 2 * (ahead - behind)) / (12 * h**3)
    quadratic = float(psi @ second)
    bend = -system.solve(root.u, root.mu, second - quadratic * system.weigh(psi))
    bend -= (bend @ system.weigh(mode.right)) * mode.right
    k = h / max(system.norm(bend), NO_BEND / h)
    w = k * bend
    mixed = (along(phi + w) - along(phi - w) - along(w - phi) + along(-phi - w)) / (4 * h * k)
    return NormalForm(quadratic, float(psi @ (third + mixed)), bend)


def neighbouring_guesses(system: System, root: Solve, mode: Mode) -> Iterator[list[Vector]]:
    """For each other root that the normal form predicts, a few guesses for it, the best first."""
    try:
        with np.errstate(all="ignore"):
            form = normal_form(system, root, mode)
            sizes = np.roots([form.cubic, form.quadratic, mode.beta])
    except np.linalg.LinAlgError:
        return
    # A zero root says nothing about how large its neighbours can be.
    limit = np.inf if system.same_root(root.u, 0 * root.u) else FARTHEST * system.magnitude(root.u)
    for s in sorted(sizes[np.isreal(sizes)].real):
        if abs(s) * system.norm(form.bend) < MOST_BEND and abs(s) < limit:
            yield [root.u + s * mode.right + s**2 * form.bend, root.u + 2 * s * mode.right]


def unexplained_guesses(
    system: System, root: Solve, mode: Mode, others: Sequence[Vector]
) -> Iterator[list[Vector]]:
    """The guesses for those predicted roots in whose direction none of the `others` lies."""
    offsets = [u - root.u for u in others]
    for guesses in neighbouring_guesses(system, root, mode):
        offset = guesses[0] - root.u
        weighted = system.weigh(offset)
        length = system.norm(offset)
        alike = [
            i
            for i, v in enumerate(offsets)
            if v @ weighted > SAME_DIRECTION * system.norm(v) * length
        ]
        if alike:
            del offsets[alike[0]]
        else:
            yield guesses
