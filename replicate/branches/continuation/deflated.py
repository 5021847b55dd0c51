"""Deflated continuation: every root that can be found on a grid of parameter values."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from replicate.arrays import Vector
from replicate.branches.continuation.natural import follow
from replicate.branches.continuation.normal_form import unexplained_guesses
from replicate.branches.newton.method import NewtonSettings, newton
from replicate.branches.systems.interface import SearchableSystem, Solve, System
from replicate.linalg.eigen.inf_sup import Mode

MAX_ROOTS = 40
"""Searching stops at this many coexisting roots, since a continuum of them would never end."""
DEEP = 1.5
"""A dip of beta is deep if beta is so many times larger two or four grid points away."""
SEARCH_PATIENCE = 3
"""Of Newton's method with deflation. Most such searches fail, and they are the main cost."""
SEED_PATIENCE = 2
"""A seed lies close to its root, if it has one, so its steps must shrink almost at once."""


@dataclass(frozen=True, eq=False)
class Seed:
    """A guess for a root at or near a grid point, with its branch's number if that is known."""

    mu: float
    u: Vector
    branch: int | None = None


def unused_number(seeds: Iterable[Seed]) -> int:
    """The first branch number after those of the seeds."""
    return 1 + max((seed.branch or 0 for seed in seeds), default=-1)


def deflated_root(
    system: System, mu: float, guess: Vector, known: Sequence[Solve], settings: NewtonSettings
) -> Solve | None:
    """A root other than the known ones, if one is found soon."""
    if len(known) >= MAX_ROOTS:
        return None
    solve = newton(system, mu, guess, replace(settings, patience=SEARCH_PATIENCE), known)
    return solve if solve.converged else None


def search_beside(
    system: System, root: Solve, mode: Mode, known: Sequence[Solve], settings: NewtonSettings
) -> list[Solve]:
    """The roots next to `root` that its normal form predicts, and that are not `known`."""
    found: list[Solve] = []
    others = [other.u for other in known if other is not root]
    for guesses in unexplained_guesses(system, root, mode, others):
        for guess in guesses:
            solve = deflated_root(system, root.mu, guess, [*known, *found], settings)
            if solve:
                found.append(solve)
                break
    return found


def deflate_from_each(
    system: System,
    mu: float,
    guesses: Iterable[Vector],
    known: Sequence[Solve],
    settings: NewtonSettings,
) -> list[Solve]:
    """The new roots that deflation finds from each guess, for as long as it converges."""
    roots = list(known)
    for guess in guesses:
        while len(roots) < MAX_ROOTS:
            root = newton(system, mu, guess, settings, roots)
            if not root.converged:
                break
            roots.append(root)
    return roots[len(known) :]


def search_afar(
    system: System,
    mu: float,
    guesses: Iterable[Vector],
    known: Sequence[Solve],
    settings: NewtonSettings,
) -> list[Solve]:
    """Deflate from each guess, and let the iterates wander.

    This can reach a branch that comes near no other. Most such searches fail, slowly, so they
    are made only where the system is cheap.
    """
    if not system.cheap:
        return []
    patient = replace(settings, patience=settings.max_iterations)
    return deflate_from_each(system, mu, guesses, known, patient)


def dips(beta: Mapping[int, float]) -> list[int]:
    """The grid points of a branch at which beta has a local minimum, and their neighbours.

    Farther points join where the dip is deep, since the detached branches of an imperfect
    bifurcation begin some way from it.
    """
    found = []
    for i in beta:
        if all(beta.get(j, beta[i]) >= beta[i] for j in (i - 1, i + 1)):
            found += [j for j in (i, i - 1, i + 1) if j in beta]
            found += [j for j in (i - 2, i + 2, i - 4, i + 4) if beta.get(j, 0.0) > DEEP * beta[i]]
    return list(dict.fromkeys(found))


