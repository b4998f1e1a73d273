"""Tune the interpreter for a command or a worker. A library's host is not ours to tune.

This module must stay light.
"""

import ctypes
import gc
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

# By glibc's variable: its parameter of `mallopt`, and the value.
KEEP_MEMORY = {
    "MALLOC_MMAP_MAX_": (-4, 0),
    "MALLOC_TRIM_THRESHOLD_": (-1, 2**30),
    "MALLOC_ARENA_MAX": (-8, 1),
}
_DASKS_TRIM_THRESHOLD = "65536"
# Arrays under 32 MB come from the heap, which keeps 64 MB free. glibc settles there by itself.
_ON_WORKER = (-3, 2**25), (-1, 2**26)


def keep_freed_memory() -> None:
    """Stop glibc from handing each chunk's arrays back, only to fault them in for the next."""
    if platform.libc_ver()[0] != "glibc":
        return
    for variable, (parameter, value) in KEEP_MEMORY.items():
        if variable not in os.environ:
            ctypes.CDLL(None).mallopt(parameter, value)


def reuse_freed_memory_on_worker() -> None:
    """Undo the cost of Dask's default, under which each array over 128 kB is mapped afresh.

    A chunk makes thousands of those, and faulting their pages in takes longer than its work. A
    threshold that the user chose is left as it is.
    """
    is_default = os.environ.get("MALLOC_TRIM_THRESHOLD_") == _DASKS_TRIM_THRESHOLD
    if is_default and platform.libc_ver()[0] == "glibc":
        for parameter, value in _ON_WORKER:
            ctypes.CDLL(None).mallopt(parameter, value)


@contextmanager
def importing() -> Iterator[None]:
    """Pause the garbage collector: imports make many objects, and it would free none of them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(100_000)  # numba imports much more as its first kernel loads
        gc.enable()
