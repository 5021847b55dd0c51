"""`prove` and `predict --certify`, as a user meets them."""

import json
from pathlib import Path

import numpy as np
import pytest

import replicate
from replicate.cli.app import main

PARABOLA = """
import numpy as np
import replicate

class Parabola(replicate.Problem):
    size, degree = 1, 2
    parameters = {"load": (-1.0, 1.0), "shift": (2.0, 4.0)}

    def residual(self, u, load, shift):
        return u**2 - load - shift

    def jacobian(self, u, load, shift):
        return np.diag(2 * u)

    def guess(self, load, shift):
        return np.ones(1)

    def lipschitz(self, u, load, shift, radius):
        return 2.0

problem = Parabola()
"""


class Root(replicate.Problem):
    """u² = mu, counting its evaluations."""

    size, degree, parameter_range, calls = 1, 2, (1.0, 2.0), 0
    definition = "root"

    def residual(self, u, mu):
        Root.calls += 1
        return u**2 - mu

    def jacobian(self, u, mu):
        Root.calls += 1
        return np.diag(2 * u)

    def guess(self, mu):
        return np.ones(1)

    def lipschitz(self, u, mu, radius):
        return 2.0


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: (main(line.split()), *capsys.readouterr())


@pytest.mark.filterwarnings("ignore:.*outside the trained")
def test_a_certified_prediction_evaluates_neither_residual_nor_jacobian(tmp_path):
    study = replicate.Study(Root(), tmp_path)
    study.reduce()
    study.predict(1.5, certify=True)
    assert [(c.low, c.high) for c in study.prove()] == [(1, 2)] * 2
    for asked in (study, replicate.Study(Root(), tmp_path)):
        before = Root.calls
        found = asked.predict(np.linspace(1, 2, 7), certify=True, states=True)
        assert Root.calls == before
    assert len(found) == 14
    assert all(abs(abs(p.u[0]) - np.sqrt(p.mu)) <= p.bound < 1e-9 for p in found)
    for options in ({"mu": 1.5, "sharp": True}, {"mu": 2.1}):
        before = Root.calls
        assert [p.certified for p in study.predict(certify=True, **options)] == [True, True]
        assert Root.calls > before


def test_a_proof_runs_along_the_first_parameter_and_holds_for_its_own_setting(command):
    Path("parabola.py").write_text(PARABOLA)
    assert command("reduce parabola.py:problem --effort 0.2")[0] == 0
    for shift in (2, 3):
        code, out, err = command(f"prove parabola.py:problem --set shift={shift} --json")
        assert code == 0, err
        rows = json.loads(out)
        assert [list(row) for row in rows] == [["branch", "low", "high", "radius"]] * 2
        assert [(row["low"], row["high"]) for row in rows] == [(-1, 1)] * 2
    pieces = json.loads(command("query proofs --set shift=2 --json")[1])
    assert {piece["parameters"]["shift"] for piece in pieces} == {2}


def test_a_problem_that_cannot_be_proved_is_told_why(command):
    Path("bare.py").write_text(PARABOLA.replace("def lipschitz", "def unused"))
    for problem, lack in (("bratu", "`degree`"), ("bare.py:problem", "`lipschitz`")):
        code, out, err = command(f"prove {problem}")
        assert (code, out) == (2, "")
        assert lack in err


def test_a_certified_row_has_a_bound_on_each_output(command):
    outputs = "    def outputs(self, u, *_):\n        return {'u': u[0], 'size': abs(u[0])}\n"
    Path("sized.py").write_text(PARABOLA.replace("    def guess", outputs + "\n    def guess"))
    assert command("reduce sized.py:problem --effort 0 --set shift=3")[0] == 0
    predict = "predict sized.py:problem --set shift=3 --mu 0.3 --certify"
    (row,) = json.loads(command(f"{predict} --sharp --json")[1])
    assert row["output_bounds"]["size"] is None
    assert abs(row["outputs"]["u"] - np.sqrt(3.3)) <= row["output_bounds"]["u"] < 1e-8
    assert ",bound.u,bound.size," in command(f"{predict} --csv")[1].splitlines()[0]
