"""The figures: their numbers from the shipped record, and their behaviour on coarse results."""

import csv
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

from replicate.errors import InputError
from replicate.paper.experiments import Experiments
from replicate.paper.figures import FIGURES, draw, drawn_flows
from replicate.paper.figures.flows import Raster
from replicate.plots.files import picture_path
from replicate.plots.rows import columns, where
from replicate.plots.style import STAMP
from replicate.store import Store, reference_path

# A record computed again differs by Newton's tolerance, which ill-conditioning amplifies. Errors
# and estimates at a snapshot are pure round-off, and each `atol` lies just above those.
EXACT = {"rtol": 1e-7, "atol": 1e-12}
TOLERANCES = {
    "output": {"rtol": 1e-5, "atol": 1e-5},
    "beta": {"rtol": 1e-4, "atol": 1e-9},
    **{name: {"rtol": 1e-3, "atol": 1e-9} for name in ("error", "mean", "maximum")},
    "bound": {"rtol": 1e-3, "atol": 1e-8},
    "linear": {"rtol": 1e-3, "atol": 1e-5},
    "tau": {"rtol": 1e-3, "atol": 1e-3},
    "ratio": {"rtol": 2e-2, "atol": 0},
}


@pytest.fixture(scope="module")
def record():
    return Experiments().stored(Store(reference_path()))


def plotted(name, results):
    figure = Figure(layout="constrained")
    FIGURES[name].plot(figure, FIGURES[name].rows(results), results)
    return figure


def altered(results, table, change):
    """The same results, with each record of one table passed through `change`."""
    store = Store(results.store.path)
    read = getattr(store, table)
    setattr(store, table, lambda **filters: [change(record) for record in read(**filters)])
    return replace(results, store=store)


def crosses(axes):
    return {x for line in axes.lines if line.get_marker() == "x" for x in line.get_xdata()}


@pytest.mark.parametrize("name", FIGURES)
def test_plotted_numbers_of_the_shipped_record(name, record, num_regression):
    rows = FIGURES[name].rows(record)
    numbers = {}
    for column, first in rows[0].items():
        if isinstance(first, str):
            labels = sorted({row[column] for row in rows})
            numbers[column] = np.array([labels.index(row[column]) for row in rows])
        else:
            (numbers[column],) = columns(rows, column)
    num_regression.check(
        numbers, FIGURES[name].stem, tolerances=TOLERANCES, default_tolerance=EXACT
    )


def test_the_shipped_record_holds_every_flow_that_is_drawn(record):
    keys = drawn_flows(record)
    assert len(keys) >= 5
    for run, mu, branch in keys:
        (solve,) = record.store.solves(run=run, mu=mu, branch=branch, arrays=True)
        assert len(solve.fields["velocity"][1]) == len(record.experiments.coanda.mesh.nodes)


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_reads_only_the_runs_and_flows_that_it_declares(name, quick_results):
    needed = quick_results.experiments.expand(FIGURES[name].needs)
    store, loaded = Store(quick_results.store.path), set()

    def solves(arrays=False, **filters):
        if arrays:
            loaded.add((filters["run"], filters["mu"], filters["branch"]))
        return quick_results.store.solves(arrays=arrays, **filters)

    store.solves = solves
    results = replace(quick_results, store=store, runs={k: quick_results[k] for k in needed})
    assert any(axes.lines for axes in plotted(name, results).axes)
    assert loaded == set(FIGURES[name].fields(results))


@pytest.mark.parametrize("format", ["png", "pdf", "svg"])
@pytest.mark.parametrize("name", ["4", "mesh-refinement"])
def test_a_redraw_has_the_same_bytes_whatever_the_settings(
    name, format, quick_results, tmp_path, monkeypatch
):
    (first,) = draw(name, quick_results, tmp_path / "first", format)
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    with matplotlib.rc_context({"font.size": 20, "savefig.bbox": "tight", "text.usetex": True}):
        (second,) = draw(name, quick_results, tmp_path / "second", format)
    assert first.read_bytes() == second.read_bytes()


def test_only_coarse_results_are_stamped(quick_results, tmp_path):
    (coarse,) = draw("3", quick_results, tmp_path / "coarse", "svg")
    (fine,) = draw("3", replace(quick_results, experiments=Experiments()), tmp_path, "svg")
    assert STAMP in coarse.read_text()
    assert STAMP not in fine.read_text()


def test_the_csv_holds_the_curves_of_figure_8(quick_results, tmp_path):
    picture, table = draw("8", quick_results, tmp_path, data=True)
    assert (picture.name, table.name) == ("figure-08.png", "figure-08.csv")
    rows = list(csv.DictReader(table.read_text().splitlines()))
    curve = where(rows, method="deflated", field="pressure")
    panel = plotted("8", quick_results).axes[3]
    (line,) = (line for line in panel.lines if line.get_label() == "deflated greedy")
    assert line.get_xydata().tolist() == [[int(r["n"]), float(r["maximum"])] for r in curve]


