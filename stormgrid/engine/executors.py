"""Where chunk tasks run: on threads in this process, or on a Dask cluster."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Protocol

from dask.system import CPU_COUNT

from stormgrid.engine.dask_executor import DaskExecutor
from stormgrid.engine.forkserver import start_method
from stormgrid.errors import InputError, StormgridError
from stormgrid.io.storage.urls import is_url, redact

_CONNECT_SECONDS = 15


class Executor(Protocol):
    def map(
        self, task: Callable[[Any], Any], jobs: Iterable[Any], is_remote: bool = False
    ) -> Iterator[Any]:
        """Start `task(job)` for each job, and return the results in the jobs' order.

        `is_remote` says that each job spends part of its time waiting for a server.
        """


class ThreadExecutor:
    """One run's use of the threads that all the runs in a process share.

    GDAL and pyproj each open PROJ's database once per thread, which is much of a small run's time.
    """

    def __init__(self) -> None:
        self._unfinished = set[futures.Future[Any]]()

    def map(
        self, task: Callable[[Any], Any], jobs: Iterable[Any], is_remote: bool = False
    ) -> Iterator[Any]:
        # With a spare thread, one job can work while another waits for a server.
        pool = _pool(CPU_COUNT + 1 if is_remote else CPU_COUNT, os.getpid())
        return _Borrowed(pool, self._unfinished).map(task, jobs)

    def close(self) -> None:
        """Drop the jobs that have not begun and wait for the rest, so that none outlives a run."""
        futures.wait([future for future in self._unfinished.copy() if not future.cancel()])


@dataclass
class _Borrowed(futures.Executor):
    """A shared pool that notes which of one run's jobs are unfinished."""

    pool: futures.Executor
    unfinished: set[futures.Future[Any]]

    def submit(self, task: Callable[..., Any], /, *args: Any, **kwargs: Any) -> futures.Future[Any]:
        future = self.pool.submit(task, *args, **kwargs)
        self.unfinished.add(future)
        future.add_done_callback(self.unfinished.discard)
        return future


@cache
def _pool(size: int, process_id: int) -> futures.Executor:
    """The threads of one process, since a forked child has none of its parent's."""
    return futures.ThreadPoolExecutor(size)


@dataclass(frozen=True)
class ExecutorConfig:
    """The user's choice of a client, a number of local workers or a scheduler. None is threads."""

    client: Any = None
    workers: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        workers, scheduler = self.workers, self.scheduler
        if sum(choice is not None for choice in (self.client, workers, scheduler)) > 1:
            raise InputError("Give only one of a client, a number of workers and a scheduler.")
        if workers is not None and (not isinstance(workers, int) or workers < 1):
            raise InputError(f"The number of workers is {workers!r}. Give 1 or more.")
        if scheduler is not None and _is_file(scheduler) and not Path(scheduler).is_file():
            raise InputError(
                f"The scheduler file {scheduler} does not exist. Give one that does, "
                "or an address such as tcp://host:8786."
            )

    @property
    def uses_threads(self) -> bool:
        return self == ExecutorConfig()

    def for_chunks(self, count: int) -> "ExecutorConfig":
        return replace(self, workers=self.workers and min(self.workers, max(count, 1)))

    @contextmanager
    def open(self) -> Iterator[Executor]:
        """Close what this opens, and leave a caller's client alone."""
        with ExitStack() as opened:

            def connect() -> Any:
                if self.client is not None:
                    return self.client
                address = self.scheduler or opened.enter_context(_local_cluster(self.workers or 1))
                return opened.enter_context(_connect(address))

            if self.uses_threads:
                yield opened.enter_context(closing(ThreadExecutor()))
            else:
                executor = DaskExecutor(connect, is_own=self.workers is not None)
                yield opened.enter_context(closing(executor))


def _is_file(scheduler: Any) -> bool:
    text = str(scheduler)
    return not is_url(text) and (text.endswith(".json") or Path(text).is_file())


@contextmanager
def _local_cluster(n_workers: int) -> Iterator[Any]:
    import dask
    from distributed import LocalCluster

    settings = {
        "distributed.worker.multiprocessing-method": start_method(),
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.disk": False,
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.admin.tick.interval": "1s",
    }
    with (
        dask.config.set(settings),
        LocalCluster(
            n_workers=n_workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # health routes, at a free port
            silence_logs=logging.CRITICAL,  # a task's error reaches the user once, from the client
            env=dict(os.environ),
        ) as cluster,
    ):
        yield cluster


def _connect(scheduler: Any) -> Any:
    """A client of the scheduler. TLS comes from Dask's own configuration."""
    from distributed import Client

    is_file = isinstance(scheduler, str | Path) and _is_file(scheduler)
    where = {"scheduler_file": str(scheduler)} if is_file else {"address": scheduler}
    try:
        return Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        problem = f"Could not reach the scheduler {scheduler}: {error}."
        fix = "Check its address and Dask's TLS settings."
        raise StormgridError(redact(f"{problem} {fix}")) from None
