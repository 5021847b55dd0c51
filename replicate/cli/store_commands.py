"""The commands `query`, `export`, `check` and `remove`."""

from __future__ import annotations

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from replicate.cli.model_commands import export_model
from replicate.cli.output import (
    CsvOption,
    JsonOption,
    StoreOption,
    note,
    parse_mu,
    parse_settings,
    print_rows,
)
from replicate.errors import DamagedStoreError, InputError, NotStoredError, ReplicateError
from replicate.rounding import round_mu
from replicate.words import counted

if TYPE_CHECKING:
    from replicate.store import Store
    from replicate.store.sql.filters import Filters, Span

LARGEST = 2**63 - 1
RUN_DETAILS = ("definition", "settings", "key", "summary", "provenance")
ESSENTIAL = (
    "run",
    "problem",
    "mu",
    "branch",
    "kind",
    "status",
    "n",
    "low",
    "high",
    "bound",
    "period",
)
"""The columns that say what a row is. A narrow table keeps them first, and then the results."""
DETAILS = (
    "method", "finished", "iteration", "unstable", "residual", "iterations", "beta", "growth_rate",
    "frequency", "started", "seconds", "factorisations", "engine", "definition", "beta_computed",
    "solution_norm", "reach", "reason", "deflated", "details", "error", "multipliers",
)  # fmt: skip
"""The columns that it leaves out first, from the last of these backwards."""

ProblemOption = Annotated[str | None, typer.Option(help="Only this problem.")]
MethodOption = Annotated[
    str | None, typer.Option(help="Only this method: full, pod, deflated, ...")
]
BranchOption = Annotated[str | None, typer.Option(help="Only this branch.")]
MuOption = Annotated[str | None, typer.Option(metavar="X|A:B", help="One value of mu, or a range.")]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=X|A:B", help="A parameter's value or range. Repeatable."),
]
IterationOption = Annotated[
    int | None, typer.Option(min=0, max=LARGEST, help="Only this iteration.")
]
RunOption = Annotated[
    int | None, typer.Option(min=1, max=LARGEST, help="Only the run of this number.")
]


def query(
    table: Annotated[
        str,
        typer.Argument(
            help="problems, runs, solves, branches, roots, bases, estimates, errors, "
            "bifurcations, proofs or orbits."
        ),
    ],
    problem: ProblemOption = None,
    method: MethodOption = None,
    branch: BranchOption = None,
    mu: MuOption = None,
    iteration: IterationOption = None,
    run: RunOption = None,
    n: Annotated[
        int | None, typer.Option("--n", min=0, max=LARGEST, help="Only models of this size.")
    ] = None,
    json: JsonOption = False,
    csv: CsvOption = False,
    store: StoreOption = None,
    at: SetOption = None,
    columns: Annotated[
        str | None, typer.Option(metavar="A,B", help="Only these columns, in this order.")
    ] = None,
) -> None:
    """Print the stored rows of a table."""
    from replicate.store.sql import queries

    filters = _filters(problem, method, branch, mu, at, iteration, run)
    filters["n"] = n
    chosen = [name.strip() for name in (columns or "").split(",") if name.strip()]
    if columns is not None and not chosen:
        raise InputError("--columns names no column. Write some, as in --columns run,problem.")
    is_of_runs = table in ("runs", "problems")
    source = _store_to_read(store, filters, "runs" if is_of_runs else table)
    rows = queries.query(source, table, filters)  # Unlike `Store.query`, it keeps infinities.
    if table == "runs" and not (json or csv or chosen):
        rows = ({key: row[key] for key in row if key not in RUN_DETAILS} for row in rows)
    if not print_rows(rows, json, csv, chosen, _importance):
        note(f"No {table} match. `query runs` lists what {source.path} holds.")
        return
    partial = [] if is_of_runs else queries.matching_runs(source, {**filters, "finished": False})
    if partial:
        note(f"Unfinished, so their rows may be incomplete: runs {', '.join(map(str, partial))}.")


