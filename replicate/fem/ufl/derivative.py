"""Rewriting a form so that UFL's derivative of it is that of the assembled residual."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from replicate.fem.ufl.space import Space

EVERYWHERE = "everywhere"
"""UFL's name for the subdomain of a plain `dx`."""


def views_in(space: Space, form: Any, u: Any) -> dict[Any, Any]:
    """For each function in a form that shares the dofs of u, as `u.sub(1)` does: that part of u.

    UFL takes such a function for data, and so leaves it out of a derivative.
    """
    parts = {}
    for coefficient in form.coefficients():
        path = None if coefficient is u else space.place_of_view(coefficient)
        if path is not None:
            parts[coefficient] = _part(space, u, path, coefficient.ufl_shape)
    return parts


def with_fixed_rules(space: Space, form: Any) -> Any:
    """The same form, with the degree of quadrature that its compiler would choose written in.

    For a plain `dx` the compiler estimates the degree of each form anew. So it would give the
    Jacobian another rule than the residual, and unless both are exact, the one would not be the
    derivative of the other.

    It estimates one degree for all the terms that share a subdomain and their options. Legacy
    FEniCS counts a term over the whole mesh among those of each subdomain. There, that term is
    taken away with its own rule, and added with the subdomain's.
    """
    if space.has_default_degree:
        return form
    integrals = []
    alike: dict[Any, dict[Any, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for integral in form.integrals():
        if _has_rule(integral.metadata()):
            integrals.append(integral)
            continue
        kind = integral.ufl_domain(), integral.integral_type(), repr(integral.metadata())
        for subdomain in _subdomains(integral):
            alike[kind][subdomain].append(integral.reconstruct(subdomain_id=subdomain))
    for by_subdomain in alike.values():
        shared = by_subdomain.get(EVERYWHERE, []) if space.is_legacy else []
        for subdomain, terms in by_subdomain.items():
            if subdomain == EVERYWHERE or not shared:
                integrals += _with_degree(terms, _estimate(space, terms))
                continue
            data = terms[0].subdomain_data()
            here = [
                term.reconstruct(subdomain_id=subdomain, subdomain_data=data) for term in shared
            ]
            integrals += _with_degree(terms + here, _estimate(space, terms + here))
            integrals += _with_degree([-term for term in here], _estimate(space, shared))
    return space.ufl.Form(integrals)


def _part(space: Space, u: Any, path: Sequence[int], shape: tuple[int, ...]) -> Any:
    """A mixed function is one long vector, with the entries of one part after another."""
    if not path:
        return u
    entries = [u[index] for index in np.ndindex(u.ufl_shape)]
    start = 0
    whole = space.whole
    for number in path:
        start += sum(space.value_size(whole.sub(k)) for k in range(number))
        whole = whole.sub(number)
    places = start + np.arange(np.prod(shape, dtype=int)).reshape(shape)

    def tensor(own: Any) -> Any:
        return space.ufl.as_tensor([*map(tensor, own)]) if np.ndim(own) else entries[own]

    return tensor(places)


def _has_rule(options: Any) -> bool:
    """Whether the user has chosen the degree, or a rule that has none."""
    is_chosen = options.get("quadrature_degree") not in (None, -1, "auto")
    return is_chosen or options.get("quadrature_rule") in ("vertex", "custom")


def _subdomains(integral: Any) -> Sequence[Any]:
    given = integral.subdomain_id()
    return given if isinstance(given, tuple) else [given]


def _estimate(space: Space, integrals: Sequence[Any]) -> int:
    """As the compilers ask for it. On a curved cell it includes the degree of the mapping."""
    algorithms = import_module(f"{space.ufl.__name__}.algorithms")
    found = algorithms.compute_form_data(space.ufl.Form(integrals), do_apply_integral_scaling=True)
    terms = (integral for group in found.integral_data for integral in group.integrals)
    return max((int(np.max(t.metadata()["estimated_polynomial_degree"])) for t in terms), default=0)


def _with_degree(integrals: Sequence[Any], degree: int) -> Iterator[Any]:
    for integral in integrals:
        yield integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree})
