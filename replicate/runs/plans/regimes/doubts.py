"""Words for what a map of regimes does not know."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from replicate.branches.two_parameter.lines import LineFindings, PlaneLine, Segment
from replicate.branches.two_parameter.plane import Plane
from replicate.branches.two_parameter.regions import Region
from replicate.runs.records.caveats import once_for_all_lines
from replicate.words import counted


def line_warnings(plane: Plane, findings: Mapping[PlaneLine, LineFindings]) -> Iterator[str]:
    """Each once, with the first line that it concerns."""
    places = {}
    for line, found in findings.items():
        varied = plane.names[line.along]
        held = plane.names[1 - line.along]
        value = plane.axes[1 - line.along].value(line.share)
        texts = [text.replace("mu = ", f"{varied} = ") for text in found.warnings]
        places[f"{held} = {value:.6g}"] = texts
    return once_for_all_lines(places)


def region_warnings(
    plane: Plane, regions: Sequence[Region], stretches: Sequence[Segment]
) -> Iterator[str]:
    """For each count that is unknown, and each that a line has met but no region shows."""
    for region in (region for region in regions if region.stable is None):
        which = int(region.solutions is not None)
        counts = {pair[which] for pair in region.counts}
        seen = sorted(count for count in counts if count is not None)
        why = f" It is {' or '.join(map(str, seen))} in places, so a curve or a branch is missing."
        yield (
            f"The number of {'stable ' * which}solutions is unknown in the region around "
            f"{plane.words(region.centre)}.{why if seen[1:] else ''}"
        )
    shown = {pair for region in regions for pair in region.counts}
    for stretch in stretches:
        pair = (stretch.solutions, stretch.stable)
        if pair not in shown and pair[0] is not None:
            shown.add(pair)
            stable = "" if pair[1] is None else f", {pair[1]} of them stable"
            yield (
                f"A region at {plane.words(np.add(stretch.start, stretch.end) / 2)} is too thin "
                f"to draw. It has {counted(pair[0], 'solution')}{stable}."
            )
