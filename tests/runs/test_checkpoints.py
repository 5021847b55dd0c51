"""A search and a diagram go on from within, and end as if they had never stopped."""

from contextlib import suppress
from dataclasses import replace
from itertools import count

import pytest

from replicate import Study, load_problem
from replicate.branches.search import branch_search
from replicate.branches.search.branch_search import BranchSearch
from replicate.runs.engine.runner import Run
from replicate.runs.plans import diagrams, search
from tests.cases.cstr import Tank


def contents(study):
    store = study.store
    solves = [
        (
            replace(s, seconds=0.0, fields=None, tangent=None),
            s.fields and s.fields["u"][1].tobytes(),
        )
        for s in store.solves(arrays=True)
    ]
    return solves, store.bifurcations(), [(r.summary, r.factorisations) for r in store.runs()]


def counted(monkeypatch, owner, name, failing=lambda k: False):
    """Count the calls of a function, and interrupt before some of them."""
    calls, original = count(), getattr(owner, name)

    def call(*arguments):
        if failing(next(calls)):
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, call)
    return calls


def persevere(study):
    """Repeat the command until it ends, and return how often it was interrupted."""
    interruptions = 0
    while True:
        with suppress(KeyboardInterrupt):
            study.diagram()
            return interruptions
        interruptions += 1


@pytest.mark.filterwarnings("ignore:The search stopped at its limit")
@pytest.mark.parametrize(
    "make",
    [lambda: Tank(14.0, 0.0, (0.001, 0.1)), lambda: load_problem("chafee-infante")],
    ids=["folds", "pitchforks"],
)
def test_an_interrupted_search_repeats_no_job_and_finds_the_same(make, tmp_path, monkeypatch):
    monkeypatch.setattr(branch_search, "MOST_POINTS", 60)
    unbroken, broken = (Study(make(), tmp_path / name, effort=0.05) for name in "ab")
    with monkeypatch.context() as patch:
        jobs = counted(patch, BranchSearch, "advance")
        unbroken.diagram()
    monkeypatch.setattr(search, "CHECKPOINT_SECONDS", 0.0)
    monkeypatch.setattr(search, "OVERHEAD", float("inf"))
    again = counted(monkeypatch, BranchSearch, "advance", lambda k: k % 4 == 3)
    interruptions = persevere(broken)
    assert interruptions > 10
    assert next(again) - interruptions == next(jobs)
    assert contents(broken) == contents(unbroken)
    assert not list(tmp_path.rglob("*.npz"))


def test_a_diagram_of_one_branch_is_the_same_in_any_stretches(tmp_path, monkeypatch):
    whole, cut = (Study(Tank(14.0, 2.0, (0.1, 0.3)), tmp_path / name, effort=0.05) for name in "ab")
    monkeypatch.setattr(diagrams, "ARCS", 1000)
    assert "hopf" in {point.kind for point in whole.diagram()}
    monkeypatch.setattr(diagrams, "ARCS", 3)
    counted(monkeypatch, Run, "commit", lambda k: k % 3 == 2)
    assert persevere(cut) > 3
    for table in ("solves", "bifurcations"):
        expected, found = (
            [row | {"seconds": 0} for row in study.store.query(table) if row["branch"]]
            for study in (whole, cut)
        )
        assert found == expected
