"""Results on disk: one SQLite file for the rows, and netCDF files for the arrays."""

from replicate.rounding import round_mu
from replicate.store.exports.exporting import export, write_solutions
from replicate.store.integrity import Damage, check
from replicate.store.locations import default_path, open_store, reference_path
from replicate.store.records import (
    BasisRecord,
    BifurcationRecord,
    ErrorRecord,
    EstimateRecord,
    OrbitRecord,
    ProofRecord,
    Record,
    RootRecord,
    RunInfo,
    RunSpec,
    SolveRecord,
    Step,
)
from replicate.store.shipping import slim
from replicate.store.sql.writer import RunWriter
from replicate.store.store import Store

__all__ = [
    "BasisRecord",
    "BifurcationRecord",
    "Damage",
    "ErrorRecord",
    "EstimateRecord",
    "OrbitRecord",
    "ProofRecord",
    "Record",
    "RootRecord",
    "RunInfo",
    "RunSpec",
    "RunWriter",
    "SolveRecord",
    "Step",
    "Store",
    "check",
    "default_path",
    "export",
    "open_store",
    "reference_path",
    "round_mu",
    "slim",
    "write_solutions",
]
