"""`query`, `export`, `check`, and the output that all commands share."""

import csv
import io
import json
import math

import pytest
import typer
from typer.testing import CliRunner

from replicate.cli import store_commands
from replicate.cli.output import (
    make_streams_safe,
    note,
    parse_mu,
    parse_positive,
    parse_settings,
    print_rows,
)
from replicate.errors import DamagedStoreError, InputError
from replicate.store import OrbitRecord, Store
from replicate.store.sql.queries import NAMES
from tests.store.samples import at, proof, python, replay, solve, spec

app = typer.Typer()
for command in (store_commands.query, store_commands.export, store_commands.check):
    app.command()(command)


@pytest.fixture(autouse=True)
def _shipped(shipped_store, monkeypatch):
    monkeypatch.setattr("replicate.store.reference_path", lambda: shipped_store.path)


ORBIT = OrbitRecord(
    **{"mu": 0.5, "branch": "cycle-0", "iteration": 0, "kind": "", "period": 2.0, "unstable": None},
    **{"minimum": {"x": -1.0}, "maximum": {"x": math.inf}, "mean": {"x": math.nan}},
    multipliers=[(1.0, 0.0)],
    error=1e-7,
)


def run(line, path=None, *more):
    arguments = [*line.split(), *(["--store", path] if path else []), *more]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("table", NAMES)
def test_every_table_has_the_same_rows_in_every_format(store, table):
    replay(store, spec(kind="prove"), {"a": [proof(0.5, 0.6), ORBIT]})
    rows = json.loads(run(f"query {table} --json", store.path).stdout)
    assert rows
    assert all({"run", "problem", "method"} <= row.keys() for row in rows)
    for option in ("", "--csv"):
        assert run(f"query {table} {option}", store.path).stdout.count("\n") == len(rows) + 1


@pytest.mark.parametrize("mu", ["0.7:1", "0,7..1", "1:0.7"])
def test_filters_and_ranges_pick_errors(study_store, mu):
    line = f"query errors --problem my/flows.py:coanda --branch upper --n 2 --mu {mu} --json"
    rows = json.loads(run(line, study_store.path).stdout)
    assert [row["mu"] for row in rows] == [0.75, 0.75, 1, 1]
    fixed = {"method": "deflated", "n": 2, "mu": 1, "branch": "upper", "kind": "projection"}
    assert (fixed | {"velocity": 0.25, "pressure": 0.5}).items() <= rows[-1].items()


@pytest.mark.parametrize("options", ["--mu 1:", "--mu 1:2:3", "--mu 1...2", "--json --csv"])
def test_bad_options_are_refused(study_store, options):
    with pytest.raises(InputError):
        run(f"query solves {options}", study_store.path)


def test_reading_falls_back_on_the_shipped_record_and_says_so(tmp_path):
    for path in (tmp_path / "absent", Store.create(tmp_path / "empty").path):
        result = run("query runs --json", path)
        assert len(json.loads(result.stdout)) == 4
        assert result.stderr.count("\n") == result.stderr.count("shipped record") == 1
    assert not (tmp_path / "absent").exists()
    with pytest.raises(InputError, match="not a store"):
        run("query runs", tmp_path)


def test_no_match_and_unfinished_runs_are_noted(store):
    result = run("query solves --problem other --json", store.path)
    assert (result.stdout, result.stderr.split(".")[0]) == ("[]\n", "No solves match")
    with store.open_run(spec(kind="solve"), {}):
        assert "incomplete: runs 5" in run("query solves", store.path).stderr


def test_export_names_the_run_it_took_and_those_it_did_not(study_store, tmp_path):
    result = run("export --mu 0.75", study_store.path, "--out", tmp_path / "new" / "flows.nc")
    assert "3 solutions of coanda, run 1" in result.stderr
    assert "match too: 2" in result.stderr
    with pytest.raises(InputError, match="--format"):
        run("export", study_store.path, "--out", tmp_path / "flows.txt")


def test_check_fails_until_the_damage_is_repaired(store):
    (store.path / "arrays" / "stray.nc").touch()
    with pytest.raises(DamagedStoreError, match="--repair"):
        run("check", store.path)
    assert run("check --repair", store.path).stdout == "arrays/stray.nc: orphaned; set aside\n"
    assert "is sound" in run("check", store.path).stdout


