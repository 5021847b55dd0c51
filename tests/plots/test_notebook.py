"""What a notebook shows, and the notebook in examples/, through IPython's own shell."""

import builtins
import json
import os
import pickle
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from IPython.core.displaypub import CapturingDisplayPublisher
from IPython.core.interactiveshell import InteractiveShell
from scipy.optimize import brentq
from scipy.special import ellipk
from traitlets.config import Config

from replicate import NotStoredError, Problem, Study
from replicate.plots.notebook import ResultList, default_reporter, show
from replicate.results import Prediction, Solution

ROOT = Path(__file__).parents[2]


class Roots(Problem):
    size, parameter_range = 1, (1.0, 4.0)

    def residual(self, u, mu):
        return u * u - mu

    def guess(self, mu):
        return np.ones(1)


@pytest.fixture
def shell(tmp_path, monkeypatch):
    """`shell.display_pub.outputs` is what it has shown."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setitem(sys.modules, "__main__", sys.modules["__main__"])
    before = set(vars(builtins))
    shell = InteractiveShell.instance(config=Config({"HistoryManager": {"enabled": False}}))
    shell.display_pub = CapturingDisplayPublisher()
    yield shell
    InteractiveShell.clear_instance()
    for name in set(vars(builtins)) - before:
        delattr(builtins, name)


def shown(shell, kind):
    return [output["data"][kind] for output in shell.display_pub.outputs if kind in output["data"]]


def cells(html):
    return [[cell.text or "" for cell in row] for row in ElementTree.fromstring(html).iter("tr")]


def test_the_tour_goes_from_figure_8_to_the_elastica(shell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    notebook, results = json.loads((ROOT / "examples/tour.ipynb").read_text("utf-8")), []
    for cell in (cell for cell in notebook["cells"] if cell["cell_type"] == "code"):
        assert cell["outputs"] == []
        (outcome := shell.run_cell("".join(cell["source"]))).raise_error()
        results.append(shell.display_formatter.format(outcome.result)[0])
    figure, _, flows, special, _, run, _ = results
    assert "image/png" in figure
    assert len(shown(shell, "image/png")) == 3
    assert sorted(row[1] for row in cells(flows["text/html"])[1:]) == [
        "lower",
        "symmetric",
        "upper",
    ]
    assert "pitchfork" in cells(special["text/html"])[1]
    assert ["stop", "converged"] in cells(run["text/html"])
    assert any("<progress" in html for html in shown(shell, "text/html"))

    values = shell.user_ns
    assert values["mu_star"] == pytest.approx(0.9613, abs=2e-4)
    assert sorted(flow.outputs["vy"] for flow in values["flows"]) == pytest.approx(
        [-3.318, 0, 3.318], abs=0.01
    )
    assert [point.mu for point in values["special"]] == pytest.approx([0.25], abs=1e-6)
    tip = brentq(lambda a: ellipk(np.sin(a / 2) ** 2) - np.pi * np.sqrt(0.5), 0.1, 3.0)
    for name, error in (("solutions", 1e-5), ("predictions", 2e-3)):
        angles = sorted(one.outputs["tip angle"] for one in values[name])
        assert angles == pytest.approx([-tip, 0, tip], abs=error)


def test_a_script_gets_real_lists_and_no_output(tmp_path, capsys):
    study = Study(Roots(), effort=0.2)
    found = study.plot(4.0, tmp_path / "roots.pdf")
    assert (tmp_path / "roots.pdf").read_bytes().startswith(b"%PDF")
    assert sorted(solution.u[0] for solution in found) == pytest.approx([-2, 2])
    assert isinstance(found, list)
    assert (found, repr(found)) == ([*found], repr([*found]))
    assert len(pickle.loads(pickle.dumps(found))) == 2
    assert study.diagram() == []
    with pytest.raises(NotStoredError, match="no solution to draw"):
        study.plot(-1.0)
    assert capsys.readouterr() == ("", "")


def test_a_table_keeps_a_users_text_and_an_output_called_like_a_column():
    name = "<script>&"
    html = ResultList(
        [Solution(0.123456789, name, 0.0, {name: 1 / 3, "mu": 2.0}, None)]
    )._repr_html_()
    assert cells(html) == [
        ["mu", "branch", "residual", name, "outputs.mu"],
        ["0.123456789", name, "0", "0.333333", "2"],
    ]


def test_a_long_table_shows_its_ends_and_every_parameter():
    rows = [Prediction(k, "only", {}, False, parameters={"load": k, "b": 2}) for k in range(1000)]
    header, *lines = cells(ResultList(rows)._repr_html_())
    assert header == ["load", "b", "branch", "extrapolated"]
    assert [line[0] for line in lines[19:22]] == ["19", "… 960 more rows", "980"]


def test_a_bar_is_cleared_even_if_its_task_fails(shell):
    def work():
        with default_reporter().task("<b>") as report:
            report(0.5, "half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        work()
    assert shown(shell, "text/html") == [
        "<progress></progress> &lt;b&gt;",
        '<progress value="0.50"></progress> &lt;b&gt;: half',
        "",
    ]


def test_a_warning_in_a_notebook_is_pythons_and_blames_the_caller(shell):
    with pytest.warns(UserWarning, match="missing") as caught:
        default_reporter().warn("A branch is missing.")
    assert caught[0].filename == __file__


def test_ipython_in_a_terminal_is_shown_nothing(shell):
    shell.display_formatter.active_types = ["text/plain"]
    show(lambda: pytest.fail("A picture was drawn for nobody."))
    with default_reporter().task("search") as report:
        report(0.5, "")
    assert shell.display_pub.outputs == []
