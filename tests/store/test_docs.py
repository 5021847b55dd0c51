"""The examples of docs/store.md, on the synthetic record and on the real one."""

import re

import pytest

from replicate.store import Store
from tests.store.samples import ROOT, sql


def examples(language):
    page = (ROOT / "docs" / "store.md").read_text(encoding="utf-8")
    blocks = re.findall(f"```{language}\n(.*?)```", page, re.DOTALL)
    assert blocks
    return blocks


@pytest.fixture(params=["synthetic", "real"])
def record(request, shipped_store, monkeypatch):
    checkout = ROOT if request.param == "real" else shipped_store.path.parents[1]
    monkeypatch.chdir(checkout)
    if not Store.exists("database/reference"):
        pytest.skip("this checkout has no shipped record")
    return Store("database/reference")


def test_the_sql_examples_return_rows(record):
    for statement in examples("sql"):
        assert sql(record, statement)


def test_the_python_examples_read_the_same_flow_with_and_without_the_package(record):
    names = {}
    for code in examples("python"):
        exec(code, names)
    assert names["plain"].velocity.values.tolist() == names["flow"].velocity.values.tolist()
    assert names["upper"].vy.sel(mu=0.5) == pytest.approx(names["flow"].vy.item(), rel=1e-6)
    assert names["speed"].sizes == names["plain"].x.sizes
