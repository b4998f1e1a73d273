"""Where chunk tasks run: on threads in this process, or on a Dask cluster."""

import logging
import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Protocol
from uuid import uuid4

from stormgrid._version import __version__
from stormgrid.engine.forkserver import start_method
from stormgrid.engine.threads import BorrowedThreads
from stormgrid.errors import InputError, StormgridError
from stormgrid.io.opening import forget_remote_files
from stormgrid.io.remote.limits import limits_set, take_limits
from stormgrid.io.remote.outages import tell_of_wait, telling_of_waits
from stormgrid.io.storage.urls import is_url, redact
from stormgrid.io.versions_seen import (
    Sighting,
    note_version,
    start_sending_versions,
    unsent_versions,
)

_CONNECT_SECONDS = 15
_FEWEST_AHEAD, _AHEAD_PER_THREAD = 256, 16


class Executor(Protocol):
    def map(
        self, task: Callable[[Any], Any], jobs: Iterable[Any], is_remote: bool = False
    ) -> Iterator[Any]:
        """Start `task(job)` for each job, and return the results in the jobs' order.

        `is_remote` says that each job spends part of its time waiting for a server.
        """


class ThreadExecutor:
    def __init__(self, pool: BorrowedThreads) -> None:
        self.pool = pool

    def map(
        self, task: Callable[[Any], Any], jobs: Iterable[Any], is_remote: bool = False
    ) -> Iterator[Any]:
        return self.pool.with_a_spare().map(task, jobs) if is_remote else self.pool.map(task, jobs)


class DaskExecutor:
    """It connects on first use, so a run with nothing to do starts no process."""

    def __init__(self, connect: Callable[[], Any], is_own: bool) -> None:
        self._connect, self.is_own = connect, is_own
        self._run = uuid4().hex

    @cached_property
    def client(self) -> Any:
        client = self._connect()
        client.subscribe_topic(self._run, lambda event: tell_of_wait(event[1]))
        return client

    def close(self) -> None:
        if "client" in vars(self) and self.client.status == "running":
            self.client.unsubscribe_topic(self._run)

    def map(
        self, task: Callable[[Any], Any], jobs: Iterable[Any], is_remote: bool = False
    ) -> Iterator[Any]:
        # The task carries the compiled tables. As a result of its own that every job depends on,
        # it reaches each worker once; unlike scattered data, it also survives a worker's death.
        client, key = self.client, f"{_name_of(task)}-{uuid4().hex}"
        parcel = client.submit(bytes, pickle.dumps(task), key=f"tables-{key}")
        numbered, running = enumerate(jobs), deque[Any]()
        ahead = _FEWEST_AHEAD  # 0 once all are submitted

        def top_up() -> None:
            """Only so many jobs are ever submitted, so a continent's graph stays small."""
            nonlocal ahead
            if len(running) > ahead * 3 // 4 or not ahead:
                return
            ahead = max(_FEWEST_AHEAD, _AHEAD_PER_THREAD * sum(client.nthreads().values()))
            if batch := list(islice(numbered, max(ahead - len(running), 0))):
                keys = [(key, number) for number, _ in batch]
                given = [_Opaque(job) for _, job in batch]
                sender = _Opaque(_Sender(self._run, __version__, limits_set()))
                about = {"parcel": parcel, "name": key, "sender": sender}
                running.extend(client.map(_apply, given, key=keys, **about))
            if len(running) < ahead:
                ahead = 0

        top_up()
        return self._results(running, top_up)

    def _results(self, running: deque[Any], top_up: Callable[[], None]) -> Iterator[Any]:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        try:
            while running:
                # This only waits. Ctrl-C inside `gather` would make asyncio print a traceback.
                running[0].exception()
                ready = [running.popleft()]
                while running and running[0].done():
                    ready.append(running.popleft())
                returned = self.client.gather(ready)
                top_up()
                for result, sightings in returned:
                    for sighting in sightings:
                        note_version(*sighting)
                    yield result
        except KilledWorker:
            raise StormgridError(
                "Workers kept dying on one chunk, most likely for lack of memory. Give them more, "
                "or lower `chunk`, and run again."
            ) from None
        except (CancelledError, ConnectionError) as error:
            raise StormgridError(
                f"The cluster went away ({type(error).__name__}). "
                "Run again to finish what is missing."
            ) from None
        finally:
            if running and self.client.status == "running":
                self.client.cancel(list(running))


def _name_of(task: Any) -> str:
    """For Dask's dashboard."""
    return type(getattr(task, "task", task)).__name__


class _Opaque:
    """Keeps Dask from searching a job for keys and tasks."""

    def __init__(self, job: Any) -> None:
        self.job = job


class _Sender(NamedTuple):
    run: str
    version: str
    limits: dict[str, str]  # on remote reading


_unpacked: dict[str, Callable[[Any], Any]] = {}  # on a worker: the task that it last used
_runs_seen: set[str] = set()


def _apply(given: _Opaque, parcel: bytes, name: str, sender: _Opaque) -> tuple[Any, list[Sighting]]:
    """Run one job on a worker. It also returns the versions of the files that it met."""
    from distributed import get_worker

    run, version, limits = sender.job
    if version != __version__:  # a worker that joined late was not checked
        raise StormgridError(
            f"A worker has stormgrid {__version__}, and the client {version}. "
            "Install the same on all."
        )
    if run not in _runs_seen:
        _runs_seen.add(run)
        forget_remote_files()
        take_limits(limits)
        start_sending_versions()
    if (task := _unpacked.get(name)) is None:
        _unpacked.clear()
        task = _unpacked[name] = pickle.loads(parcel)  # noqa: S301  (from the run's own client)
    with telling_of_waits(partial(get_worker().log_event, run)):
        return task(given.job), unsent_versions()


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

            if self == ExecutorConfig():
                pool = BorrowedThreads()
                opened.callback(pool.give_back)
                yield ThreadExecutor(pool)
            else:
                executor = DaskExecutor(connect, is_own=self.workers is not None)
                try:
                    yield executor
                finally:
                    executor.close()


def _is_not_a_late_cancel(record: logging.LogRecord) -> bool:
    """After Ctrl-C, distributed may cancel a call that has not begun, and log its own NameError."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, NameError) and error.name == "future")


logging.getLogger("tornado.application").addFilter(_is_not_a_late_cancel)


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
    """TLS comes from Dask's own configuration."""
    from distributed import Client

    where = (
        {"scheduler_file": str(scheduler)}
        if isinstance(scheduler, str | Path) and _is_file(scheduler)
        else {"address": scheduler}
    )
    try:
        return Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise StormgridError(
            redact(
                f"Could not reach the scheduler {scheduler}: {error}. "
                "Check its address and Dask's TLS settings."
            )
        ) from None
