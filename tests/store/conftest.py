"""Stores of the synthetic study."""

import shutil

import pytest

from replicate.store import Store, slim
from tests.store.samples import fill


@pytest.fixture(scope="session")
def study_store(tmp_path_factory):
    """Shared, so only for reading."""
    store = Store.create(tmp_path_factory.mktemp("study"))
    fill(store)
    return Store(store.path)


@pytest.fixture
def store(study_store, tmp_path):
    """A copy of the study that a test may change."""
    return Store.create(shutil.copytree(study_store.path, tmp_path / "store"))


@pytest.fixture(scope="session")
def shipped_store(study_store, tmp_path_factory):
    """The study with operators, fields at mu = 0.5, and coefficients at mu = 0.5 and 2."""

    def keep(run, record, name):
        return name == "operators" or record.mu in ((0.5, 2) if name == "coefficients" else (0.5,))

    path = tmp_path_factory.mktemp("checkout") / "database" / "reference"
    slim(study_store, path, study_store.runs(), keep)
    return Store(path)
