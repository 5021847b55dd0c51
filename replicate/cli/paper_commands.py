"""The commands `figure`, `reproduce`, `claims`, `readings`, `crosscheck` and `ship`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING, Annotated, cast

import typer

from replicate.cli.options import OUTPUT, Engine, Format, Out, Scheduler, Workers
from replicate.cli.output import CsvOption, JsonOption, StoreOption, note, print_rows
from replicate.errors import InputError, ReplicateError

if TYPE_CHECKING:
    from replicate.paper.claims import Claim
    from replicate.paper.experiments import Experiments, Results
    from replicate.runs.engine.runner import Runner
    from replicate.store import Store

Quick = Annotated[bool, typer.Option("--quick", help="On a coarse mesh, not at the paper's size.")]


def figure(
    name: Annotated[
        str, typer.Argument(help="1 to 11, all, certificate, proof, mesh-refinement or baseline.")
    ],
    recompute: Annotated[
        bool, typer.Option("--recompute", help="Compute what the figure needs and the store lacks.")
    ] = False,
    out: Out = OUTPUT,
    format: Format = "png",
    data: Annotated[bool, typer.Option("--data", help="Write the plotted numbers too.")] = False,
    quick: Quick = False,
    store: StoreOption = None,
    engine: Engine = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Draw one of the paper's figures, all eleven, or one of ours."""
    from replicate.paper.figures import FIGURES, draw
    from replicate.plots.files import picture_path

    names = [key for key in FIGURES if key.isdigit()] if name == "all" else [name.lstrip("0")]
    if names[0] not in FIGURES:
        raise InputError(f"There is no figure {name!r}. Choose all, {', '.join(FIGURES)}.")
    picture_path(out, FIGURES[names[0]].stem, format)
    experiments = _experiments(quick, engine)
    if recompute:
        needs = [need for key in names for need in FIGURES[key].needs]
        with _open_runner(store, workers, scheduler) as runner:
            experiments.compute(runner, needs)
    sources = {key: experiments.read(_path(store), FIGURES[key].needs) for key in names}
    _mention_record(store, (sources[key].store for key in names if FIGURES[key].needs))
    for key, results in sources.items():
        print(*draw(key, results, out, format, data), sep="\n")


