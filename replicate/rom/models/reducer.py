"""The kinds of reduced model, which of them a problem gets, and the system that each gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

from replicate.arrays import Variables, Vector
from replicate.branches.systems.interface import Solve
from replicate.branches.units import solution_scale
from replicate.problem.base import Outputs, Problem
from replicate.problem.box import Others
from replicate.problem.known_outputs import Trial, known_outputs
from replicate.problem.parameters import Slice, sliced
from replicate.problem.ranges import ranges, whole
from replicate.problem.validation import is_built_in
from replicate.rom.basis.orthonormal import Basis
from replicate.rom.hyperreduction.cubature import Known, hyper_reduce
from replicate.rom.hyperreduction.sampled import HyperModel, Sampled, amplitudes_of
from replicate.rom.models.condensed import SliceSystem, slice_system
from replicate.rom.models.galerkin import ReducedSystem
from replicate.rom.models.interface import Held, ReducedModel
from replicate.rom.models.operators import Operators
from replicate.rom.models.outputs import ReducedOutput, outputs_in_tensors, reduced_output
from replicate.rom.models.projected import ProjectedModel
from replicate.rom.models.projection import Projector
from replicate.rom.models.terms import terms_of

TOLERANCE = 1e-3
"""The relative error that hyper-reduction reckons with, where it is told none."""


class Reducer:
    """Builds the model of a basis as that grows. `known` gives the solutions to train it on."""

    def __init__(
        self, basis: Basis, known: Callable[[], Sequence[Known]], tolerance: float = TOLERANCE
    ) -> None:
        self.basis = basis
        self.problem = basis.problem
        self.tolerance = tolerance
        self._known = known
        self.first_trial = 0
        """Where `hyper_reduce` begins. A caller who can restore it on resuming may raise it."""
        self.next_first_trial = 0
        """What the latest model has shown it may be raised to."""
        self._latest: tuple[tuple[int, int], HyperModel] | None = None

    def model(self) -> ReducedModel:
        """Tensors for a polynomial, hyper-reduction for another form, and else a projection."""
        split = whole(self.problem).split_terms
        is_whole = not isinstance(self.problem, Slice)  # A slice's tensors need powers of its mu.
        if split is None or (self.problem.degree and (is_whole or self.problem.mu_powers)):
            return self._projector.model()
        if not len(self.basis.vectors):
            return ProjectedModel(whole(self.problem), self.basis.vectors)
        known = self._known()
        stage = len(self.basis.vectors), len(known)
        if self._latest is None or self._latest[0] != stage:
            model, self.next_first_trial = hyper_reduce(
                self.basis, split, known, self.tolerance, self.first_trial
            )
            self._latest = stage, model
        return self._latest[1]

    def output_names(self) -> list[str]:
        """From a solution, since an output may have no value at any other state."""
        own = whole(self.problem)
        for u, point in self._known()[:1]:
            return list(own.outputs(u, *point))
        return list(own.outputs(own.lifting, *first_point(sliced(self.problem))))

    @cached_property
    def _projector(self) -> Projector:
        return Projector(self.basis)


def with_points(problem: Problem, solves: Sequence[Solve]) -> list[Known]:
    """Solutions of a slice, each with the values of all parameters."""
    others = held_values(problem)
    return [(solve.u, [solve.mu, *others]) for solve in solves]


def reduced_system(problem: Problem, model: ReducedModel) -> ReducedSystem:
    """The equations of a model, for a problem in one parameter."""
    place = list(problem.point(0.0)).index(problem.along) if isinstance(problem, Slice) else 0
    return model.system(Held(held_values(problem), place), solution_scale(problem))


def condensed(model: ReducedModel, problem: Problem) -> SliceSystem:
    """The smallest system with the roots of a `pivoted` model, for a problem in one parameter."""
    others = held_values(problem)
    return slice_system(model, problem.parameter_range, others, solution_scale(problem))


def first_point(problem: Problem) -> list[float]:
    """All parameters, at the low end of a problem in one."""
    return [problem.parameter_range[0], *held_values(problem)]


def held_values(problem: Problem) -> Others:
    """The values of the parameters that a slice holds, in their declared order."""
    if not isinstance(problem, Slice):
        return ()
    return tuple(x for name, x in problem.point(0.0).items() if name != problem.along)


def model_from(variables: Variables, problem: Problem) -> ReducedModel:
    """The inverse of `ReducedModel.variables`, given the problem or slice of its training."""
    if "basis" in variables:
        return ProjectedModel(whole(problem), variables["basis"][1])
    if "loads" not in variables:
        return Operators.from_variables(variables, terms_of(problem, len(variables["powers"][1])))
    split = whole(problem).split_terms
    if split is None:
        raise TypeError(f"{problem.name} has no weak form, and so no hyper-reduced model.")
    loads = variables["loads"][1]
    integrals = [
        Sampled.from_variables(variables, f"rule{k}", integral, len(loads))
        for k, integral in enumerate(split.integrals)
    ]
    return HyperModel(variables["linear"][1], loads, amplitudes_of(problem, split), integrals)


def built_in_outputs(
    problem: Problem, model: ReducedModel, names: Sequence[str]
) -> dict[str, ReducedOutput]:
    """The outputs that a built-in problem's tensors hold. Any other problem has none there."""
    own = whole(problem)
    if not (is_built_in(own) and isinstance(model, Operators)):
        return {}
    return dict(zip(names, outputs_in_tensors(model, len(ranges(own))), strict=False))


def outputs_on_mesh(basis: Callable[[], Basis]) -> Callable[[Vector, Sequence[float]], Outputs]:
    """The problem's own outputs of the reconstructed state. The basis is read only if they are."""
    return lambda a, point: whole(basis().problem).outputs(basis().state(a), *point)


def traced_outputs(basis: Basis, trials: Sequence[Trial]) -> dict[str, ReducedOutput]:
    """The outputs that are functions of a few readings of the state. `trials` are some roots."""
    own = whole(basis.problem)
    symbolic = [None] * len(ranges(own))
    known = known_outputs(own, own.lifting, basis.vectors, symbolic, trials)
    return {name: reduced_output(output) for name, output in known.items()}
