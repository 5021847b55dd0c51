"""The cost of storing a curve of 1,000 small solves, with shared files and with one an array.

    python benchmarks/store_commit.py

Exits 1 unless sharing saves at least four fifths of the CPU time.
"""

import os
import sys
import tempfile
from time import process_time
from unittest.mock import patch

import numpy as np

from replicate.store import RunSpec, SolveRecord, Store
from replicate.store.files import packing

SPEC = RunSpec(problem="p", definition="", engine="", kind="diagram", method="full", settings={})
CURVE = [
    SolveRecord(
        mu=index / 1000,
        branch="curve",
        iteration=index,
        status="converged",
        iterations=3,
        residual=0.0,
        seconds=0.0,
        outputs={"peak": u.max()},
        fields={"u": (("node",), u)},
        tangent={"u": (("node",), -u)},
    )
    for index, u in enumerate(np.random.default_rng(0).random((1000, 200)))
]


def costs(shared_bytes: int) -> tuple[float, float, int]:
    """CPU seconds to commit the curve and to recall it, and the syncs besides SQLite's."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Store.create(folder).open_run(SPEC, {}) as run,
        patch.object(packing, "SHARED_BYTES", shared_bytes),
        patch("os.fsync", wraps=os.fsync) as fsync,
    ):
        start = process_time()
        run.commit("curve", CURVE)
        middle = process_time()
        run.recall("curve")
        return middle - start, process_time() - middle, fsync.call_count


def main() -> int:
    costs(packing.SHARED_BYTES)  # Imports are not counted.
    shared, apart = costs(packing.SHARED_BYTES), costs(0)
    print(f"{'':16}{'shared':>10}{'apart':>10}{'ratio':>8}")
    for name, a, b in zip(("commit, CPU s", "recall, CPU s", "syncs"), shared, apart, strict=True):
        print(f"{name:16}{a:10.4g}{b:10.4g}{b / a:8.1f}")
    return 0 if 5 * shared[0] <= apart[0] else 1


if __name__ == "__main__":
    sys.exit(main())
