"""The searches of the lines of a box, which hand on to each other what they have found."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

from scipy.spatial.distance import cdist

from replicate.problem.box import Box, Others
from replicate.rom.greedy.training import SearchedLine

LineSearch = Callable[[Mapping[Others, Sequence[SearchedLine]]], Sequence[SearchedLine]]
"""Searches each line, starting from the branches of the lines that are given with it."""

MOST_GAINS = 3
"""A line takes further branches so many times at most, since a problem may have endless ones."""


class BoxSearch:
    """Where the diagrams of neighbouring lines differ, a bifurcation curve may turn between them.

    But one search may also have missed a branch that meets no other. So lines close in on the
    change, and those on either side of it are searched again, from each other's branches.
    """

    def __init__(self, box: Box, search: LineSearch) -> None:
        self.box = box
        self.lines: dict[Others, SearchedLine] = {}
        self._search = search
        self._gains: Counter[Others] = Counter()

    def add(self, wanted: Sequence[Others]) -> None:
        """Search these lines, and all that it takes to settle the changes that they show."""
        new = [at for at in wanted if at not in self.lines]
        while new:
            neighbours = {at: self._neighbours(at) for at in new}
            self.lines.update(zip(new, self._search(neighbours), strict=True))
            new = lines_between(self.box, self.lines)
            while not new and self._search_again():
                new = lines_between(self.box, self.lines)

    def _neighbours(self, at: Others) -> list[SearchedLine]:
        others = [other for other in self.lines if other != at]
        return [self.lines[other] for other in self.box.around(others, at)]

    def _search_again(self) -> bool:
        """Returns whether a line has gained a branch from a neighbour that is unlike it."""
        starts = {}
        for at, line in self.lines.items():
            unlike = [other for other in self._neighbours(at) if other.differs_from(line)]
            if unlike and self._gains[at] < MOST_GAINS:
                starts[at] = [line, *unlike]

        has_gained = False
        for at, again in zip(starts, self._search(starts), strict=True):
            before = self.lines[at]
            if again.differs_from(before) and len(again.branches) > len(before.branches):
                self.lines[at] = again.with_warnings(before.warnings)
                self._gains[at] += 1
                has_gained = True
        return has_gained


def lines_between(box: Box, lines: Mapping[Others, SearchedLine]) -> list[Others]:
    """New lines midway between neighbours whose diagrams differ, as they do across a cusp."""
    added: list[Others] = []
    for at, line in lines.items():
        for neighbour in box.around([other for other in lines if other != at], at):
            middle = box.shares([at, neighbour]).mean(axis=0, keepdims=True)
            room = cdist(middle, box.shares([*lines, *added])).min()
            if line.differs_from(lines[neighbour]) and room > box.spacing / 2:
                added.append(box.line_at(middle[0].tolist()))
    return added
