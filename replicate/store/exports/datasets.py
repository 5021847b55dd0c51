"""Branches, solutions and bases as xarray Datasets. Each comes from a single run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING, Any

from replicate.errors import InputError, NotStoredError
from replicate.store.exports.stacking import geometry_entries, solve_entries, varying
from replicate.store.files.naming import Entry, arrange, entries
from replicate.store.records import RunInfo, SolveRecord
from replicate.store.sql.filters import run_id
from replicate.store.sql.queries import require_point
from replicate.store.sql.reader import Reader, SqlRow
from replicate.store.sql.tables import TABLES
from replicate.store.values import spec_values, to_json

if TYPE_CHECKING:
    from xarray import Dataset

SOLVES = TABLES["solves"]


def converged_by_run(store: Reader, filters: Mapping[str, Any]) -> list[list[SqlRow]]:
    """The matching converged solves of each run, in order of mu, with the best run first.

    That is a full-order run if there is one, then the one with most matches, then the newest.
    An unfinished run counts only if it is asked for by number.
    """
    wanted = {**filters, "status": "converged"}
    if filters.get("run") is None:
        wanted["finished"] = True
    require_point(store, SOLVES, wanted)
    kept = (row for row in store.rows(SOLVES, wanted, ["fields"]) if row["branch"])
    rows = sorted(kept, key=lambda row: (row["run"], row["mu"], *row["parameters"].values()))
    if not rows:
        raise NotStoredError(
            f"{store.path} has no finished solution for {_describe(filters)}. "
            "`query branches` lists what it has."
        )
    runs = [list(group) for _, group in groupby(rows, key=itemgetter("run"))]
    return sorted(runs, key=lambda r: (r[0]["method"] == "full", _points(r), r[0]["run"]))[::-1]


def _points(rows: Sequence[SqlRow]) -> int:
    return len({(row["mu"], row["branch"], *row["parameters"].values()) for row in rows})


def with_fields(store: Reader, filters: Mapping[str, Any]) -> tuple[RunInfo, list[SolveRecord]]:
    """The matching solutions of the best run, or of one with as many that kept their fields."""
    runs = converged_by_run(store, filters)
    refusals = []
    for rows in (rows for rows in runs if _points(rows) >= _points(runs[0])):
        try:
            solves = store.records(SOLVES, rows, ["fields"])
        except NotStoredError as refusal:
            refusals.append(refusal)
            continue
        if all(solve.fields for solve in solves):
            return store.run_of_row(rows[0]), solves
    if refusals:
        raise refusals[0]
    raise NotStoredError(
        f"No fields were stored for {_describe(filters)}. `python -m replicate solve` stores them."
    )


def run_attributes(run: RunInfo) -> dict[str, Any]:
    """A run's identity and provenance as netCDF attributes."""
    described = spec_values(run) | {"provenance": run.provenance, "started": run.started}
    texts = {k: v if isinstance(v, str) else to_json(v) for k, v in described.items()}
    return {"run": run.id, "key": run.key, "finished": int(run.finished), **texts}


def branch(store: Reader, filters: Mapping[str, Any], fields: bool) -> Dataset:
    """See `Store.branch`."""
    if fields:
        run, solves = with_fields(store, filters)
    else:
        rows = converged_by_run(store, filters)[0]
        run = store.run_of_row(rows[0])
        solves = store.records(SOLVES, rows, [])
    names = varying(solves)
    if len(names) > 1:
        raise _several_slices(run, names, "all but one")
    dataset = _over_mu(store, run, solves, fields)
    if not names or names[0] == next(iter(solves[0].parameters)):
        return dataset
    meant = {"long_name": names[0], "role": "parameter"}
    return dataset.swap_dims(mu=next(k for k in dataset.coords if dataset[k].attrs == meant))


def solution(store: Reader, filters: Mapping[str, Any]) -> Dataset:
    """See `Store.solution`."""
    run, solves = with_fields(store, filters)
    names = varying(solves)
    if names:
        raise _several_slices(run, names, "each")
    return _over_mu(store, run, solves, True).isel(mu=0)


def _several_slices(run: RunInfo, names: Sequence[str], which: str) -> InputError:
    return InputError(
        f"In run {run.id} these solutions differ in {', '.join(names)}. Fix {which} with `at`."
    )


def _over_mu(store: Reader, run: RunInfo, solves: Sequence[SolveRecord], fields: bool) -> Dataset:
    # A diagram may hold a special point and a plain one at one mu, but an index must be unique.
    solves = list({(solve.mu, *solve.parameters.values()): solve for solve in solves}.values())
    stack = solve_entries(solves, "mu", store.geometry(run) if fields else {})
    return _dataset(stack, run, branch=solves[0].branch)


def basis(
    store: Reader, problem: str, method: str, iteration: int | None, run: RunInfo | int | None
) -> Dataset:
    """See `Store.basis`."""
    table = TABLES["bases"]
    filters = {"problem": problem, "method": method, "run": run}
    rows = store.rows(table, filters | {"finished": True if run is None else None}, ["vectors"])
    carriers = [row for row in rows if row["vectors_id"] is not None]
    if not carriers:
        raise NotStoredError(
            f"{store.path} has no finished basis for {_describe(filters)}. "
            "`python -m replicate reduce` builds one."
        )
    last = carriers[-1]
    stages = {row["iteration"]: row for row in rows if row["run"] == last["run"]}
    stage = last if iteration is None else stages.get(iteration)
    if stage is None:
        raise NotStoredError(
            f"Run {last['run']} has no basis at iteration {iteration}. "
            f"Its iterations go from {min(stages)} to {max(stages)}."
        )
    vectors = store.records(table, [last], ["vectors"])[0].vectors
    info = store.run_of_row(last)
    sizes = {name: stage[name] for name in ("iteration", "n", "dimension")}
    stack = geometry_entries(store.geometry(info)) + entries("field", vectors)
    whole = _dataset(stack, info, **sizes)
    cut = {"mode": stage["dimension"]} if "mode" in whole.dims else {"function": stage["n"]}
    return whole.isel({name: slice(end) for name, end in cut.items()}, missing_dims="ignore")


def _dataset(stack: Sequence[Entry], run: RunInfo, **more: Any) -> Dataset:
    import xarray as xr

    named = arrange(stack)
    variables = {name: (e.dims, e.values, e.attributes) for name, e in named.items()}
    dataset = xr.Dataset(variables, attrs=run_attributes(run) | more)
    return dataset.set_coords([name for name, entry in named.items() if entry.is_coordinate])


def _describe(filters: Mapping[str, Any]) -> str:
    given: dict[str, Any] = {k: v for k, v in filters.items() if v is not None}
    given |= given.pop("at", {}) | ({"run": run_id(given["run"])} if "run" in given else {})
    return ", ".join(f"{name} {value!r}" for name, value in given.items()) or "any problem"
