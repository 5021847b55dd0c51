import json
import runpy
import shutil
import sys
from pathlib import Path

import pytest


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Run `python -m replicate` in a scratch folder, check its exit code, and give its output."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(Path(__file__).with_name("spring.py"), tmp_path)

    def run(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["replicate", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as ending:
            runpy.run_module("replicate", run_name="__main__")
        output, notes = capsys.readouterr()
        assert ending.value.code == status, notes
        return output

    return run


@pytest.fixture
def rows(command):
    return lambda line, *more: json.loads(command(line, *more, "--json"))


@pytest.fixture
def old_store(tmp_path):
    """A copy of the store that the first release wrote."""
    return shutil.copytree(Path(__file__).with_name("store"), tmp_path / "old")


@pytest.fixture(scope="session")
def duct(tmp_path_factory):
    """A Gmsh file of (0, 2) × (0, 1), whose sides are the groups west, east, south and north."""
    number = {(i, j): 3 * i + j + 1 for i in range(5) for j in range(3)}
    sides = {
        "west": [(number[0, j], number[0, j + 1]) for j in range(2)],
        "east": [(number[4, j], number[4, j + 1]) for j in range(2)],
        "south": [(number[i, 0], number[i + 1, 0]) for i in range(4)],
        "north": [(number[i, 2], number[i + 1, 2]) for i in range(4)],
    }
    elements = [f"1 2 {t} {t} {a} {b}" for t, side in enumerate(sides.values(), 1) for a, b in side]
    for n in (number[i, j] for i in range(4) for j in range(2)):
        elements += [f"2 2 9 9 {n} {n + 3} {n + 4}", f"2 2 9 9 {n} {n + 4} {n + 1}"]
    sections = {
        "PhysicalNames": [f'1 {tag} "{name}"' for tag, name in enumerate(sides, 1)],
        "Nodes": [f"{n} {i / 2} {j / 2} 0" for (i, j), n in number.items()],
        "Elements": [f"{n} {element}" for n, element in enumerate(elements, 1)],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, entries in sections.items():
        lines += [f"${name}", str(len(entries)), *entries, f"$End{name}"]
    path = tmp_path_factory.mktemp("duct") / "duct.msh"
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    return path
