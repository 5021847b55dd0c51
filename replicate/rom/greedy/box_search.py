"""The searches of the lines of a box, which hand on to each other what they have found."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import compress

from scipy.spatial.distance import cdist

from replicate.problem.box import MOST_LINES, Box, Others
from replicate.rom.greedy.training import SearchedLine

LineSearch = Callable[[Mapping[Others, Sequence[SearchedLine]]], Sequence[SearchedLine]]
"""Searches each line, starting from the branches of the lines that are given with it."""

LineCheck = Callable[[Mapping[Others, Sequence[SearchedLine]]], Iterable[bool]]
"""For each line: whether the branches of the later lines lead to any that the first one lacks."""

MOST_GAINS = 3
"""A line takes further branches so many times at most, since a problem may have endless ones."""
CLOSING_LINES = 2 * MOST_LINES
"""With one further parameter, so many lines fill the box at its closest spacing."""


class BoxSearch:
    """Where the diagrams of neighbouring lines differ, a bifurcation curve may turn between them.

    But one search may also have missed a branch that meets no other. So lines close in on the
    change, and those on either side of it are searched again, from each other's branches.
    """

    def __init__(self, box: Box, search: LineSearch, leads_elsewhere: LineCheck) -> None:
        self.box = box
        self.lines: dict[Others, SearchedLine] = {}
        self._search = search
        self._leads_elsewhere = leads_elsewhere
        self._gains: Counter[Others] = Counter()
        self._added: Counter[bool] = Counter()
        self._tried: set[tuple[str, str]] = set()

    def add(self, wanted: Sequence[Others]) -> None:
        """Search these lines, and all that it takes to settle the changes that they show."""
        new = [at for at in wanted if at not in self.lines]
        while new:
            neighbours = {at: self._neighbours(at) for at in new}
            self.lines.update(zip(new, self._search(neighbours), strict=True))
            new = self._lines_between()
            while not new and self._search_again():
                new = self._lines_between()

    def _neighbours(self, at: Others) -> list[SearchedLine]:
        return [self.lines[other] for other in self.box.around(self._other_lines(at), at)]

    def _search_again(self) -> bool:
        """Returns whether a line has gained a branch from a neighbour that is unlike it."""
        starts = {}
        for at, line in self.lines.items():
            unlike = [other for other in self._neighbours(at) if other.differs_from(line)]
            unlike = [other for other in unlike if (line.key, other.key) not in self._tried]
            self._tried.update((line.key, other.key) for other in unlike)
            if unlike and self._gains[at] < MOST_GAINS:
                starts[at] = [line, *unlike]
        starts = dict(compress(starts.items(), self._leads_elsewhere(starts)))

        has_gained = False
        for at, again in zip(starts, self._search(starts), strict=True):
            before = self.lines[at]
            if again.differs_from(before) and len(again.branches) > len(before.branches):
                self.lines[at] = again.with_warnings(before.warnings)
                self._gains[at] += 1
                has_gained = True
        return has_gained

    def _lines_between(self) -> list[Others]:
        """New lines midway between neighbours whose diagrams differ, those farthest apart first.

        An isola can only be handed on across a short distance. Any other change is one that the
        model can follow by itself, so the more parameters there are, the fewer lines it gets.
        """
        box = self.box
        count = max(1, len(box.others))
        allowed = {True: CLOSING_LINES * count, False: CLOSING_LINES // count**2}
        gaps = []
        for at, line in self.lines.items():
            for neighbour, distance in box.around(self._other_lines(at), at).items():
                other = self.lines[neighbour]
                if line.differs_from(other):
                    middle = box.shares([at, neighbour]).mean(axis=0, keepdims=True)
                    gaps.append((distance, middle, line.has_isola or other.has_isola))
        added: list[Others] = []
        for _, middle, has_isola in sorted(gaps, key=lambda gap: -gap[0]):
            room = cdist(middle, box.shares([*self.lines, *added])).min()
            if room > box.spacing / 2 and self._added[has_isola] < allowed[has_isola]:
                self._added[has_isola] += 1
                added.append(box.line_at(middle[0].tolist()))
        return added

    def _other_lines(self, at: Others) -> list[Others]:
        return [other for other in self.lines if other != at]
