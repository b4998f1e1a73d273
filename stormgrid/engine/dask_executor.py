"""Keep a Dask cluster's fit workers busy, and hand back their results in the jobs' order."""

import asyncio
import logging
import pickle
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from functools import cached_property
from itertools import count, groupby, islice
from operator import itemgetter
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np

from stormgrid._version import __version__
from stormgrid.engine.cluster_check import LOOK_SECONDS, Needs, Roster
from stormgrid.engine.on_worker import Parcel, WorkerReply, entry_point
from stormgrid.errors import InputError, StormgridError, warn
from stormgrid.io.remote.limits import limits_set
from stormgrid.io.remote.outages import tell_of_wait
from stormgrid.io.versions_seen import note_version

WAIT_SECONDS = 600  # for a cluster's first worker
_FEWEST_AHEAD, _AHEAD_PER_THREAD = 128, 4  # tasks at the scheduler, so its load stays small
_MOST_JOBS_PER_TASK = 8
_MESSAGE_BYTES = 4_000_000  # a larger one holds the scheduler up, and Dask warns of it
_TASKS_LEFT_PER_THREAD = 4  # a task shrinks as the jobs run out, so that workers end together


class DaskExecutor:
    """Runs jobs on a cluster. It connects on first use, so an idle run starts no process."""

    def __init__(self, connect: Callable[[], Any], is_own: bool) -> None:
        self._connect, self.is_own = connect, is_own
        self._run = uuid4().hex
        self._needs: Needs | None = None

    @cached_property
    def client(self) -> Any:
        client = self._connect()
        client.subscribe_topic(self._run, lambda event: tell_of_wait(event[1]))
        return client

    @cached_property
    def _roster(self) -> Roster:
        return Roster(self.client)

    def close(self) -> None:
        if "client" in vars(self) and self.client.status == "running":
            self.client.unsubscribe_topic(self._run)

    def require(self, needs: Needs, say: Callable[[str], None]) -> None:
        """Refuse a cluster that has no fit worker. Those that join later are checked as they do."""
        self._needs, roster = needs, self._roster
        with _naming_loss(self.client), self._tasks(bool) as tasks:
            roster.look()
            if not roster.threads:
                say("Waiting for a worker to join the cluster.")
            while not _has_fit_worker(tasks, roster):
                roster.look()
                if roster.has_only_unfit:
                    raise InputError(f"No worker is fit for this run. {roster.complaint}")
            workers = self.client.scheduler_info(n_workers=-1)["workers"]
        roster.warn_of_unfit()
        for address in sorted(workers.keys() - roster.troubles.keys()):
            about = workers[address]
            if shortage := needs.shortage(about["memory_limit"], about["nthreads"]):
                warn(f"The worker {address} may run out of memory. {shortage}")
                break

    def map(
        self, task: Callable[[Any], Any], jobs: Iterable[Any], is_remote: bool = False
    ) -> Iterator[Any]:
        results = self._results(task, jobs if isinstance(jobs, Collection) else list(jobs))
        next(results)  # which submits the first tasks
        return results

    def _results(self, task: Callable[[Any], Any], jobs: Collection[Any]) -> Iterator[Any]:
        with self._tasks(task) as tasks:
            feed = _Feed(tasks, self._roster, jobs)
            with _naming_loss(self.client):
                self._roster.look()
                feed.top_up()
            yield None
            n_given = 0
            while n_given < len(jobs):
                results = feed.results_from(n_given)
                n_given += len(results)
                yield from results

    @contextmanager
    def _tasks(self, task: Callable[[Any], Any]) -> Iterator["_Tasks"]:
        parcel = Parcel(self._run, limits_set(), self._needs, task)
        tasks = _Tasks(self.client, parcel)
        try:
            yield tasks
        finally:
            tasks.cancel(list(tasks.running))


class _Batch(NamedTuple):
    """Consecutive jobs. Neighbours share fetched tiles when one process does them in turn."""

    first: int
    jobs: bytes


