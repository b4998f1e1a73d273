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
    work: Work, function: Callable[[_Item], _Result], items: Iterable[_Item], most: int = 256
) -> Iterator[_Result]:
    """Map a function in order. No more than `most`, or a pool's worth, start ahead of need."""
    pool, waiting = _pool(work, _size(work), os.getpid()), iter(items)
    started = deque[Future[_Result]]()
    try:
        started.extend(pool.submit(function, i) for i in islice(waiting, min(_size(work), most)))
        while started:
            started.extend(pool.submit(function, item) for item in islice(waiting, 1))
            yield started.popleft().result()
    finally:
        for future in started:
            future.cancel()


def concurrently(
    work: Work, function: Callable[[_Item], _Result], items: Iterable[_Item]
) -> list[_Result]:
    items = list(items)
    return list(looking_ahead(work, function, items) if len(items) > 1 else map(function, items))
