"""Threads that wait on the network, and a few that decode.

Each kind of work has a pool of its own, since one kind waits for the next.
"""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import islice
from typing import Literal, TypeVar

from stormgrid.io.remote.limits import most_requests

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
Work = Literal["windows", "files", "ranges", "decoding"]

_MOST_DECODERS = 4


def _size(work: Work) -> int:
    if work == "decoding":
        return min(os.cpu_count() or 1, _MOST_DECODERS)
    return max(int(most_requests()), 2)


@cache
def _pool(work: Work, size: int, process_id: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, f"stormgrid-{work}")


def looking_ahead(
    work: Work, function: Callable[[_Item], _Result], items: Iterable[_Item]
) -> Iterator[_Result]:
    """The results in order. Only a pool's worth are started before they are asked for."""
    pool, waiting = _pool(work, _size(work), os.getpid()), iter(items)
    started = deque[Future[_Result]](pool.submit(function, i) for i in islice(waiting, _size(work)))
    try:
        while started:
            result = started.popleft().result()
            started.extend(pool.submit(function, item) for item in islice(waiting, 1))
            yield result
    finally:
        for future in started:
            future.cancel()


def concurrently(
    work: Work, function: Callable[[_Item], _Result], items: Iterable[_Item]
) -> list[_Result]:
    items = list(items)
    is_worth_it = len(items) > 1 or work == "decoding"  # GDAL sets itself up once per thread
    return list(looking_ahead(work, function, items) if is_worth_it else map(function, items))
