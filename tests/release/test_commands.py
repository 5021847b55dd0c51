"""Every command and flag of the first release, and the keys of its rows."""

import csv
from pathlib import Path

import pytest

import replicate

RECORD = "run problem method"
TABLES = {
    "runs": f"{RECORD} kind engine finished factorisations seconds definition settings key summary "
    "provenance started",
    "branches": f"{RECORD} branch count mu_min mu_max",
    "solves": f"{RECORD} mu branch iteration status reason iterations residual deflated seconds "
    "outputs beta unstable growth_rate frequency reach",
    "roots": f"{RECORD} mu branch iteration n iterations residual outputs",
    "bases": f"{RECORD} iteration n dimension mu details",
    "estimates": f"{RECORD} mu branch iteration n residual_norm solution_norm beta beta_computed "
    "linear relative tau nonlinear correction h bound certified reason",
    "errors": f"{RECORD} mu branch n kind status total absolute velocity pressure",
    "bifurcations": f"{RECORD} mu branch kind frequency outputs",
}
COMPUTING = "--store s --engine skfem --workers 1"
SPRING = f"spring.py:Spring --range 0.6 1.9 {COMPUTING}"
FLOW = "--peak 2 --inlet west --outlet east --wall south --wall north --force south --probe a=1,0.5"


def have(rows, keys):
    """Whether there are rows, and each has these keys."""
    return bool(rows) and all(set(row) >= set(keys.split()) for row in rows)


def csv_rows(text):
    return list(csv.DictReader(text.splitlines()))


def test_version_and_help(command):
    assert command("--version").strip() == replicate.__version__
    assert "predict" in command("--help")


def test_solve(command, rows):
    found = rows(f"solve {SPRING} --mu 1,25 --mu 0.7")
    assert have(found, "mu branch residual outputs")
    assert [row["mu"] for row in found] == [0.7, 1.25, 1.25, 1.25]
    assert have(csv_rows(command(f"solve {SPRING} --mu 1.25 --csv")), "mu branch residual first")


def test_diagram(command, rows):
    (point,) = rows(f"diagram {SPRING}")
    assert have([point], "mu kind branch frequency outputs")
    assert (point["kind"], point["mu"]) == ("pitchfork", pytest.approx(1))
    assert have(csv_rows(command(f"diagram {SPRING} --out d --format svg --csv")), "mu kind branch")
    assert Path("output/diagram-Spring.png").is_file()
    assert Path("d/diagram-Spring.svg").is_file()


def test_reduce_and_predict(command, rows):
    built = rows(f"reduce {SPRING} --method deflated --size 3 --tolerance 1e-6 --training 3")
    assert have(built, "run method factorisations n snapshots stop bifurcations")
    found = rows(f"predict {SPRING} --mu 1.25:1.75:3 --mu 0.7 --method deflated")
    assert have(found, "mu branch outputs")
    assert {row["mu"] for row in found} == {0.7, 1.25, 1.5, 1.75}
    keys = "mu branch certified bound reason"
    assert have(rows(f"predict {SPRING} --mu 1.25 --certify"), f"{keys} outputs")
    assert have(csv_rows(command(f"predict {SPRING} --mu 1.25 --csv")), "mu branch first")


def test_a_flow_on_the_users_mesh_is_poiseuilles(rows, duct):
    (row,) = rows(f"solve flow --mu 1 --range 1 2 {COMPUTING} {FLOW} --mesh", duct)
    assert have([row["outputs"]], "a_vx a_vy a_p south_fx south_fy")
    assert (row["outputs"]["a_vx"], row["outputs"]["a_p"]) == pytest.approx((2, 16))


@pytest.mark.parametrize("table", TABLES)
def test_query_keeps_the_keys_of_each_table(rows, table):
    only = {"solves": "--mu 0.5", "roots": "--mu 0.5", "estimates": "--mu 0.5", "errors": "--n 3"}
    assert have(rows(f"query {table} --problem coanda {only.get(table, '')}"), TABLES[table])


@pytest.mark.parametrize("mu", ["1.25", "1.2:1.3", "1.2..1.3"])
def test_query_takes_every_filter(command, rows, old_store, mu):
    last = rows("query roots --run 2 --mu 1.25 --store", old_store)[-1]
    names = ("problem", "method", "branch", "iteration", "run", "n")
    line = f"query roots --mu {mu} " + " ".join(f"--{name} {last[name]}" for name in names)
    assert rows(line, "--store", old_store) == [last]
    assert have(csv_rows(command(line, "--csv", "--store", old_store)), "run mu branch first")


@pytest.mark.parametrize(
    ("target", "start"),
    [
        ("a.nc", b"CDF"),
        ("a.vtu", b"<?xml"),
        ("a.nc --format netcdf", b"CDF"),
        ("a.vtu --format vtu", b"<?xml"),
    ],
)
def test_export_takes_every_filter(command, rows, old_store, target, start):
    solves = rows("query solves --run 1 --store", old_store)
    solve = next(row for row in solves if row["branch"])
    names = ("problem", "method", "branch", "mu", "iteration", "run")
    filters = " ".join(f"--{name} {solve[name]}" for name in names)
    command(f"export {filters} --out {target} --store", old_store)
    assert Path(target.split()[0]).read_bytes().startswith(start)


def test_check_and_repair(command, old_store, monkeypatch):
    monkeypatch.setenv("REPLICATE_STORE", str(old_store))
    min(old_store.glob("arrays/*.nc")).write_bytes(b"")
    command("check", status=1)
    command("check --repair --store", old_store)
    command("check")


def test_figure_and_claims(command, rows):
    command("figure 8 --data --out f --format pdf --store s")
    assert {path.name for path in Path("f").iterdir()} >= {"figure-08.pdf", "figure-08.csv"}
    keys = "claim paper ours verdict band"
    assert have(rows("claims --store s"), keys)
    assert have(csv_rows(command("claims --csv")), keys)


def test_exit_codes_and_the_traceback(command, monkeypatch):
    command("predict bratu --mu 1", status=1)
    command("solve nothing --mu 1", status=2)
    monkeypatch.setenv("REPLICATE_DEBUG", "1")
    with pytest.raises(replicate.InputError):
        command("solve nothing --mu 1")


ANY_PROBLEM = f"flow --range 1 2 --mesh m {FLOW} {COMPUTING} --scheduler a"


@pytest.mark.parametrize(
    "line",
    [
        f"figure all --recompute --quick {COMPUTING} --scheduler a",
        f"reproduce --quick --out d {COMPUTING} --scheduler a",
        f"crosscheck --quick --json {COMPUTING} --scheduler a",
        "ship --out d --store s",
        f"solve {ANY_PROBLEM}",
        f"diagram {ANY_PROBLEM}",
        f"reduce {ANY_PROBLEM} --errors",
        f"predict {ANY_PROBLEM}",
    ],
)
def test_what_is_too_slow_to_run_here_is_still_understood(command, line):
    """A line is parsed before `--help` is obeyed."""
    command(line, "--help")
    command(line, "--unheard-of", "--help", status=2)
