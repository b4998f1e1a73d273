"""Tune the interpreter for a command. Only the command line does: a library's host is not ours.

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


def keep_freed_memory() -> None:
    """glibc would hand each chunk's arrays back to the kernel, and fault them in for the next."""
    if platform.libc_ver()[0] != "glibc":
        return
    for variable, (parameter, value) in KEEP_MEMORY.items():
        if variable not in os.environ:
            ctypes.CDLL(None).mallopt(parameter, value)


@contextmanager
def importing() -> Iterator[None]:
    """Imports make many objects, and collecting among them frees none."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.set_threshold(100_000)  # numba imports much more as its first kernel loads
        gc.enable()
