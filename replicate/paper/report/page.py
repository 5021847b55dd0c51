"""Gathers what the report shows, and fills in its template."""

from __future__ import annotations

import re
from base64 import b64encode
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from replicate.paper.figures import FIGURES
from replicate.paper.report.explorer import explorer
from replicate.plots.files import write

if TYPE_CHECKING:
    from replicate.paper.claims import Claim
    from replicate.paper.comparison import Comparison
    from replicate.paper.experiments import Results

NUMBER = re.compile(r"((?:N = |[±≤<] )?[-−]?\d[\d.,]*(?:e[-+]?\d+|(?:-\d\d){2})?(?: ?%| s\b)?)")
"""With its sign, its exponent and its unit. A date counts as one."""


def write_report(
    results: Results,
    claims: Sequence[Claim],
    comparison: Comparison | None,
    path: Path,
    seconds: float,
    drawn: Mapping[str, bytes] | None = None,
) -> None:
    """Write the report of results whose store holds the sweep's fields.

    `drawn` has the PNG pictures that are at hand, by the names of their figures.
    """
    pictures = [
        (spec, (drawn or {}).get(name) or spec.picture(spec.rows(results), results))
        for name, spec in FIGURES.items()
    ]
    environment = Environment(
        loader=PackageLoader("replicate.paper.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["png"] = lambda png: f"data:image/png;base64,{b64encode(png).decode()}"
    environment.filters["unbroken"] = _unbroken
    page = environment.get_template("report.html").render(
        quick=results.quick,
        unknowns=results.experiments.coanda.mesh.unknowns,
        claims=claims,
        comparison=comparison,
        figures=pictures,
        explorer=explorer(results),
        runs=results.runs,
        seconds=seconds,
        provenance=_provenance(results),
    )
    write(path, page.encode())


def _unbroken(text: object) -> Markup:
    """Text in which no number can break across lines, as 1e-5 would after its minus."""
    parts = NUMBER.split(str(text))
    span = Markup('<span class="number">{}</span>')
    return Markup().join(span.format(part) if k % 2 else part for k, part in enumerate(parts))


def _provenance(results: Results) -> dict[str, list[str]]:
    """Every value that each item takes, since a store may hold the work of several commands."""
    values: dict[str, set[str]] = defaultdict(set)
    for run in results.runs.values():
        items = {"engine": run.engine, "date (UTC)": run.started[:10], **run.provenance}
        items.update(items.pop("libraries", {}))
        for name, value in items.items():
            if value is not None:
                values[name].update(map(str, value if isinstance(value, list) else [value]))
    return {name: sorted(found) for name, found in values.items()}