def export(
    out: Annotated[Path, typer.Option(metavar="FILE", help="A .nc or .vtu file to write.")],
    format: Annotated[
        str | None,
        typer.Option(metavar="netcdf|netcdf4|vtu", help="By default, as FILE's suffix says."),
    ] = None,
    problem: ProblemOption = None,
    method: MethodOption = None,
    branch: BranchOption = None,
    mu: MuOption = None,
    iteration: IterationOption = None,
    run: RunOption = None,
    store: StoreOption = None,
    at: SetOption = None,
    model: Annotated[
        bool, typer.Option("--model", help="Save the best reduced model of --problem.")
    ] = False,
    orbit: Annotated[
        bool, typer.Option("--orbit", help="Write a periodic orbit, as a series in time.")
    ] = False,
) -> None:
    """Write stored solutions to netCDF or to VTU for ParaView, or save a reduced model."""
    from replicate.store import export as export_solutions

    if model:
        has_filters = branch or mu or iteration is not None or run or orbit
        if not problem or has_filters or format not in (None, "netcdf"):
            raise InputError("--model needs --problem, and takes only --method and --set beside.")
        values = {name: round_mu(parse_mu(x, name)) for name, x in parse_settings(at).items()}
        export_model(problem, method, values, store, out)
        return
    filters = _filters(problem, method, branch, mu, at, iteration, run)
    source = _store_to_read(store, filters)
    done = export_solutions(source, out, format, orbit, **filters)
    if done.run.kind.startswith("orbit"):
        note(
            f"Wrote an orbit of {done.run.problem}, at {done.solutions} times, to {done.files[0]}."
        )
        return
    solutions = counted(done.solutions, "solution")
    note(f"Wrote {solutions} of {done.run.problem}, run {done.run.id}, to {done.files[0]}.")
    others = sorted({row["run"] for row in source.query("branches", **filters)} - {done.run.id})
    if others:
        note(f"Other runs match too: {', '.join(map(str, others))}. Choose one with --run.")


def check(
    repair: Annotated[
        bool, typer.Option("--repair", help="Set damaged entries aside, to be computed again.")
    ] = False,
    store: StoreOption = None,
) -> None:
    """Verify a store's rows, files and checksums."""
    from replicate.store import Store, default_path
    from replicate.store import check as check_store

    # A store that was named is the one to vouch for, so there is no falling back from it.
    source = Store(store or default_path()) if store or repair else _store_to_read(None, {})
    found = check_store(source, repair)
    for damage in found:
        print(damage)
    if not found:
        print(f"{source.path} is sound.")
    elif all(damage.repaired for damage in found):
        note("Repaired. Repeat the commands that made the unfinished runs in `query runs`.")
    elif all(damage.repairable for damage in found):
        raise DamagedStoreError(f"{source.path} is damaged. `check --repair` sets that aside.")
    else:
        raise DamagedStoreError(
            f"{source.path} is damaged beyond repair. Restore it from a copy, or start a new store."
        )


