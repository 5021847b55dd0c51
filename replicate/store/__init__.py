"""Results on disk: one SQLite file for the rows, and netCDF files for the arrays."""

from replicate.store.locations import default_path, open_store, reference_path
from replicate.store.records import (
    BasisRecord,
    BifurcationRecord,
    ErrorRecord,
    EstimateRecord,
    Record,
    RootRecord,
    RunInfo,
    RunSpec,
    SolveRecord,
    Step,
)
from replicate.store.store import Store
from replicate.store.values import round_mu
from replicate.store.writer import RunWriter

__all__ = [
    "BasisRecord",
    "BifurcationRecord",
    "ErrorRecord",
    "EstimateRecord",
    "Record",
    "RootRecord",
    "RunInfo",
    "RunSpec",
    "RunWriter",
    "SolveRecord",
    "Step",
    "Store",
    "default_path",
    "open_store",
    "reference_path",
    "round_mu",
]
