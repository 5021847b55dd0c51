"""An infinite output is a value like any other, and no NaN."""

import json
from math import inf, isnan, nan

import pytest

from replicate import Problem, Study
from replicate.cli.app import main
from tests.store.samples import sql


class Lifetime(Problem):
    size, parameter_range = 1, (-1.0, 1.0)

    def residual(self, u, mu):
        return u**3 - mu * u

    def outputs(self, u, mu):
        return {"partly": inf if mu > 0.5 else u[0], "u": u[0], "low": -inf, "none": nan}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Study(f"{__file__}:Lifetime", tmp_path_factory.mktemp("infinite"), effort=0)


def test_it_comes_back_from_every_reading(study, tmp_path):
    solution, *_ = study.solve(0.75)
    assert (solution.outputs["partly"], solution.outputs["low"]) == (inf, -inf)
    assert isnan(solution.outputs["none"])
    (pitchfork,) = study.diagram(tmp_path / "diagram.png")
    assert pitchfork.outputs["low"] == -inf
    assert study.store.solution("Lifetime", 0.75, solution.branch)["partly"] == inf
    study.reduce(training=3)
    assert {root.outputs["partly"] for root in study.predict(0.75)} == {inf}
    select = "SELECT DISTINCT json_valid(outputs), json_extract(outputs, '$.low') FROM solves"
    assert sql(study.store, f"{select} WHERE branch != ''") == [(1, -inf)]


def test_tables_and_csv_print_it_and_json_stays_valid(study, capsys):
    study.solve(0.75)

    def printed(*options):
        line = ["query", "solves", "--mu", "0.75", "--columns", "partly,low,none", *options]
        assert main([*line, "--store", str(study.path)]) == 0
        return capsys.readouterr().out

    assert printed("--csv").splitlines()[1] == "inf,-inf,"
    assert printed().splitlines()[1].split()[:2] == ["inf", "-inf"]
    assert json.loads(printed("--json"))[0] == {"partly": None, "low": None, "none": None}
    json.dumps(list(study.store.query("solves")), allow_nan=False)