def reproduce(
    quick: Quick = False,
    out: Out = OUTPUT,
    store: StoreOption = None,
    engine: Engine = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Compute and draw the paper's results, then ours, and compare with the shipped record."""
    from replicate.paper.comparison import compare
    from replicate.paper.crosscheck import has_rbnics
    from replicate.paper.experiments import OPTIONAL
    from replicate.paper.figures import FIGURES
    from replicate.paper.report import write_report
    from replicate.plots.files import picture_path
    from replicate.store import Store, reference_path

    started = perf_counter()
    experiments = _experiments(quick, engine)
    picture_path(out, "report", "png")
    names = [name for name in experiments if has_rbnics() or name not in OPTIONAL]

    def in_order() -> tuple[dict[str, bytes], list[Claim], Results]:
        drawn, verdicts = _write_the_papers_own(experiments, runner, out)
        return drawn, verdicts, experiments.compute(runner, names)

    with _open_runner(store, workers, scheduler) as runner:
        # This greedy is a long chain of short steps. By itself it would leave the workers idle.
        drawn, verdicts, results = runner.with_head_start(experiments["certified"], in_order)
    drawn |= _draw([name for name in FIGURES if name not in drawn], results, out)
    comparison = None
    if not quick and Store.exists(reference_path()):
        comparison = compare(results, experiments.stored(Store(reference_path())))
    report = out / "report.html"
    write_report(results, verdicts, comparison, report, perf_counter() - started, drawn)
    count = sum(run.factorisations for run in results.runs.values())
    note(f"Wrote {report} and {len(FIGURES)} figures. The runs took {count} factorisations.")
    if "crosscheck" in results.runs and not results["crosscheck"].summary["agree"]:
        raise ReplicateError(f"RBniCS disagrees with our POD model. {report} has the numbers.")
    if quick:
        note("This was a coarse mesh. It tries the pipeline, and says nothing about the paper.")
    elif comparison is None:
        raise ReplicateError("This installation has no shipped record to compare with.")
    elif comparison.mismatches:
        raise ReplicateError(
            f"{len(comparison.mismatches)} of {comparison.checked} values differ from the shipped "
            f"record. {report} lists them. The first: {comparison.mismatches[0]}."
        )
    else:
        note(f"All {comparison.checked} values agree with the shipped record.")


def claims(json: JsonOption = False, csv: CsvOption = False, store: StoreOption = None) -> None:
    """Set the paper's statements beside our numbers."""
    from replicate.paper import claims as statements

    results = _experiments(False, "auto").read(_path(store), statements.NEEDS)
    _mention_record(store, [results.store])
    rows = map(asdict, statements.claims(results))
    print_rows((row if json or csv else row | {"cause": ""} for row in rows), json, csv)


def readings(
    recompute: Annotated[
        bool, typer.Option("--recompute", help="Compute what the table needs and the store lacks.")
    ] = False,
    quick: Quick = False,
    json: JsonOption = False,
    csv: CsvOption = False,
    store: StoreOption = None,
    engine: Engine = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Tabulate the claims that differ, under each other reading of the paper."""
    from replicate.paper.readings import table

    experiments = _experiments(quick, engine)
    if recompute:
        with _open_runner(store, workers, scheduler) as runner:
            table.compute(experiments, runner)
    source, cells = table.read(experiments, _path(store))
    _mention_record(store, [source])
    rows = table.rows(cells)
    print_rows(rows if json or csv else table.in_words(rows), json, csv)


def crosscheck(
    quick: Quick = False,
    json: JsonOption = False,
    store: StoreOption = None,
    engine: Engine = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run RBniCS's POD-Galerkin pipeline on the Coanda problem, and compare it with ours."""
    from replicate.paper.crosscheck import require_rbnics

    require_rbnics()
    experiments = _experiments(quick, engine)
    with _open_runner(store, workers, scheduler) as runner:
        summary = experiments.compute(runner, ["crosscheck"])["crosscheck"].summary
    rows = (
        {"quantity": name, "difference": difference, "tolerance": summary["tolerances"][name]}
        for name, difference in summary["differences"].items()
    )
    print_rows(rows, json)
    if not summary["agree"]:
        raise ReplicateError("RBniCS disagrees with our POD model, or did not converge.")


def ship(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the record goes.")],
    store: StoreOption = None,
) -> None:
    """Slim a store that `reproduce` has filled into a record of at most 25 MB."""
    from replicate.paper.record import write_record
    from replicate.store import Store

    size = write_record(_experiments(False, "auto").stored(Store(_path(store))), out)
    note(f"Wrote {out}: {size / 1e6:.1f} MB.")


def _write_the_papers_own(
    experiments: Experiments, runner: Runner, out: Path
) -> tuple[dict[str, bytes], list[Claim]]:
    """Compute, write and return the paper's figures and verdicts."""
    from replicate.cli.progress import ConsoleReporter
    from replicate.paper.claims import NEEDS
    from replicate.paper.claims import claims as judge
    from replicate.paper.figures import FIGURES
    from replicate.plots.files import as_csv, write

    names = [name for name in FIGURES if name.isdigit()]
    needs = [*NEEDS, *(need for name in names for need in FIGURES[name].needs)]
    results = experiments.compute(runner, needs)
    drawn = _draw(names, results, out)
    verdicts = judge(results)
    table = write(out / "claims.csv", as_csv([asdict(claim) for claim in verdicts]))
    reporter = cast(ConsoleReporter, runner.reporter)
    with reporter.printing():
        print_rows(
            {key: getattr(c, key) for key in ("claim", "paper", "ours", "verdict")}
            for c in verdicts
        )
    reporter.note(
        f"Wrote the paper's {len(names)} figures and {table}. Our own experiments follow."
    )
    return drawn, verdicts


def _draw(names: Iterable[str], results: Results, out: Path) -> dict[str, bytes]:
    """Write some figures with their numbers, and return their pictures."""
    from replicate.paper.figures import draw

    return {name: draw(name, results, out, "png", True)[0].read_bytes() for name in names}


def _experiments(quick: bool, engine: str) -> Experiments:
    from replicate.paper.experiments import Experiments
    from replicate.paper.settings import PAPER, QUICK

    return Experiments(QUICK if quick else PAPER, engine)


def _path(store: Path | None) -> Path:
    from replicate.store import default_path

    return store or default_path()


@contextmanager
def _open_runner(
    store: Path | None, workers: int | None, scheduler: str | None
) -> Iterator[Runner]:
    from replicate.cli.progress import reporting
    from replicate.runs.engine.cluster import Cluster
    from replicate.runs.engine.runner import Runner
    from replicate.store import Store

    writable = Store.create(_path(store))
    with Cluster(workers, scheduler) as cluster, reporting() as reporter:
        yield Runner(writable, cluster, reporter)


def _mention_record(store: Path | None, sources: Iterable[Store]) -> None:
    if any(source.shipped for source in sources):
        note(f"{_path(store)} lacks these runs: reading the shipped record.")
