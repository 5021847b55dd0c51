"""Names for the kinds of array that pass between the layers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vector: TypeAlias = NDArray[np.floating[Any]]
Matrix: TypeAlias = NDArray[np.floating[Any]]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any
"""A SciPy sparse matrix or array."""
Variables: TypeAlias = dict[str, tuple[tuple[str, ...], NDArray[Any]]]
"""Named arrays with named dimensions, as `xarray.Dataset` takes them."""

EPSILON = float(np.finfo(float).eps)
"""The spacing of the numbers near one."""
