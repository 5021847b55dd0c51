"""The commands `solve`, `diagram`, `reduce` and `predict`."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial, wraps
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias

import typer

from replicate.cli.flow_options import flow_options
from replicate.cli.model_commands import asked_points, is_model_file, print_predictions, saved_model
from replicate.cli.options import OUTPUT, Engine, Format, Out, Scheduler, Workers
from replicate.cli.output import (
    CsvOption,
    JsonOption,
    StoreOption,
    note,
    parse_mu,
    parse_settings,
    print_rows,
    row_of,
)
from replicate.errors import InputError, ReplicateError
from replicate.limits import require_few_points
from replicate.rounding import round_mu
from replicate.words import counted

if TYPE_CHECKING:
    from replicate.problem.base import Problem
    from replicate.results import Prediction
    from replicate.standalone.model import Model
    from replicate.study import Study

Opener: TypeAlias = "partial[AbstractContextManager[Study]]"


@contextmanager
def open_study(
    problem: Annotated[
        str,
        typer.Argument(
            help="coanda, coanda-width, step, bratu, chafee-infante, flow, or FILE.py:NAME."
        ),
    ],
    interval: Annotated[
        tuple[str, str] | None,
        typer.Option("--range", metavar="A B", help="The range of mu, if not the problem's own."),
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=X", help="Another parameter; may be repeated."),
    ] = None,
    effort: Annotated[
        str,
        typer.Option(metavar="N", help="Search N times as long for distant branches; 0 for none."),
    ] = "1",
    coarser: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE.py:NAME|auto",
            help="Search this problem on a coarser mesh; may be repeated, coarsest first.",
        ),
    ] = None,
    store: StoreOption = None,
    engine: Engine = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    **flow: Any,
) -> Iterator[Study]:
    """The study that the options of any problem's command describe."""
    from replicate.catalogue.loading import load_problem
    from replicate.cli.progress import reporting
    from replicate.study import Study

    ends = (parse_mu(interval[0]), parse_mu(interval[1])) if interval else None
    at = _parse_settings(settings)
    with reporting() as reporter:
        loaded = load_problem(problem, engine=engine, **flow_options(**flow))
        yield Study(
            loaded,
            store,
            interval=ends,
            workers=workers,
            scheduler=scheduler,
            reporter=reporter,
            effort=parse_mu(effort, "--effort"),
            at=at,
            coarser=coarser,
        )


