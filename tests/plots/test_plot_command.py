"""The command `plot`."""

import json

from replicate.cli.app import main

PROBLEM = """
import numpy as np, replicate

class Roots(replicate.Problem):
    size, parameters = 1, {"load": (1.0, 4.0), "shift": (0.0, 1.0)}

    def residual(self, u, load, shift):
        return u * u - load - shift

    def guess(self, load, shift):
        return np.ones(1)
"""


def test_each_value_gets_its_picture_and_one_without_a_solution_is_named(tmp_path, capsys):
    (file := tmp_path / "roots.py").write_text(PROBLEM)
    line = ["plot", f"{file}:Roots", "--workers", "1", "--out", str(out := tmp_path / "out")]
    line += ["--set", "shift=0.5", "--format", "svg", "--json", "--mu", "3.5", "--effort", "0.2"]
    assert main([*line, "--mu", "-2"]) == 1
    printed, said = capsys.readouterr()
    assert sorted(round(row["outputs"]["mean"], 9) for row in json.loads(printed)) == [-2, 2]
    assert "no solution of Roots at mu = -2" in said
    (picture,) = out.iterdir()
    assert picture.name == "plot-Roots-load3.5-shift0.5.svg"
    assert "Roots, load = 3.5, shift = 0.5" in picture.read_text("utf-8")

    assert main([*line, "--reduced"]) != 0
    assert "reduce" in capsys.readouterr().err
    assert main([*line, "--format", "gif"]) == 2


def test_a_diagram_draws_the_output_that_is_asked_for(tmp_path, capsys):
    file = tmp_path / "roots.py"
    outputs = "    def outputs(self, u, *_):\n        return {'root': u[0], 'far': 70 + u[0]}\n"
    file.write_text(f"{PROBLEM}\n{outputs}")
    line = ["diagram", f"{file}:Roots", "--workers", "1", "--out", str(tmp_path), "--effort", "0"]
    line += ["--set", "shift=0", "--format", "svg", "--output"]
    assert main([*line, "far"]) == 0
    text = (tmp_path / "diagram-Roots-far.svg").read_text("utf-8")
    assert "<!-- far -->" in text
    assert "<!-- 71.4 -->" in text
    assert main([*line, "near"]) == 2
    assert "no output 'near'. It has root, far." in capsys.readouterr().err
