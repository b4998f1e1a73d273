"""How every kernel is compiled, and the table look-up that every stage uses."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile serially, without the GIL, and cache the machine code on disk.

    Dask supplies the parallelism: numba's own thread pool can abort the process when two
    threads enter it. There is no fast-math, so every CPU gives the same bits.
    """
    try:
        return numba.njit(nogil=True, cache=True, error_model="numpy")(function)
    except RuntimeError:  # no writable folder for the cache
        return numba.njit(nogil=True, error_model="numpy")(function)


@kernel
def look_up(indices: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """`out[:] = table[indices]`, without the copy of the indices that NumPy widens first."""
    for position in range(len(indices)):
        out[position] = table[indices[position]]


def take(table: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """`table[indices]`, quickly. The caller vouches that the indices are within the table."""
    out = np.empty(indices.shape, table.dtype)
    look_up(indices.reshape(-1), table, out.reshape(-1))
    return out


def every_count(dtype: np.dtype) -> np.ndarray | None:
    """Each value of a small integer type, ordered by bit pattern; None for other types."""
    if dtype.kind not in "iu" or dtype.itemsize > 2 or not dtype.isnative:
        return None
    return np.arange(256**dtype.itemsize, dtype=f"u{dtype.itemsize}").view(dtype)
