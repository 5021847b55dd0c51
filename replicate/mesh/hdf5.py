"""HDF5 datasets, read by this file run as a child process.

h5py cannot be imported once dolfin has loaded its own HDF5, and a damaged file can crash the
library. Neither reaches a parent process.
"""

import io
import json
import subprocess
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

_TIMEOUT = 120


def read_datasets(places: list[tuple[str, str]], limit: int) -> list[NDArray[Any]]:
    """The array at each (file, dataset), or a `ValueError` with the reason."""
    if not places:
        return []
    command = [sys.executable, "-P", __file__]
    request = json.dumps([places, limit]).encode()
    try:
        child = subprocess.run(command, input=request, capture_output=True, timeout=_TIMEOUT)
    except subprocess.TimeoutExpired:
        raise ValueError(f"no answer in {_TIMEOUT} s") from None
    if child.returncode:
        reasons = child.stderr.decode(errors="replace").splitlines()
        raise ValueError(reasons[-1] if reasons else "the HDF5 library crashed")
    answer = io.BytesIO(child.stdout)
    return [np.load(answer) for _ in places]


def dataset(path: str, name: str, limit: int) -> NDArray[Any]:
    """One array of at most `limit` numbers, read in this process."""
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        stored = file[name]
        if getattr(stored, "dtype", np.dtype(object)).kind not in "iuf":
            raise ValueError(f"{name} holds no numbers")
        if stored.size > limit:
            raise ValueError(f"{stored.size:,} numbers are over the limit of {limit:,}")
        return np.asarray(stored[()])


def _serve() -> None:
    places, limit = json.load(sys.stdin)
    answer = io.BytesIO()
    for path, name in places:
        np.save(answer, dataset(path, name, limit), allow_pickle=False)
    sys.stdout.buffer.write(answer.getvalue())


if __name__ == "__main__":
    _serve()
