"""A problem on legacy FEniCS as earlier releases saw it, so that their models are still found.

They read nothing off the form: one basis, H1 and L2 for all fields, and the degree as it was given.
A problem's hash covers all that, so it is taken of a twin that still has those values.
"""

from __future__ import annotations

from copy import copy
from functools import partial
from typing import Any

import numpy as np

from replicate.arrays import Variables
from replicate.fem.ufl.layout import DofList
from replicate.fem.ufl.space import sobolev_forms
from replicate.problem.base import Problem


class Earlier:
    """Made by `UFLProblem` at the end of its construction, from the arguments that it got."""

    def __init__(
        self,
        problem: Any,
        form: Any,
        product: Any,
        mass: Any,
        degree: int | None,
        mu_powers: tuple[float, ...],
    ) -> None:
        from replicate.fem.fenics_engine import to_scipy  # This imports dolfin.

        space = problem._space
        self.layout = DofList(space.whole)
        free = self.layout.order[np.isin(self.layout.order, problem._dofs.free)]
        dofs = copy(problem._dofs)
        dofs.layout = self.layout
        dofs.free = free
        l2, h1 = sobolev_forms(space)
        self._then = {
            "degree": degree,
            "mu_powers": mu_powers,
            "blocks": {"u": slice(0, len(free))},
            "product": to_scipy(h1 if product is None else product, free, free),
            "mass": to_scipy(l2 if mass is None else mass, free, free),
            "_dofs": dofs,
            "_residual": space.assembler(form, free),
            "_jacobian": space.assembler(space.derivative(form), free),
        }
        self._now = {name: getattr(problem, name) for name in self._then}
        self._mass = None if problem._varying_mass is None else partial(to_scipy, mass, free, free)

    def has_written(self, fields: Variables) -> bool:
        """Whether these fields are the list of all dofs."""
        return "u" in fields and np.shape(fields["u"][1]) == self.layout.order.shape

    def twin(self, problem: Problem) -> Problem:
        """A copy with the earlier values. What the user has set since is left as it is."""
        twin = copy(problem)
        attributes = vars(twin)
        for name, value in self._then.items():
            if attributes[name] is self._now[name]:
                attributes[name] = value
        if attributes.get("scale") == vars(Problem)["scale"].func(problem):
            del attributes["scale"]  # The default follows from the mass.
        # The hash also describes each callable that the problem holds.
        attributes["_earlier"] = None
        attributes["_mass"] = self._mass
        return twin