class GridRoots:
    """The roots found so far: `roots[i]` maps a branch's number to its solution at `grid[i]`."""

    def __init__(
        self, system: SearchableSystem, grid: Iterable[float], settings: NewtonSettings
    ) -> None:
        self.system = system
        self.grid = sorted(set(grid))
        self.settings = settings
        self.roots: list[dict[int, Solve]] = [{} for _ in self.grid]
        self.unsearched: list[int] = []
        self.next_branch = 0

    def __iter__(self) -> Iterator[tuple[float, dict[int, Solve]]]:
        return zip(self.grid, self.roots, strict=True)

    def start(self) -> None:
        """Find a first branch from the trivial guess, trying the ends of the grid first."""
        for mu in dict.fromkeys([self.grid[-1], *self.grid]):
            solve = newton(self.system, mu, self.system.guess(mu), self.settings)
            if solve.converged:
                self.add(solve)
                return

    def plant(self, seed: Seed) -> None:
        """Add the seed's branch, unless it leads to a known root or to none."""
        mu, known = min(self, key=lambda at: abs(at[0] - seed.mu))
        if not any(self.system.same_root(seed.u, root.u) for root in known.values()):
            solve = newton(self.system, mu, seed.u, replace(self.settings, patience=SEED_PATIENCE))
            if solve.converged:
                self.add(solve, seed.branch)

    def add(self, solve: Solve, branch: int | None = None) -> None:
        """Keep a root if it is new, and continue it in both directions."""
        index = self.grid.index(solve.mu)
        if branch is None or branch in self.roots[index]:
            branch = self.next_branch
        if self._keep(index, branch, solve):
            self.next_branch = max(self.next_branch, branch + 1)
            self.unsearched.append(branch)
            self._extend(index, branch, -1)
            self._extend(index, branch, +1)

    def search_branch(self, branch: int) -> None:
        """Look for other branches where this one is closest to singular."""
        own = {i: roots[branch] for i, roots in enumerate(self.roots) if branch in roots}
        path = [(root.u, root.mu) for root in own.values()]
        modes = dict(zip(own, self.system.critical_modes(path), strict=True))
        for i in dips({i: mode.beta for i, mode in modes.items()}):
            known = list(self.roots[i].values())
            for solve in search_beside(self.system, own[i], modes[i], known, self.settings):
                self.add(solve)

    def search_ends(self) -> None:
        """At each end of the grid, deflate from the trivial guess and from the roots next to it."""
        if len(self.grid) < 2:
            return
        for end, inner in ((0, 1), (-1, -2)):
            mu = self.grid[end]
            known = list(self.roots[end].values())
            guesses = [self.system.guess(mu), *(root.u for root in self.roots[inner].values())]
            for solve in search_afar(self.system, mu, guesses, known, self.settings):
                self.add(solve)

    def _extend(self, index: int, branch: int, direction: int) -> None:
        """Continue a branch. Where that stalls or meets a known root, let deflation try."""
        while True:
            ahead = self.grid[index + 1 :] if direction > 0 else self.grid[:index][::-1]
            for solve in follow(self.system, self.roots[index][branch], ahead, self.settings):
                if not self._keep(index + direction, branch, solve):
                    break
                index += direction
            last = self.roots[index][branch]
            index += direction
            if not 0 <= index < len(self.grid):
                return
            known = list(self.roots[index].values())
            rescued = deflated_root(self.system, self.grid[index], last.u, known, self.settings)
            if rescued and self._leads_elsewhere(rescued, last):
                self.add(rescued)
                return
            if not (rescued and self._keep(index, branch, rescued)):
                return

    def _leads_elsewhere(self, root: Solve, last: Solve) -> bool:
        """Whether going back from a root misses `last`. Past a fold, a search changes branch."""
        back = follow(self.system, root, [last.mu], self.settings)
        return any(not self.system.same_root(solve.u, last.u) for solve in back)

    def _keep(self, index: int, branch: int, solve: Solve) -> bool:
        roots = self.roots[index]
        if branch in roots or any(self.system.same_root(solve.u, r.u) for r in roots.values()):
            return False
        roots[branch] = solve
        return True


def deflated_continuation(
    system: SearchableSystem,
    grid: Iterable[float],
    settings: NewtonSettings,
    seeds: Sequence[Seed] = (),
    explore: bool = True,
    first_branch: int = 0,
) -> GridRoots:
    """Continue every root in both directions, and search beside each, until nothing new appears.

    Without `explore`, only the branches of the seeds are followed. Branches that no seed names
    are numbered from `first_branch`.
    """
    ensemble = GridRoots(system, grid, settings)
    ensemble.next_branch = first_branch
    for seed in seeds:
        ensemble.plant(seed)
    if not any(ensemble.roots):
        ensemble.start()
    while explore and ensemble.unsearched:
        ensemble.search_branch(ensemble.unsearched.pop(0))
        if not ensemble.unsearched and not seeds:
            ensemble.search_ends()
    return ensemble


def bracketed(values: Sequence[float], grid: Sequence[float]) -> list[float]:
    """The part of a grid that spans the values, or the end of it that is nearest to them."""
    low = max((mu for mu in grid if mu <= min(values)), default=grid[0])
    high = min((mu for mu in grid if mu >= max(values)), default=grid[-1])
    return [mu for mu in grid if low <= mu <= high]
