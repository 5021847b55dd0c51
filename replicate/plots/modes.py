"""The modes of steady states, as things that a picture of solutions can show."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from replicate.arrays import Vector
from replicate.errors import InputError
from replicate.limits import MOST_MODES, checked_count
from replicate.results import Eigenmode, Prediction, Solution


@dataclass(frozen=True, eq=False, kw_only=True)
class Disturbance(Solution):
    """The real or the imaginary part of a mode. It is drawn as the change that it makes."""

    change: Vector = field(repr=False)
    title: str


def checked_mode(number: int | None, reduced: bool) -> None:
    """Refuse what cannot be drawn, before anything is solved."""
    if number is None:
        return
    checked_count("mode", number, 0, MOST_MODES - 1)
    if reduced:
        raise InputError("A reduced model has no modes. Draw those of the full problem.")


def with_mode(
    found: Sequence[Solution | Prediction],
    number: int | None,
    modes: Callable[[Solution, int], Sequence[Eigenmode]],
) -> Sequence[Solution | Prediction]:
    """What a picture shows: the solutions, or that mode of each."""
    if number is None:
        return found
    solutions = (one for one in found if isinstance(one, Solution))
    return [part for one in solutions for part in _parts(one, modes(one, number + 1), number)]


def _parts(solution: Solution, modes: Sequence[Eigenmode], number: int) -> list[Disturbance]:
    """One part of a real mode, and two of a complex one, which lie a quarter period apart."""
    if number >= len(modes):
        raise InputError(f"There is no mode {number}. They go from 0 to {len(modes) - 1}.")
    rate = modes[number].growth_rate
    vector = modes[number].vector
    title = f"{solution.branch}, mode {number}"
    if not rate.imag:
        parts = {f"{title}, λ={rate.real:.4g}": vector.real}
    else:
        parts = {
            f"{title}, {word}, λ={rate.real:.3g}{rate.imag:+.4g}i": part
            for word, part in (("real part", vector.real), ("imaginary part", vector.imag))
        }
    return [Disturbance(**vars(solution), change=part, title=text) for text, part in parts.items()]
