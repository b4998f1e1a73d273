"""How every kernel is compiled, and the one kernel that every stage uses."""

from collections.abc import Callable
from typing import Any

import numba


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
def look_up(indices: Any, table: Any, out: Any) -> None:
    """`out[:] = table[indices]`, without the copy of the indices that NumPy widens first."""
    for position in range(len(indices)):
        out[position] = table[indices[position]]
