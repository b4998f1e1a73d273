"""One pool of threads for all the runs in a process.

GDAL and pyproj each open PROJ's database once per thread, which is much of a small run's time.
"""

import os
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any

from dask.system import CPU_COUNT


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """By process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(CPU_COUNT)


class BorrowedThreads(Executor):
    """One run's use of the pool."""

    def __init__(self) -> None:
        self._unfinished: set[Future[Any]] = set()

    def submit(self, task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = _pool(os.getpid()).submit(task, *args, **kwargs)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def give_back(self) -> None:
        """Drop the jobs that have not begun and wait for the rest, so that none outlives a run."""
        wait([future for future in self._unfinished.copy() if not future.cancel()])
