"""What a user is told of a search: what may be missing from it, or wrong in it."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from replicate.runs.engine.runner import Summary

ON_MESH = "On the mesh with"
"""How a warning begins that names the mesh that it concerns."""


def caveats(found: Summary) -> list[str]:
    """All that a user of a search's results must be warned of."""
    texts = []
    if found["continua"]:
        texts.append(
            f"The Jacobian is singular all along {_listed(found['continua'])}, as on a continuum "
            "of solutions. One solution stands for each continuum."
        )
    if found.get("unresolved"):
        texts.append(unresolved_warning(found["unresolved"]))
    if found.get("excluded") and not found["names"]:
        texts.append("Every solution that was found is excluded by the problem's `admissible`.")
    return [*texts, *found["warnings"]]


def from_coarse_mesh(found: Summary, unknowns: int) -> list[str]:
    """The warnings of a run on a coarse mesh. What it may have missed, the fine mesh lacks too."""
    return [
        text if text.startswith(ON_MESH) else f"{ON_MESH} {unknowns:,} unknowns: {text}"
        for text in found["warnings"]
    ]


def unresolved_warning(names: Sequence[str]) -> str:
    return (
        f"The mesh does not resolve {_listed(names)}, which may be an artefact. "
        "Refine the mesh, or leave such solutions out with `admissible` or with `--effort 0`."
    )


def escape_notes(found: Summary) -> list[str]:
    """Where branches were left on their way to infinity."""
    return [
        f"A branch runs off to infinity, and was left at mu = {mu:.10g}."
        for mu in sorted(set(found.get("escapes", ())))
    ]


def once_for_all_lines(warnings: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Each kind of warning once, with the first line that it concerns. The keys name the lines."""
    alike = defaultdict(list)
    for place, texts in warnings.items():
        for text in texts:
            alike[re.sub(r"-?\d[\d.e+-]*", "", text)].append((place, text))
    for (place, text), *rest in alike.values():
        others = len({other for other, _ in rest} - {place})
        more = f", and on {others} more" if others else ""
        yield f"On the line {place}{more}: {text}"


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