def test_check_does_not_vouch_for_a_store_that_is_not_there(tmp_path):
    with pytest.raises(InputError, match="not a store"):
        run("check", tmp_path / "typo")


@pytest.mark.parametrize(
    ("text", "mu"), [("0,7", 0.7), (" 1e-1", 0.1), ("0,125", 0.125), ("0", 0), ("-1,5", -1.5)]
)
def test_mu_is_read_as_people_write_it(text, mu):
    assert parse_mu(text) == mu


@pytest.mark.parametrize("text", ["", "0", "-1", "nan", "inf", "1e999", "one", "1_0", "1,2,3"])
def test_a_positive_quantity_must_be_a_positive_finite_number(text):
    with pytest.raises(InputError, match="peak must be a positive"):
        parse_positive(text, "peak")


@pytest.mark.parametrize("text", ["", "nan", "-inf", "1e999", "one", "1_0", "1,2,3"])
def test_mu_must_be_a_finite_number(text):
    with pytest.raises(InputError, match="finite"):
        parse_mu(text)


def test_settings_are_split_by_name():
    assert parse_settings(["a=1", " b = -2:3 "]) == {"a": "1", "b": "-2:3"}
    for texts, cause in [(["a"], "no value"), (["=1"], "no parameter"), (["a=1", "a=2"], "twice")]:
        with pytest.raises(InputError, match=cause):
            parse_settings(texts)


def test_set_picks_a_slice_and_each_parameter_has_a_column(store):
    solves = [at(solve(1.0, outputs={"w": 7}), w=w, mu=3) for w in (-1.23456789, 0, 2)]
    replay(store, spec(problem="own"), {"a": solves})
    lines = run("query solves --set w=-2:0 --set mu=3 --csv", store.path).stdout
    columns = ("mu", "load", "w", "parameters.mu", "outputs.w")
    assert [[float(row[c]) for c in columns] for row in csv.DictReader(io.StringIO(lines))] == [
        [1, 1, -1.23456789, 3, 7],
        [1, 1, 0, 3, 7],
    ]
    assert "-1.23456789" in run("query solves --problem own", store.path).stdout
    with pytest.raises(InputError, match=r"no parameter 'width'\. It has load, w, mu"):
        run("query solves --problem own --set width=1", store.path)


def test_a_comma_that_may_group_thousands_is_explained():
    with pytest.raises(InputError, match=r"1\.000 or 1000"):
        parse_mu("1,000")


def test_text_stays_text_and_late_outputs_get_columns(capsys):
    rows = [
        {"mu": 1.0, "branch": "[red]\x1b", "outputs": {}},
        {"mu": 2.0, "branch": '=1,"2"', "outputs": {"vy": -1.5, "mu": math.nan}},
    ]
    print_rows(rows)
    assert capsys.readouterr().out.split() == [
        *("mu", "branch", "vy"),
        *("1", r"[red]\x1b"),
        *("2", '=1,"2"', "-1.5"),
    ]
    print_rows(iter(rows), csv=True)
    last = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))[-1]
    assert last == {"mu": "2.0", "branch": '\'=1,"2"', "vy": "-1.5", "outputs.mu": ""}
    print_rows(rows, json=True)
    assert json.loads(capsys.readouterr().out)[1]["outputs"] == {"vy": -1.5, "mu": None}


@pytest.mark.parametrize(("encoding", "sign"), [("ascii", "+/-"), ("cp1252", "±")])
def test_a_narrow_encoding_spells_out_what_it_lacks(monkeypatch, encoding, sign):
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding, newline="\n") for _ in range(2))
    monkeypatch.setattr("sys.stdout", out)
    monkeypatch.setattr("sys.stderr", err)
    make_streams_safe()
    rows = [{"claim": "≤ 1 ± 2", "n": 1}, {"claim": "θ", "n": 2}]
    for options in ({}, {"csv": True}):
        print_rows(rows, **options)
    note("μ ≥ 0")
    lines = out.buffer.getvalue().decode(encoding).splitlines()
    assert len(set(map(len, lines[:3]))) == 1
    assert lines[3:] == ["claim,n", f"<= 1 {sign} 2,1", r"\u03b8,2"]
    assert err.buffer.getvalue() == b"mu >= 0\n"


def test_a_closed_pipe_is_no_error():
    code = """
        from replicate.cli.output import print_rows
        print_rows({"text": "x" * 1000} for _ in range(1000))
    """
    with python(code) as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)
