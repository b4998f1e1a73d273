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
def _pool(size: int, process_id: int) -> ThreadPoolExecutor:
    """The threads of one process, since a forked child has none of its parent's."""
    return ThreadPoolExecutor(size)


class BorrowedThreads(Executor):
    """One run's use of the pool."""

    def __init__(self, size: int = CPU_COUNT) -> None:
        self._size, self._unfinished = size, set[Future[Any]]()

    def with_a_spare(self) -> "BorrowedThreads":
        """One thread more than cores, for a job that can work while another waits for a server."""
        more = BorrowedThreads(self._size + 1)
        more._unfinished = self._unfinished
        return more

    def submit(self, task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future = _pool(self._size, os.getpid()).submit(task, *args, **kwargs)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        return future

    def give_back(self) -> None:
        """Drop the jobs that have not begun and wait for the rest, so that none outlives a run."""
        wait([future for future in self._unfinished.copy() if not future.cancel()])
