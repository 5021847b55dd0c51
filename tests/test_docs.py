import re
import sys
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ellipk

import replicate
from replicate.cli.app import main
from replicate.paper.readings.table import READINGS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run_page(name, monkeypatch):
    module = ModuleType("tutorial")
    monkeypatch.setitem(sys.modules, "tutorial", module)
    for block in re.findall(
        r"```python\n(.*?)```", (ROOT / "docs" / name).read_text("utf-8"), re.S
    ):
        exec(block, vars(module))
    return module


def test_the_tutorial_finds_bratus_fold_and_the_elastica(monkeypatch):
    module = run_page("own-problems.md", monkeypatch)
    assert module.fold.mu == pytest.approx(6.808124, rel=3e-4)
    solved = replicate.Study(module.ignition).solve(5.0)
    assert len(module.peaks) == 2
    assert module.peaks == pytest.approx(sorted(s.outputs["peak"] for s in solved), rel=1e-3)
    angle = brentq(lambda a: 2 * ellipk(np.sin(a / 2) ** 2) - np.pi * np.sqrt(2.0), 0.1, 3.0)
    assert module.pitchfork.mu == pytest.approx(1, abs=1e-4)
    assert module.angles == pytest.approx([-angle, 0, angle], abs=1e-3)


def test_the_problem_on_arrays_buckles_where_its_first_mode_does(monkeypatch):
    problem = run_page("arrays.md", monkeypatch).AllenCahn()
    (pitchfork,) = replicate.Study(problem, effort=0).diagram()
    assert pitchfork.mu == pytest.approx(1, abs=1e-4)


def test_the_page_on_orbits_finds_bautins_fold(monkeypatch):
    module = run_page("orbits.md", monkeypatch)
    assert (module.fold.mu, module.hopf.criticality) == (pytest.approx(-0.25), "subcritical")
    assert module.large.maximum["x"] == pytest.approx(0.8**0.5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_paths_in_the_tables_of_the_algorithms_exist():
    text = (ROOT / "docs/algorithms.md").read_text(encoding="utf-8")
    tables = re.findall(r"In `(replicate/.*?)` \|\n((?:\|.*\n)+)", text)
    paths = [folder + name for folder, rows in tables for name in re.findall(r"`(\S+\.py)`", rows)]
    assert len(paths) > 10
    assert [path for path in paths if not (ROOT / path).is_file()] == []


def test_the_table_of_algorithms_names_real_functions():
    text = (ROOT / "docs/methods.md").read_text()
    rows = re.findall(r"^\| [^|]+ \| (`[^|]+) \| (`[^|]+\.py`) \|$", text, re.M)
    assert len(rows) >= 8
    for names, files in rows:
        source = "".join((ROOT / "replicate" / f).read_text() for f in re.findall("`(.*?)`", files))
        assert [name for name in re.findall("`(.*?)`", names) if name not in source] == []


def test_the_table_of_readings_is_that_of_the_record(capsys):
    assert main(["readings"]) == 0
    printed = [re.split(" {2,}", line) for line in capsys.readouterr().out.splitlines()]
    text = (ROOT / "docs/differences.md").read_text(encoding="utf-8")
    assert len(printed) == 2 + len(READINGS)
    assert [row for row in printed if f"| {' | '.join(row)} |" not in text] == []