class _Sent(NamedTuple):
    batch: _Batch
    future: Any
    workers: frozenset[str] | None  # the only ones that may run it


class _Tasks:
    """The tasks of one pass that are at the scheduler."""

    def __init__(self, client: Any, parcel: Parcel) -> None:
        self.client = client
        self.running: dict[Future[WorkerReply], _Sent] = {}
        self._ended = SimpleQueue[Future[WorkerReply]]()
        self._numbers = count()
        named = getattr(parcel.task, "task", parcel.task)  # for Dask's dashboard
        self._name = f"{type(named).__name__}-{uuid4().hex}"
        # The task carries the compiled tables. As a result of its own that every job depends on,
        # it reaches each worker once; unlike scattered data, it also survives a worker's death.
        from distributed.protocol.pickle import dumps

        packed = dumps(parcel)  # it sends the classes of a script or a notebook whole
        with _naming_loss(client):
            self._parcel = client.submit(bytes, packed, key=f"tables-{self._name}")

    def submit(self, batches: list[_Batch], workers: frozenset[str] | None) -> None:
        sizes = np.cumsum([len(batch.jobs) for batch in batches])
        messages = groupby(zip(sizes // _MESSAGE_BYTES, batches, strict=True), itemgetter(0))
        for _, own in messages:
            self._send([batch for _, batch in own], workers)

    def _send(self, batches: list[_Batch], workers: frozenset[str] | None) -> None:
        futures = self.client.map(
            entry_point(),
            [batch.jobs for batch in batches],
            key=[(self._name, next(self._numbers)) for _ in batches],
            workers=workers and list(workers),
            parcel=self._parcel,
            name=self._name,
            version=__version__,
        )
        for batch, future in zip(batches, futures, strict=True):
            # On the client's own loop, so that no one result keeps the others waiting.
            reply = asyncio.run_coroutine_threadsafe(
                self._fetch(future), self.client.loop.asyncio_loop
            )
            self.running[reply] = _Sent(batch, future, workers)
            reply.add_done_callback(self._ended.put)

    async def _fetch(self, future: Any) -> Any:
        return await self.client.gather(future, asynchronous=True)

    def next_reply(self) -> tuple[_Batch, WorkerReply] | None:
        """The batch and reply of whichever task ends first. None after a while without one."""
        from distributed import KilledWorker

        try:
            ended = self._ended.get(timeout=LOOK_SECONDS)
        except Empty:
            return None
        if (sent := self.running.pop(ended, None)) is None:  # it was cancelled
            return None
        if sent.future.status != "error":
            with _naming_loss(self.client):
                return sent.batch, ended.result()
        try:
            return sent.batch, ended.result()  # raises the task's own error
        except KilledWorker:
            raise StormgridError(
                "Workers kept dying on one chunk, most likely for lack of memory. Give them more, "
                "or lower `chunk`, and run again."
            ) from None

    def take_back_stranded(self, present: Collection[str]) -> list[_Batch]:
        """Cancel and return the batches that are confined to workers which have all left."""
        running = self.running.items()
        return self.cancel([r for r, s in running if s.workers and s.workers.isdisjoint(present)])

    def cancel(self, replies: list[Future[WorkerReply]]) -> list[_Batch]:
        dropped = [self.running.pop(reply) for reply in replies]
        # Releasing needs no answer from a scheduler that may be gone.
        for sent in dropped:
            sent.future.release()
        return [sent.batch for sent in dropped]


class _Feed:
    """Submits more as any task ends, and keeps early results until their turn."""

    def __init__(self, tasks: _Tasks, roster: Roster, jobs: Collection[Any]) -> None:
        self._tasks, self._roster = tasks, roster
        self._jobs, self._n_jobs, self._n_taken = iter(jobs), len(jobs), 0
        self._again = deque[_Batch]()
        self._early: dict[int, bytes] = {}

    def results_from(self, first: int) -> list[Any]:
        """Wait for the batch that begins with this job."""
        while first not in self._early:
            if ended := self._tasks.next_reply():
                self._note(*ended)
            with _naming_loss(self._tasks.client):
                if self._roster.is_stale:
                    self._roster.look()
                    self._roster.stop_if_hopeless()
                    self._again += self._tasks.take_back_stranded(self._roster.threads.keys())
                self.top_up()
        results, sightings = pickle.loads(self._early.pop(first))  # noqa: S301  (a worker's reply)
        for sighting in sightings:
            note_version(*sighting)
        return list(results)

    def _note(self, batch: _Batch, reply: WorkerReply) -> None:
        worker, trouble, results = reply
        if trouble is None:
            self._early[batch.first] = results
            return
        self._again.append(batch)
        self._roster.troubles[worker] = trouble
        self._roster.threads.setdefault(worker, 0)  # it may have joined since the last look
        self._roster.warn_of_unfit()

    def top_up(self) -> None:
        """Submit more jobs, many at once: a submission costs client and scheduler as ten tasks."""
        if not self._again and self._n_taken == self._n_jobs:
            return
        n_threads = max(self._roster.fit_threads, 1)
        ahead = max(_FEWEST_AHEAD, _AHEAD_PER_THREAD * n_threads)
        room = ahead - len(self._tasks.running)
        if (room >= ahead // 4 or self._again) and not self._roster.has_only_unfit:
            batches = [*self._again, *islice(self._batches(n_threads), max(room, 0))]
            self._again.clear()
            self._tasks.submit(batches, self._roster.allowed)

    def _batches(self, n_threads: int) -> Iterator[_Batch]:
        while n_left := self._n_jobs - self._n_taken:
            size = min(n_left // (_TASKS_LEFT_PER_THREAD * n_threads), _MOST_JOBS_PER_TASK) or 1
            first, self._n_taken = self._n_taken, self._n_taken + size
            yield _Batch(first, pickle.dumps(list(islice(self._jobs, size))))


def _has_fit_worker(tasks: _Tasks, roster: Roster) -> bool:
    """Give each worker a task without jobs. With no worker, the task makes a cluster start one."""
    for worker in list(roster.fit) or [""]:
        tasks.submit([_Batch(0, pickle.dumps([]))], frozenset([worker]) if worker else None)
    is_found, deadline = False, time.monotonic() + WAIT_SECONDS
    while tasks.running:
        if ended := tasks.next_reply():
            worker, trouble, _ = ended[1]
            is_found |= trouble is None
            if trouble:
                roster.troubles[worker] = trouble
            continue
        roster.look()
        tasks.take_back_stranded(roster.threads.keys())
        if not roster.threads and time.monotonic() > deadline:
            raise StormgridError(
                f"No worker joined in {WAIT_SECONDS // 60} minutes. Start some, and run again."
            )
    return is_found


@contextmanager
def _naming_loss(client: Any) -> Iterator[None]:
    """Report a lost scheduler as such, since Dask fails in many ways once it is gone."""
    try:
        yield
    except StormgridError:
        raise
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | OSError):
            raise
        raise StormgridError(
            f"The cluster went away ({type(error).__name__}). Run again to finish what is missing."
        ) from None


def _is_not_a_late_cancel(record: logging.LogRecord) -> bool:
    """After Ctrl-C, distributed may cancel a call that has not begun, and log its own NameError."""
    error = record.exc_info[1] if record.exc_info else None
    return not (isinstance(error, NameError) and error.name == "future")


def _is_not_an_abandoned_reconnection(record: logging.LogRecord) -> bool:
    """A client that is closed while it seeks its lost scheduler logs that search's cancellation."""
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))


logging.getLogger("distributed.client").addFilter(_is_not_an_abandoned_reconnection)
logging.getLogger("tornado.application").addFilter(_is_not_a_late_cancel)
