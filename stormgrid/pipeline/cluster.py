"""Where chunk tasks run: on threads in this process, or on a Dask cluster."""

import logging
import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol
from uuid import uuid4

from dask.system import CPU_COUNT

from stormgrid.errors import InputError, StormgridError
from stormgrid.io.files import redact

_CONNECT_SECONDS = 15


class Workers(Protocol):
    def map(self, task: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
        """Start `task(job)` for each job, and return the results in the jobs' order."""


class Threads:
    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self.pool = pool

    def map(self, task: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
        return self.pool.map(task, jobs)


class Cluster:
    def __init__(self, client: Any) -> None:
        self.client = client

    def map(self, task: Callable[[Any], Any], jobs: Sequence[Any]) -> Iterator[Any]:
        # The task carries the compiled tables. As a result of its own that every job depends on,
        # it reaches each worker once; unlike scattered data, it also survives a worker's death.
        key = f"{type(task).__name__}-{uuid4().hex}"
        shared = self.client.submit(pickle.loads, pickle.dumps(task), key=f"tables-{key}")
        keys = [(key, number) for number in range(len(jobs))]
        return self._results(self.client.map(_apply, jobs, task=shared, key=keys))

    def _results(self, futures: list[Any]) -> Iterator[Any]:
        try:
            for start in range(0, len(futures), batch := max(1, len(futures) // 100)):
                yield from self.client.gather(futures[start : start + batch])
        except BaseException:
            self.client.cancel(futures)
            raise


def _apply(job: Any, task: Callable[[Any], Any]) -> Any:
    return task(job)


def check_one_way(client: Any, workers: int | None, scheduler: str | None) -> None:
    if sum(choice is not None for choice in (client, workers, scheduler)) > 1:
        raise InputError("Give only one of a client, a number of workers and a scheduler.")
    if workers is not None and (not isinstance(workers, int) or workers < 1):
        raise InputError(f"The number of workers is {workers!r}. Give 1 or more.")


@contextmanager
def open_workers(client: Any, workers: int | None, scheduler: str | None) -> Iterator[Workers]:
    """Close what this opens, and leave a caller's client alone."""
    with ExitStack() as opened:
        if workers is not None:
            scheduler = opened.enter_context(_local_cluster(workers))
        if scheduler is not None:
            client = opened.enter_context(_connect(scheduler))
        if client is not None:
            yield Cluster(client)
        else:
            pool = ThreadPoolExecutor(CPU_COUNT)
            opened.callback(pool.shutdown, cancel_futures=True)
            yield Threads(pool)


def _local_cluster(n_workers: int) -> Any:
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # its health routes, at a free port
        silence_logs=logging.CRITICAL,  # a task's error reaches the user once, from the client
    )


def _connect(scheduler: Any) -> Any:
    from distributed import Client

    try:
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StormgridError(
            redact(f"Could not reach the scheduler {scheduler}: {error}. Check its address.")
        ) from None
