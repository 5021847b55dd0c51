"""Fresh coarse computations against reference outputs, and the paper's size against the record."""

from dataclasses import replace

import pandas as pd
import pytest

from replicate.catalogue.channels import coanda
from replicate.cli.paper_commands import reproduce
from replicate.paper.claims import claims
from replicate.paper.comparison import TOLERANCES, compare, differences, numbers
from replicate.paper.experiments import OPTIONAL, Experiments
from replicate.paper.figures.catalogue import FigureSpec
from replicate.paper.settings import QUICK
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Reporter, Runner
from replicate.store import Store

NAMES = [name for name in Experiments(QUICK) if name not in OPTIONAL]


def columns(found):
    """One row a number, in the column of its kind, so that each kind has its own tolerance."""
    return pd.DataFrame(
        [{"name": name, kind: float(found[kind, name])} for kind, name in sorted(found)]
    )


@pytest.mark.xdist_group("quick")
@pytest.mark.parametrize("name", NAMES)
def test_coarse(name, quick_results, dataframe_regression):
    tolerances = {kind: {"rtol": r, "atol": a} for kind, (r, a) in TOLERANCES.items()}
    found = numbers(quick_results.store, quick_results[name])
    dataframe_regression.check(columns(found), basename=name, tolerances=tolerances)


@pytest.mark.xdist_group("quick")
@pytest.mark.parametrize("name", ["survey", "mesh-2059"])
def test_a_tenth_of_a_percent_more_convection_is_a_mismatch(
    name, quick_results, tmp_path, monkeypatch
):
    problem, plan = quick_results.experiments[name]
    changed = coanda(problem.mesh)
    for method in ("convection", "convection_jacobian"):
        original = getattr(changed.forms, method)
        monkeypatch.setattr(changed.forms, method, lambda v, f=original: 1.001 * f(v))
    store = Store.create(tmp_path)
    new = numbers(store, Runner(store, Cluster(), Reporter()).ensure(changed, plan))
    old = numbers(quick_results.store, quick_results[name])
    assert new.keys() == old.keys()
    assert len(list(differences(new, old))) >= len(old) / 2


@pytest.mark.xdist_group("quick")
def test_coarse_results_give_no_verdict_and_do_not_pass_for_the_papers(quick_results):
    assert {claim.verdict for claim in claims(quick_results)} == {"coarse"}
    assert Experiments().stored(quick_results.store).runs == {}
    assert compare(quick_results, quick_results).mismatches == []


@pytest.mark.rbnics
def test_rbnics_agrees_with_our_pod_model(tmp_path):
    runner = Runner(Store.create(tmp_path), Cluster(), Reporter())
    summary = Experiments(QUICK).compute(runner, ["crosscheck"])["crosscheck"].summary
    assert summary["agree"]
    assert summary["differences"]["velocity"] < 1e-10
    assert min(point["ours"]["velocity"] for point in summary["points"]) > 1e-5


@pytest.mark.xdist_group("quick")
def test_the_papers_figures_and_verdicts_are_out_before_our_experiments_begin(
    quick_results, tmp_path, monkeypatch, capsys
):
    def compute(experiments, runner, names):
        wanted = experiments.expand(names)
        if any(name.startswith(("certi", "proof", "mesh", "pod-all")) for name in wanted):
            raise KeyboardInterrupt
        return replace(quick_results, runs={name: quick_results[name] for name in wanted})

    monkeypatch.setattr(Experiments, "compute", compute)
    monkeypatch.setattr(FigureSpec, "picture", lambda *arguments: b"a picture")
    with pytest.raises(KeyboardInterrupt):
        reproduce(quick=True, out=tmp_path, workers=1)
    assert len(list(tmp_path.glob("figure-[01]?.png"))) == 11
    verdicts = pd.read_csv(tmp_path / "claims.csv")
    assert list(verdicts.claim) == [claim.claim for claim in claims(quick_results)]
    assert verdicts.claim[0] in capsys.readouterr().out


def test_the_steps_that_locate_mu_star_do_not_shrink_with_its_interval(tmp_path):
    problem, plan = Experiments(QUICK)["mesh-2059"]
    runner = Runner(Store.create(tmp_path), Cluster(), Reporter())
    (point,) = runner.store.bifurcations(run=runner.ensure(problem, plan))
    narrow = runner.ensure(problem, replace(plan, interval=(point.mu - 0.01, point.mu + 0.02)))
    assert [p.mu for p in runner.store.bifurcations(run=narrow)] == pytest.approx([point.mu])
    assert narrow.factorisations <= 22
