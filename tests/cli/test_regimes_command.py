"""`regimes` as a user calls it."""

import json

from replicate.cli.app import main
from tests import plane_problems


def test_regimes_lists_a_hopf_curve_and_draws_it(tmp_path, capsys):
    problem, folders = f"{plane_problems.__file__}:Brusselator", ["--out", str(tmp_path)]
    folders += ["--store", str(tmp_path / "store")]
    assert main(["regimes", problem, "--effort", "0.15", "--json", *folders]) == 0
    rows = json.loads(capsys.readouterr().out)
    assert {(*row, row["kind"], row["curve"]) for row in rows} == {
        ("kind", "curve", "parameters", "hopf", 0)
    }
    assert max(abs(row["parameters"]["b"] - 1 - row["parameters"]["a"] ** 2) for row in rows) < 1e-9
    assert (tmp_path / "regimes-Brusselator.png").stat().st_size
    assert main(["regimes", problem, "--reduced", *folders]) == 1
    assert "Build one with `reduce" in capsys.readouterr().err


def test_regimes_refuses_a_problem_of_one_parameter(tmp_path, capsys):
    assert main(["regimes", "bratu", "--store", str(tmp_path), "--out", str(tmp_path)]) == 2
    assert "needs two parameters" in capsys.readouterr().err
