"""Small problems and results that many tests share."""

import os

import numpy as np
import pytest
from filelock import FileLock

from replicate.branches.continuation.deflated import deflated_continuation
from replicate.branches.newton.method import NewtonSettings
from replicate.branches.units import full_system
from replicate.catalogue.channels import coanda
from replicate.catalogue.domains import CHANNEL
from replicate.paper.experiments import OPTIONAL, Experiments
from replicate.paper.settings import QUICK
from replicate.runs.engine.cluster import Cluster
from replicate.runs.engine.runner import Reporter, Runner
from replicate.store import Store
from replicate.tuning import tune_this_process
from tests.browser import open_chromium, open_firefox


def pytest_configure():
    tune_this_process()


@pytest.fixture(scope="session")
def channel():
    """The Coanda problem on the coarse mesh, where mu* is about 1.097."""
    return coanda(CHANNEL.mesh(*QUICK.channel_cells))


@pytest.fixture(scope="session")
def branches(channel):
    """Its roots at 0.6, 0.7, ... 1.5, by mu and then by the number of the branch."""
    grid = np.linspace(0.6, 1.5, 10).round(12).tolist()
    return dict(deflated_continuation(full_system(channel), grid, NewtonSettings()))


@pytest.fixture(scope="session")
def quick_results(tmp_path_factory):
    """Every coarse experiment, computed afresh once for all xdist workers.

    REPLICATE_TEST_QUICK_STORE names a store to keep them in between test runs.
    """
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder
    experiments = Experiments(QUICK)
    with FileLock(folder / "quick.lock"):
        store = Store.create(os.environ.get("REPLICATE_TEST_QUICK_STORE") or folder / "quick")
        results = experiments.stored(store)
        missing = [name for name in experiments if name not in (*results.runs, *OPTIONAL)]
        with Cluster() as cluster:
            return experiments.compute(Runner(store, cluster, Reporter()), missing)


@pytest.fixture(scope="module")
def chromium(tmp_path_factory):
    with open_chromium(tmp_path_factory.mktemp("profile")) as driver:
        yield driver


@pytest.fixture(scope="module")
def firefox():
    with open_firefox() as driver:
        yield driver


@pytest.fixture(
    params=[
        pytest.param("chromium", marks=pytest.mark.browser),
        pytest.param("firefox", marks=pytest.mark.firefox),
    ]
)
def browser(request):
    return request.getfixturevalue(request.param)
