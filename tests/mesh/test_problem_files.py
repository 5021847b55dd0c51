from pathlib import Path

import pytest

from replicate import load_problem

EXAMPLE = Path(__file__).parents[2] / "examples" / "carrier.py"


@pytest.mark.parametrize(
    ("name", "encoding", "line_end"),
    [("CARRIER.PY", "utf-8", "\n"), ("a.py", "utf-8-sig", "\r\n"), ("a.py", "utf-16", "\r\n")],
)
def test_a_problem_file_is_the_same_problem_however_it_is_saved(tmp_path, name, encoding, line_end):
    (tmp_path / name).write_text(EXAMPLE.read_text("utf-8"), encoding, newline=line_end)
    saved, original = (load_problem(f"{path}:Carrier") for path in (tmp_path / name, EXAMPLE))
    assert saved.definition == original.definition