def takes_a_problem(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `open_study`, and pass them to it as its first argument."""
    shared = dict(inspect.signature(open_study, eval_str=True, locals={"Study": Any}).parameters)
    del shared["flow"]
    shared |= inspect.signature(flow_options, eval_str=True).parameters
    own = inspect.signature(command, eval_str=True).parameters
    first, *rest = shared.values()
    parameters = [first, *list(own.values())[1:], *rest]

    @wraps(command)
    def run(**values: Any) -> None:
        command(partial(open_study, **{name: values.pop(name) for name in shared}), **values)

    vars(run)["__signature__"] = inspect.Signature(parameters)
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


@takes_a_problem
def solve(
    opened: Opener,
    mu: Annotated[list[str], typer.Option(metavar="X", help="A value; may be repeated.")],
    stability: Annotated[
        bool, typer.Option("--stability", help="Count each solution's growing modes.")
    ] = False,
    json: JsonOption = False,
    csv: CsvOption = False,
) -> None:
    """Find every coexisting full-order solution."""
    values = sorted(set(map(parse_mu, mu)))
    with opened() as study:
        found = {value: study.solve(value, stability=stability) for value in values}
    keys = ("mu", "branch", "residual", *(["unstable"] * stability), "outputs")
    print_rows((row_of(solution, *keys) for solution in chain(*found.values())), json, csv)
    missing = ", ".join(f"{value:g}" for value in values if not found[value])
    if missing:
        raise ReplicateError(
            f"Found no solution of {study.problem.name} at mu = {missing}. Unless a warning "
            "names the cause, there may be none: `diagram` shows where the branches end."
        )


@takes_a_problem
def diagram(
    opened: Opener,
    along: Annotated[
        str | None, typer.Option(metavar="NAME", help="Vary this parameter, and not the first.")
    ] = None,
    output: Annotated[
        str | None, typer.Option(metavar="NAME", help="Draw this output, and not the first.")
    ] = None,
    stability: Annotated[
        bool, typer.Option(help="Count growing modes, and find Hopf points.")
    ] = True,
    orbits: Annotated[
        bool, typer.Option("--orbits", help="Follow the periodic orbits from each Hopf point.")
    ] = False,
    out: Out = OUTPUT,
    format: Format = "png",
    json: JsonOption = False,
    csv: CsvOption = False,
) -> None:
    """Draw the full-order bifurcation diagram, and list its special points."""
    from replicate.plots.files import picture_path

    with opened() as study:
        picture = picture_path(out, f"diagram-{study.problem.name}", format, output or "")
        points = study.diagram(
            picture, along=along, output=output, stability=stability, orbits=orbits
        )
    keys = ["mu", "kind", "branch", "frequency", "outputs", "multiplicity", "criticality"]
    if opened.keywords["coarser"]:
        keys.insert(1, "mesh_error")
    rows = (row_of(point, *keys) for point in points)
    if not print_rows(rows, json, csv):
        note("There is no special point in this range.")
    note(f"Wrote {picture}.")


@takes_a_problem
def reduce(
    opened: Opener,
    method: Annotated[
        str, typer.Option(metavar="pod|vanilla|adaptive|deflated|certified")
    ] = "deflated",
    size: Annotated[int | None, typer.Option(help="N, or N_max.")] = None,
    tolerance: Annotated[float | None, typer.Option(help="On the relative estimator.")] = None,
    training: Annotated[int | None, typer.Option(help="Number of training values.")] = None,
    errors: Annotated[
        bool, typer.Option("--errors", help="Also store the true errors at 151 values.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Build and store a reduced model."""
    with opened() as study:
        run = study.reduce(method, size=size, tolerance=tolerance, training=training, errors=errors)
    row = {"run": run.id, "method": run.method, "factorisations": run.factorisations}
    keys = ["n", "snapshots", "stop", "bifurcations"]
    if run.summary.get("validation_points"):
        keys += ["validation_points", "validation_error"]
    print_rows([row | {key: run.summary.get(key) for key in keys}], json)
    if run.summary["stop"] == "incomplete search":
        note("The model meets its tolerance only on what the search found. See the warnings.")
    elif method == "certified" and run.summary["stop"] != "converged":
        advice = (
            "A larger --size may help."
            if run.summary["stop"] == "size limit"
            else "If a training value lies on a bifurcation, shift --range a little."
        )
        raise ReplicateError(
            f"Not every root is certified ({run.summary['stop']}). `query estimates --run {run.id} "
            f"--iteration {run.summary['iterations']}` gives the reasons. {advice}"
        )


@takes_a_problem
def predict(
    opened: Opener,
    mu: Annotated[
        list[str] | None,
        typer.Option(metavar="X|A:B:COUNT", help="A value, or equispaced ones; may be repeated."),
    ] = None,
    points: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="A header of parameter names, and a row a point."),
    ] = None,
    certify: Annotated[bool, typer.Option("--certify", help="Bound each root's error.")] = False,
    sharp: Annotated[
        bool, typer.Option("--sharp", help="Certify on the mesh, even where a proof is stored.")
    ] = False,
    method: Annotated[str | None, typer.Option(help="Use this method's model.")] = None,
    export: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the fields to a .nc or .vtu file.")
    ] = None,
    format: Annotated[
        str | None, typer.Option(metavar="netcdf|netcdf4|vtu", help="Of the export.")
    ] = None,
    json: JsonOption = False,
    csv: CsvOption = False,
) -> None:
    """Give every branch from the best stored reduced model, or from a saved FILE.nc."""
    from replicate.store.exports.exporting import destination

    if not (mu or points):
        raise InputError("Say where to predict, with --mu X or --points FILE.csv.")
    require_few_points([sum(map(_count_values, mu or ()))])
    values = {round_mu(value) for text in mu or () for value in _parse_values(text)}
    is_saved = is_model_file(opened.keywords["problem"])
    if points or is_saved:
        if certify or sharp or export or (is_saved and method):
            raise InputError(
                "--certify, --sharp and --export need a problem and --mu, and a saved model has "
                "no --method to choose. Leave them out."
            )
        at = _parse_settings(opened.keywords["settings"])
        model = saved_model(opened.keywords["problem"]) if is_saved else _model(opened, method, at)
        print_predictions(model, asked_points(model, points, sorted(values), at), json, csv)
        return
    if export:
        destination(export, format)
    with opened() as study:
        certify = certify or sharp
        found = study.predict(
            values, certify=certify, sharp=sharp, method=method, states=bool(export)
        )
        if export and found:
            file = _export(study.problem, found, export, format)
            note(f"Wrote {counted(len(found), 'prediction')} to {file}.")
    keys = ["mu", "branch", "outputs"]
    if certify:
        keys += ["certified", "bound", "reason", "output_bounds"]
    print_rows((row_of(prediction, *keys) for prediction in found), json, csv)
    missing = sorted(values - {prediction.mu for prediction in found})
    if missing:
        more = f" and {counted(len(missing) - 1, 'more value')}" if missing[1:] else ""
        raise ReplicateError(
            f"The reduced model has no root at mu = {missing[0]:g}{more}. "
            "`solve` tells whether the problem has one."
        )


def _model(opened: Opener, method: str | None, at: Mapping[str, Sequence[float]]) -> Model:
    """The stored model of the slice that `at` picks, or else that of all parameters."""
    with opened(settings=None) as study:
        single = {name: values[0] for name, values in at.items() if len(values) == 1}
        return study.model(method=method, at=single)


def _export(problem: Problem, found: Sequence[Prediction], out: Path, format: str | None) -> Path:
    from replicate.store import SolveRecord, write_solutions

    solves = [
        SolveRecord(
            **row_of(prediction, "mu", "branch", "outputs"),
            status="converged",
            iterations=0,
            residual=None,
            seconds=0.0,
            fields=problem.fields(prediction.u),
        )
        for prediction in found
        if prediction.u is not None
    ]
    attributes = {"problem": problem.name, "definition": problem.definition, "kind": "prediction"}
    return write_solutions(out, format, problem.geometry(), solves, attributes)[0]


def _parse_settings(settings: list[str] | None) -> dict[str, list[float]]:
    texts = parse_settings(settings or [])
    require_few_points(map(_count_values, texts.values()))
    return {name: _parse_values(text, name) for name, text in texts.items()}


def _count_values(text: str) -> int:
    """How many values X or A:B:COUNT stands for, without making them."""
    if ":" not in text:
        return 1
    match = re.fullmatch(r"[^:]+:[^:]+:(\d{1,100})", text)
    if not match or int(match[1]) < 2:
        raise InputError(f"Write several values as A:B:COUNT, with 2 or more, not {text!r}.")
    return int(match[1])


def _parse_values(text: str, name: str = "mu") -> list[float]:
    count = _count_values(text)
    if count == 1:
        return [parse_mu(text, name)]
    low, high = (parse_mu(end, name) for end in text.split(":")[:2])
    return [low + (high - low) * k / (count - 1) for k in range(count)]
