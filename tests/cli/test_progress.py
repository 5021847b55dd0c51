"""Progress goes to standard error, and keeps standard output for a command's rows."""

import pytest

from replicate.cli.progress import reporting


@pytest.mark.parametrize("is_terminal", [False, True])
def test_rows_reach_standard_output_while_a_task_is_shown(is_terminal, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
    with reporting() as reporter, reporter.task("a long run"):
        print("before")
        with reporter.printing():
            print("a row")
        print("after")
    printed = capsys.readouterr()
    assert printed.out == "a row\n"
    assert all(text in printed.err for text in ("before", "after", "a long run: done"))