def test_figure_8_follows_the_lower_branch_and_then_the_unique_solution(quick_results):
    marks = {"lower": 1.0, "symmetric": 0.0, "upper": 100.0}
    results = altered(quick_results, "errors", lambda e: replace(e, velocity=marks[e.branch]))
    (row,) = where(FIGURES["8"].rows(results), method="pod", field="velocity", n=5)
    counts = quick_results["sweep"].summary["branches"]
    assert row["maximum"] == 1
    assert row["mean"] == pytest.approx(counts["lower"] / counts["symmetric"])


def test_a_failed_reduced_solve_is_counted_and_marked(quick_results):
    def fail(error):
        if (error.kind, error.mu, error.branch) != ("galerkin", 0.7, "lower") or error.n < 7:
            return error
        return replace(error, status="failed", total=None, velocity=None, pressure=None)

    results = altered(quick_results, "errors", fail)
    assert where(FIGURES["8"].rows(results), method="pod", n=7)[0]["failed"] == 1
    assert 7 not in crosses(plotted("8", quick_results).axes[0])
    assert all(7 in crosses(axes) for axes in plotted("8", results).axes)
    assert 7 in crosses(plotted("baseline", results).axes[0])
    assert [crosses(axes) for axes in plotted("7", results).axes[:3]] == [set(), set(), {0.7}]


def test_a_root_without_a_certificate_is_marked(quick_results):
    results = altered(
        quick_results, "estimates", lambda e: replace(e, bound=None) if e.mu == 1.5 else e
    )
    assert crosses(plotted("certificate", results).axes[0]) == {1.5}


def test_the_proofs_bound_lies_between_the_true_error_and_the_radius(quick_results):
    rows = FIGURES["proof"].rows(quick_results)
    for branch in ("symmetric", "upper", "lower"):
        pieces = where(rows, branch=branch, kind="piece")
        assert all(row["bound"] <= row["radius"] + 1e-11 for row in pieces)  # Round-off of u.
        assert len(where(rows, branch=branch, kind="gap")) == 2
        mu, bound = columns(sorted(pieces, key=lambda row: row["mu"]), "mu", "bound")
        at, error = columns(where(rows, branch=branch, kind="test"), "mu", "error")
        ratios = (np.interp(at, mu, bound) / error)[error > 1e-6]  # The others are snapshots.
        assert 1 <= np.median(ratios) < 1.2


def test_a_mesh_on_which_no_pitchfork_was_found_is_marked(quick_results):
    results = replace(quick_results, runs={**quick_results.runs, "mesh-2059": quick_results["pod"]})
    assert crosses(plotted("mesh-refinement", results).axes[0]) == {2059}


@pytest.mark.parametrize(("name", "column"), [("6", "beta"), ("9", "linear"), ("11", "tau")])
def test_a_carried_beta_is_never_plotted(name, column, quick_results):
    results = altered(quick_results, "estimates", lambda e: replace(e, beta_computed=False))
    assert any(row[column] for row in FIGURES[name].rows(quick_results) if row["iteration"])
    assert not any(row[column] for row in FIGURES[name].rows(results) if row["iteration"])


def test_the_raster_is_exact_for_a_quadratic_velocity(channel):
    x, y = channel.mesh.nodes.T
    raster = Raster(channel, rows=30)
    speed, _ = raster.sample({"velocity": ((), np.column_stack([1 + y * y, x * y]))})
    x, y = np.meshgrid(raster.x, raster.y)
    inside = (x > 10) | (abs(y - 3.75) < 1.25)
    np.testing.assert_allclose(speed, np.hypot(1 + y * y, x * y) * inside, rtol=1e-10)


def test_a_stem_cannot_leave_the_folder(tmp_path):
    path = picture_path(tmp_path / "new", "../a b/$(c).py:é", "PDF")
    assert path == tmp_path / "new" / "a-b-c-py-é.pdf"
    assert list(path.parent.iterdir()) == []


def test_a_bad_name_format_or_folder_is_refused(quick_results, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="no figure '12'"):
        draw("12", quick_results, tmp_path)
    with pytest.raises(InputError, match="Choose png, pdf, svg"):
        picture_path(tmp_path, "picture", "gif")
    with pytest.raises(InputError, match="Cannot write to"):
        picture_path(tmp_path / "file" / "folder", "picture", "png")


def test_listing_the_figures_imports_nothing_heavy():
    code = "import sys, replicate.paper.figures; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "scipy", "sqlalchemy", "skfem", "dolfin"} & set(modules)
