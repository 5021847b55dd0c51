"""`reduce` and `predict` on a box, from the command line and from Python."""

import json

import numpy as np
import pytest

from replicate import Study, load_problem
from replicate.cli.app import main

SOURCE = """
import numpy as np
import replicate

class Fold(replicate.Problem):
    size, degree = 1, 2
    parameters = {"load": (0.0, 0.8), "limit": (1.0, 1.5)}

    def residual(self, u, load, limit):
        return u**2 + load - limit

    def guess(self, load, limit):
        return np.ones(1)

    def lipschitz(self, u, load, limit, radius):
        return 2.0

class Forgetful(Fold):
    def residual(self, u, load):
        return u**2 + load
"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("box")
    (folder / "fold.py").write_text(SOURCE)
    study = Study(load_problem(f"{folder / 'fold.py'}:Fold"), folder / "store", effort=0.1)
    assert study.reduce(training=4).summary["stop"] == "converged"
    return study


@pytest.fixture
def command(study, capsys):
    def run(verb, options="", name="Fold"):
        problem = f"{study.path.parent / 'fold.py'}:{name}"
        code = main([verb, problem, "--store", str(study.path), *options.split()])
        return code, *capsys.readouterr()

    return run


def test_a_grid_of_pairs_has_both_branches_with_certificates(command):
    code, out, err = command("predict", "--mu 0:0.8:3 --set limit=1:1.5:2 --certify --json")
    assert (code, "Warning" in err) == (0, False)
    rows = json.loads(out)
    assert len(rows) == 12
    for row in rows:
        load, limit = row["parameters"].values()
        exact = {"branch-0": -1, "branch-1": 1}[row["branch"]] * np.sqrt(limit - load)
        assert (row["mu"], row["certified"]) == (load, True)
        assert row["outputs"]["mean"] == pytest.approx(exact, abs=1e-9)


def test_a_parameter_that_is_not_set_takes_the_middle_and_says_so(command):
    code, out, err = command("predict", "--mu 0.25 --json")
    assert (code, "limit is not set, so it is 1.25" in err) == (0, True)
    assert [row["outputs"]["mean"] for row in json.loads(out)] == pytest.approx([-1, 1])


def test_a_value_outside_the_box_gets_a_warning(study, command):
    code, _, err = command("predict", "--mu 0.5 --set limit=4.5")
    assert (code, "outside the trained box" in " ".join(err.split())) == (0, True)
    with pytest.warns(UserWarning, match="outside the trained box"):
        found = study.predict(0.5, at={"limit": 4.5}, states=True)
    assert [(p.u[0], p.extrapolated) for p in found] == [(pytest.approx(x), True) for x in (-2, 2)]


@pytest.mark.parametrize(
    ("verb", "options", "name", "complaint"),
    [
        ("predict", "--mu 1 --set width=2", "Fold", "no parameter 'width'. It has load, limit"),
        ("predict", "--mu 1 --set limit", "Fold", "NAME=X"),
        ("predict", "--mu 1 --set limit=", "Fold", "limit"),
        ("predict", "--mu 1 --set load=1", "Fold", "load is the parameter that varies"),
        ("reduce", "--method pod", "Fold", "follows one branch in one parameter"),
        ("reduce", "", "Forgetful", "`residual` must take"),
    ],
)
def test_a_slip_is_named_and_exits_with_2(command, verb, options, name, complaint):
    code, _, err = command(verb, options, name)
    assert code == 2
    assert complaint in " ".join(err.split())