def remove(
    run: Annotated[
        list[int] | None,
        typer.Option(min=1, max=LARGEST, metavar="N", help="A run's number; may be repeated."),
    ] = None,
    problem: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="All its runs; may be repeated.")
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    json: JsonOption = False,
    csv: CsvOption = False,
    store: StoreOption = None,
) -> None:
    """Delete runs or problems, with all that was built on them, and free their space."""
    from replicate.store import Store, default_path
    from replicate.store.locations import existing_store
    from replicate.store.removal import free_space, remove_and_free, runs_to_remove
    from replicate.store.sql.usage import Usage

    if bool(run) == bool(problem):
        raise InputError("Say what to remove, with either --run N or --problem NAME.")
    path = store or default_path()
    source = existing_store(path)
    if source is None:
        raise NotStoredError(f"{path} holds no store, and the shipped record is never changed.")
    if source.shipped:
        raise InputError(f"{source.path} is a shipped record, which is never changed.")
    numbers = run or []
    names = [name.rpartition(".py:")[2] for name in problem or ()]
    going = runs_to_remove(source, numbers, names)

    absent = [f"run {number}" for number in numbers if number not in [r.id for r in going]]
    absent += [f"problem {name!r}" for name in names if name not in [r.problem for r in going]]
    if absent:
        freed = free_space(Store.create(path)) if yes and not going else 0
        if freed:
            note(f"There is no {absent[0]}. Freed {_size(freed)} that no run used.")
            return
        raise NotStoredError(
            f"{source.path} has no {absent[0]}, so nothing was removed. "
            f"`query {'runs' if run else 'problems'}` lists what it has."
        )

    usage = Usage(source)
    rows = (
        {"run": r.id, "problem": r.problem, "kind": r.kind, "method": r.method}
        | {"bytes": usage.held_by([r.id])}
        | {"because": "named" if r.id in numbers or r.problem in names else "built on one of these"}
        for r in going
    )
    print_rows(rows, json, csv)
    what = counted(len(going), "run")
    gain = _size(usage.freed_by([r.id for r in going]))
    note(f"Removing {what} from {source.path} frees about {gain}.")
    if not yes:
        _require_consent()
    note(f"Removed {what}, and freed {_size(remove_and_free(source, going))}.")


def _require_consent() -> None:
    if not (sys.stdin and sys.stdin.isatty()):
        raise InputError("Nothing was removed, since there is no terminal to ask. Add --yes.")
    print("Remove them for good? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise ReplicateError("Nothing was removed.")


def _size(count: int) -> str:
    return f"{count / 1e6:.1f} MB" if count >= 1e6 else f"{count / 1e3:.0f} kB"


def _importance(column: str) -> int:
    if column in ESSENTIAL:
        return 1
    return -1 - DETAILS.index(column) if column in DETAILS else 0


def _filters(
    problem: str | None,
    method: str | None,
    branch: str | None,
    mu: str | None,
    at: list[str] | None,
    iteration: int | None,
    run: int | None,
) -> Filters:
    """The options as the store takes them. `path/to/file.py:name` is stored as `name`."""
    return {
        "problem": problem and problem.rpartition(".py:")[2],
        "method": method,
        "branch": branch,
        "mu": None if mu is None else _parse_span(mu, "mu"),
        "at": {name: _parse_span(text, name) for name, text in parse_settings(at).items()},
        "iteration": iteration,
        "run": run,
    }


def _parse_span(text: str, name: str) -> Span:
    ends = re.split(r":|\.\.", text)
    if len(ends) == 1:
        return parse_mu(text, name)
    if len(ends) > 2 or not all(ends) or "..." in text:
        raise InputError(f"{text!r} is no range of {name}. Write its two ends, as in 0.5:1.")
    low, high = sorted(parse_mu(end, name) for end in ends)
    return low, high


def _store_to_read(path: Path | None, filters: Filters, table: str = "runs") -> Store:
    """The user's store, unless only the shipped record has matching rows, at any point."""
    from replicate.store import Store, default_path, reference_path
    from replicate.store.locations import existing_store
    from replicate.store.sql.queries import matching_runs

    def matches(store: Store) -> bool:
        if table == "runs":
            return bool(matching_runs(store, filters))
        anywhere: Filters = {**filters, "mu": None, "at": None}
        at = filters.get("at")
        known = not at or at.keys() <= set(store.parameter_names(filters))
        return known and any(store.query(table, **anywhere))

    path = path or default_path()
    own = existing_store(path)
    if own and matches(own):
        return own
    if Store.exists(reference_path()):
        shipped = Store(reference_path())
        if not own or matches(shipped):
            lack = f"has no matching {table}" if own else "holds no store"
            note(f"{path} {lack}: reading the shipped record.")
            return shipped
    return own or Store(path)
