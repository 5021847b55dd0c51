"""The check of the built manual notices each kind of fault. CI runs it on the real one."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[1] / "scripts" / "check_manual.py"
SOUND = {
    "docs/index.md": "# Home",
    "docs/guide.md": "# A user's `guide`",
    "site/index.html": '<h1>Home</h1><a href="guide.html#use"></a><a href="https://a.invalid"></a>',
    "site/guide.html": '<h1>A user&rsquo;s <code>guide</code><a href="#">¶</a></h1><p id="use">',
}


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({}, ""),
        ({"site/guide.html": '<h1>Search</h1><p id="use">'}, "is not what guide.html shows"),
        ({"site/guide.html": "<h1>A user's guide</h1>"}, "#use, which guide.html lacks"),
        ({"site/more.html": '<a href="#top"></a>'}, "#top, which more.html lacks"),
        ({"site/more.html": '<img src="a.png">'}, "a.png, which is not in the site"),
        ({"site/more.html": '<a href="../docs/guide.md"></a>'}, "which is not in the site"),
        ({"docs/more.md": "# More"}, "has no page"),
        ({"docs/more.md": "# More", "site/more.html": "<h1>More</h1>"}, "table of contents"),
    ],
)
def test_a_fault_is_named_and_fails_the_check(tmp_path, changes, fault):
    for name, text in (SOUND | changes).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text, encoding="utf-8")
    command = [sys.executable, SCRIPT, "docs", "site"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, len(done.stderr.splitlines())) == (bool(fault), bool(fault))
    assert fault in done.stderr
