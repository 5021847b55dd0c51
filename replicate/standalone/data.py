"""All that a model consists of, and the part of that which a file can hold."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from replicate.arrays import Matrix, Variables, Vector
from replicate.branches.systems.interface import Numbered
from replicate.errors import InputError
from replicate.problem.base import Outputs, numbered
from replicate.rom.models.operators import Operators
from replicate.rom.models.outputs import ModelOutputs
from replicate.rom.online.finder import Admits
from replicate.rom.online.growing_modes import GrowingModes
from replicate.rom.online.naming import Naming, Tie
from replicate.rom.online.trained import TrainedModel
from replicate.symbolic.functions import Terms

LIFTING = "lifting_"
"""Before a field's name, for its values at the origin of the reduced space."""

ONE_TERM: Variables = {"powers": (("power",), np.zeros(1))}
"""All the arrays of the tensors that stand for a model without unknowns."""

NameTable = Mapping[int, Sequence[str]]
"""For each number of coexisting roots, their names in the order of their outputs."""


@dataclass(frozen=True, eq=False)
class NodalBasis:
    """The basis as fields: `lifting_u` is the origin of the field u, and `u` has its modes."""

    vectors: Variables
    geometry: Variables

    @property
    def origins(self) -> Variables:
        items = self.vectors.items()
        lifted = ((name, item) for name, item in items if item[0][:1] != ("mode",))
        return {name.removeprefix(LIFTING): item for name, item in lifted}

    def field(self, name: str, states: Matrix) -> Matrix:
        """Its nodal values for each row of coefficients."""
        _, origin = self.vectors[LIFTING + name]
        _, modes = self.vectors.get(name, ((), np.zeros((0, *origin.shape))))
        return np.asarray(origin + np.tensordot(states, modes, 1))


@dataclass(frozen=True, eq=False)
class ModelData:
    """A model whose parts are all plain data needs neither its problem nor a store."""

    name: str
    parameters: Sequence[str]
    """The names of all, also of those that were held in training."""
    trained: TrainedModel
    outputs: ModelOutputs
    naming: Naming
    tie: Vector
    """The row r of the functional r · (1, a), which orders roots whose outputs are equal."""
    nodal: Callable[[], NodalBasis]
    modes: GrowingModes | None = None
    admits: Admits | None = None
    defaults: Mapping[str, float] = field(default_factory=dict)
    """The values of parameters that a caller may leave out."""
    warnings: Sequence[str] = ()
    """What its training has left in doubt."""

    def names(self, numbers: Sequence[int], outputs: Matrix, states: Matrix) -> list[str]:
        """Those of the roots at one point."""
        return numbered(self.naming(numbers, self._by_name(outputs), partial(self._tie, states)))

    def names_on_line(self, roots: Numbered) -> list[str]:
        """The same for roots at one value of a model in one parameter."""
        shape = len(roots), self.trained.model.dimension
        states = np.reshape([root.u for _, root in roots], shape)
        points = self.trained.points([root.mu for _, root in roots], ())
        return self.names([number for number, _ in roots], self.outputs(states, points), states)

    def with_defaults(self, at: Mapping[str, float]) -> ModelData:
        """With values for some of the other parameters."""
        for name in at.keys() - set(self.parameters[1:]):
            others = ", ".join(self.parameters[1:]) or "none"
            raise InputError(f"{name!r} cannot be set. The parameters that can be are: {others}.")
        return replace(self, defaults=dict(at))

    def portable(self) -> tuple[ModelData, list[str]]:
        """Without the problem's code, and a sentence on each thing that is lost with it."""
        formulas = self.outputs.formulas
        kept = [name for name in self.outputs.names if name in formulas]
        losses = [
            f"The output {name!r} is left out, since it needs the problem's code."
            for name in self.outputs.names
            if name not in kept
        ]
        if self.admits:
            losses.append("`admissible` is left out. Points near its border are called doubtful.")
        sizes = self.naming.sizes()
        sizes = sizes[np.isin(self.outputs.names, kept)] if len(sizes) else sizes
        outputs = ModelOutputs(kept, {name: formulas[name] for name in kept})
        naming = Naming(None, self.naming.by_outputs, lambda: sizes)
        plain = replace(self, outputs=outputs, naming=naming, admits=None)
        model = self.trained.model
        if not model.dimension and not isinstance(model, Operators):  # It has no equations to lose.
            terms = Terms(lambda point: [1.0], [[0.0] * len(self.parameters)])
            model = Operators.from_variables(ONE_TERM, terms)
            plain = replace(plain, trained=replace(self.trained, model=model))
        if self.naming.own:
            table = self._name_table(plain)
            plain = replace(plain, naming=with_table(naming, table))
            if not table:
                losses.append("`branch_names` is left out, and branches are numbered.")
        return plain, losses

    def _name_table(self, plain: ModelData) -> NameTable:
        """Empty unless the names at the training roots follow the order of the plain outputs."""
        if isinstance(self.naming.own, _Tabled):
            return self.naming.own.table
        table: dict[int, list[str]] = {}
        for at, line in self.trained.lines.items():
            for mu, seeds in line.roots.items():
                if not seeds:
                    continue
                states = np.array([seed.u for seed in seeds])
                points = self.trained.points([mu] * len(seeds), at)
                numbers = [seed.branch or 0 for seed in seeds]
                names = self.names(numbers, self.outputs(states, points), states)
                outputs = plain._by_name(plain.outputs(states, points))
                ranks = plain.naming.ranks(outputs, partial(self._tie, states))
                in_order = [name for _, name in sorted(zip(ranks, names, strict=True))]
                if table.setdefault(len(seeds), in_order) != in_order:
                    return {}
        return table

    def _by_name(self, outputs: Matrix) -> list[Outputs]:
        return [dict(zip(self.outputs.names, row, strict=True)) for row in outputs.tolist()]

    def _tie(self, states: Matrix, k: int) -> float:
        return float(self.tie[0] + self.tie[1:] @ states[k])


@dataclass(frozen=True, eq=False)
class _Tabled:
    table: NameTable
    naming: Naming

    def __call__(self, outputs: Sequence[Outputs], tie: Tie) -> Sequence[str] | None:
        names = self.table.get(len(outputs))
        return names and [names[rank] for rank in self.naming.ranks(outputs, tie)]


def with_table(naming: Naming, table: NameTable) -> Naming:
    """A naming that takes the problem's own names from a table."""
    return replace(naming, own=_Tabled(table, naming) if table else None)


def table_of(naming: Naming) -> NameTable:
    """The inverse of `with_table`."""
    return naming.own.table if isinstance(naming.own, _Tabled) else {}
