"""The other readings of the paper: each does what it says, and the table comes from the store."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from replicate import NotStoredError, Study
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.tasks import Executor
from replicate.catalogue.domains import CHANNEL, STEP
from replicate.cli.app import main
from replicate.linalg.lu.factorisation import counting
from replicate.paper.experiments import Experiments
from replicate.paper.readings import table
from replicate.paper.readings.flows import unstructured_mesh, varied
from replicate.paper.readings.greedy import printed_estimator
from replicate.paper.readings.table import READINGS, Reading, cells
from replicate.paper.settings import QUICK
from replicate.rom.greedy.printed.growing_model import GrowingModel, deflated_estimator
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Reporter, Runner
from replicate.runs.records.stored_model import StoredModel
from replicate.store import Store

EXPERIMENTS = Experiments(QUICK)


def greedy(path, reading, **changes):
    """The deflated greedy under a reading: its model, and its last estimates."""
    flow, cell = cells(EXPERIMENTS, reading)["size"]
    store = Store.create(path)
    run = Runner(store, Cluster(), Reporter()).ensure(flow, replace(cell.source, **changes))
    return StoredModel(store, run, flow), store.estimates(
        run=run, iteration=run.summary["iterations"]
    )


@pytest.mark.parametrize(("domain", "area"), [(CHANNEL, 325.0), (STEP, 337.5)])
def test_an_unstructured_mesh_fills_its_domain_with_fair_triangles(domain, area):
    mesh = unstructured_mesh(domain, 24301)
    corners = mesh.points[mesh.triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    assert mesh.areas.sum() == pytest.approx(area)
    assert mesh.unknowns == pytest.approx(24301, rel=0.01)
    assert (mesh.areas / longest**2).min() > 0.1


def test_the_seminorm_sees_only_gradients(channel):
    flow = varied(channel, CHANNEL, True, False)
    x, y = flow.mesh.nodes.T
    v = np.column_stack([7 + 2 * x, 3 * y]).ravel()
    assert v @ flow.velocity_product @ v == pytest.approx(13 * 325.0)
    assert flow.rho_squared > channel.rho_squared
    assert flow.definition != channel.definition


@pytest.mark.parametrize("norm", ["dual", "euclidean", "primal"])
def test_the_residual_has_the_norm_that_is_named(norm, tmp_path):
    model, estimates = greedy(tmp_path, Reading("", norm), size=1, points=3)
    (root,) = model.store.roots(mu=estimates[0].mu, arrays=True)
    g = model.problem.residual(model.basis.state(root.coefficients), root.mu)
    product = model.problem.product.tocsc()
    weighted = {"dual": spsolve(product, g), "euclidean": g, "primal": product @ g}[norm]
    assert estimates[0].residual_norm == pytest.approx(np.sqrt(g @ weighted))


def test_an_absolute_stop_bounds_the_estimator_itself_and_predict_ignores_that_model(tmp_path):
    settings = {"interval": (1.5, 2.0), "points": 9, "tolerance": 0.01}
    _, absolute = greedy(tmp_path, Reading("", absolute=True), **settings)
    with pytest.raises(NotStoredError):
        Study(EXPERIMENTS.coanda, tmp_path).predict(1.6)
    _, relative = greedy(tmp_path, Reading(""), **settings)
    assert max(e.linear for e in absolute) <= 0.01 < max(e.linear for e in relative)


def test_one_sweep_never_sees_the_roots_that_are_born_behind_it(branches, channel):
    model = GrowingModel(Executor(channel), NewtonSettings())
    model.extend([root for mu in (0.6, 0.9, 1.0, 1.5) for root in branches[mu].values()], 35)
    values = [1.5, 1.4, 1.3, 1.2, 1.1, 1.0, 0.9]
    both, printed = (
        deflated_estimator(model, values[::-1], ()),
        printed_estimator(model, values, ()),
    )
    assert [e.root.mu for e in printed] == values
    assert sum(e.root.mu == 0.9 and e.residual_norm < 1e-6 for e in both) == 3


def test_the_command_computes_the_table_once_and_then_reads_it(tmp_path, monkeypatch, capsys):
    small = replace(QUICK, channel_cells=(6, 3, 16), step_cells=(4, 3, 12), max_size=3, training=4)
    small = replace(small, test=4, survey=4, pod_size=3)
    monkeypatch.setattr("replicate.paper.settings.QUICK", small)
    monkeypatch.setattr(table, "READINGS", READINGS[-1:])
    command = ["readings", "--quick", "--store", str(tmp_path), "--workers", "1"]
    assert main(command) == 1
    assert "readings --recompute" in capsys.readouterr().err
    assert main([*command, "--recompute", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    (model,) = Store(tmp_path).runs(method="deflated-reread", kind="reduce")
    assert (row["reading"], row["n"], row["stop"]) == (
        "all at once",
        model.summary["n"],
        "size limit",
    )
    with counting() as tally:
        assert main(command) == 0
    lines = capsys.readouterr().out.splitlines()
    assert (tally.count, [line[:9] for line in lines[1:]]) == (0, ["the paper", "all at on"])
