"""What every command's heavy part shares: a locked folder, workers, and stores that resume."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

from stormgrid.engine.cache_keys import cache_key, cache_keys
from stormgrid.engine.checkpoints import (
    Checkpoint,
    CheckpointedTask,
    ChunkResult,
    ChunkTask,
    ChunkWriter,
    Job,
    checkpoint_folder,
    discard_checkpoints,
    read_checkpoints,
)
from stormgrid.engine.cluster_check import Needs
from stormgrid.engine.dask_executor import DaskExecutor
from stormgrid.engine.executors import Executor, ExecutorConfig
from stormgrid.engine.lock import FencingToken, locked
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.previous import discard_previous, keep_previous
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import make_room, write_record
from stormgrid.errors import StormgridError
from stormgrid.io.remote.outages import stop_waiting
from stormgrid.io.storage.urls import redact
from stormgrid.io.zarr.chunks import Store
from stormgrid.io.zarr.metadata import begin_store, finish_store
from stormgrid.io.zarr.schema import DatasetSchema


@dataclass(frozen=True)
class Workers:
    """An executor whose progress is shown."""

    executor: Executor
    progress: Progress

    def start(
        self, task: Callable[[Any], Any], jobs: Sequence[Any], is_remote: bool = False
    ) -> Iterator[Any]:
        return self.executor.map(task, jobs, is_remote) if jobs else iter(())

    def each(self, doing: str, task: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
        return self.progress.track(doing, self.start(task, jobs), len(jobs))


@dataclass(frozen=True)
class OpenStore:
    """A store that is marked incomplete. Its outdated chunks stay until they are overwritten."""

    store: Store
    schema: DatasetSchema
    fence: FencingToken
    jobs: dict[str, Job[Any]]  # by the name of each one's checkpoint
    done: dict[str, Checkpoint]
    found: set[str]  # the chunks' files that were there already, good or outdated

    @property
    def jobs_left(self) -> list[tuple[str, Job[Any]]]:
        return [(name, job) for name, job in self.jobs.items() if name not in self.done]

    def writing(self, task: ChunkTask, writer: ChunkWriter | None = None) -> CheckpointedTask:
        """The task to run on `jobs_left`."""
        place = checkpoint_folder(self.store.place)
        return CheckpointedTask(task, writer or self.store, place, self.fence)

    def finish(self, made: Iterable[Checkpoint]) -> list[ChunkResult]:
        """Given what `jobs_left` gave, mark the store complete. Returns every job's result."""
        done = self.done | dict(zip((name for name, _ in self.jobs_left), made, strict=True))
        self.fence.check()
        files = {file: sums for name in self.jobs for file, sums in done[name].checksums.items()}
        # A job may write nothing where an earlier run did, and that must not pass for its own.
        place = self.store.place
        own = place.name
        place.delete_below(key for key in self.found if f"{own}/{key}" not in files)
        finish_store(self.store, self.schema, files)
        return [done[name].result for name in self.jobs]


@dataclass(frozen=True)
class Session:
    folder: OutputFolder
    fence: FencingToken
    workers: Workers
    computed: dict[str, int] = field(default_factory=dict)  # chunks that each store lacked

    def resume(
        self, store: Store, schema: DatasetSchema, task: ChunkTask, jobs: Sequence[Job[Any]]
    ) -> OpenStore:
        """Keep the finished chunks of this very task and job, and clear out what no job writes."""
        shared = cache_key(store, task)
        keys = cache_keys((shared, job) for job in jobs)
        pairs = zip(jobs, keys, strict=True)
        named = {f"{store.name_of(job.window)}.{key}": job for job, key in pairs}
        done = read_checkpoints(store.place, list(named))
        discard_checkpoints(store.place, done)
        found = begin_store(store, schema, store.keys_of(job.window for job in jobs))
        self.computed[store.place.name.removesuffix(".zarr")] = len(named) - len(done)
        return OpenStore(store, schema, self.fence, named, done, found)

    def fill(
        self,
        doing: str,
        store: Store,
        schema: DatasetSchema,
        task: ChunkTask,
        jobs: Sequence[Job[Any]],
        serving: Callable[[list[Job[Any]]], AbstractContextManager[Any]] = nullcontext,
    ) -> list[ChunkResult]:
        """Make the chunks that a store lacks, and mark it complete. Returns every job's result.

        `serving` is given the unfinished jobs, and keeps any files that they need while they run.
        """
        opened = self.resume(store, schema, task, jobs)
        with serving([job for _, job in opened.jobs_left]):
            made = self.workers.each(doing, opened.writing(task), opened.jobs_left)
        return opened.finish(made)


@contextmanager
def open_session(
    folder: OutputFolder,
    record: dict[str, Any],
    executor_config: ExecutorConfig,
    progress: Progress,
    needs: Callable[[FencingToken], Needs],
    results: Sequence[str] = (),
) -> Iterator[Session]:
    """The record is saved before and after the block, which adds its figures to it.

    `needs` gives what the workers of the user's own cluster must have. `results` names the files
    that the block withdraws, of which the last complete set is kept until it ends well.
    """
    with locked(folder.place) as fence, executor_config.open() as executor:
        if isinstance(executor, DaskExecutor) and not executor.is_own:
            executor.require(needs(fence), progress.say)
        previous = keep_previous(folder, record, results)
        pointer = {"previous": previous} if previous else {}
        make_room(folder, record)
        write_record(folder, record | pointer)
        folder.remove(record["report"])
        session = Session(folder, fence, Workers(executor, progress))
        try:
            yield session
            fence.check()
        except (Exception, KeyboardInterrupt) as error:
            stop_waiting()
            if previous:
                error.add_note(f"The last complete tables and report are in {folder / previous}.")
            if isinstance(error, Exception):
                with suppress(StormgridError, OSError):  # the disk may be full
                    fence.check()
                    write_record(folder, record | pointer | {"error": redact(str(error))})
            raise
        record |= {"computed_chunks": session.computed, "complete": True}
        write_record(folder, record)
        discard_previous(folder, record["command"])
