"""What every command's heavy part shares: a locked folder, workers, and stores that resume."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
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
from stormgrid.engine.cluster_check import check_cluster
from stormgrid.engine.executors import DaskExecutor, Executor, ExecutorConfig
from stormgrid.engine.lock import FencingToken, locked
from stormgrid.engine.output_folder import OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import make_room, write_record
from stormgrid.errors import StormgridError
from stormgrid.io.remote.outages import stop_waiting
from stormgrid.io.signatures import InputFile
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
    """A store that is marked incomplete, and holds only the chunks that are still good."""

    store: Store
    schema: DatasetSchema
    fence: FencingToken
    jobs: dict[str, Job[Any]]  # by the name of each one's checkpoint
    done: dict[str, Checkpoint]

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
        """Clear out all that is not a finished chunk of this very task and job."""
        shared = cache_key(store, task)
        keys = cache_keys((shared, job) for job in jobs)
        pairs = zip(jobs, keys, strict=True)
        named = {f"{store.name_of(job.window)}.{key}": job for job, key in pairs}
        done = read_checkpoints(store.place, list(named))
        discard_checkpoints(store.place, done)
        own = f"{store.place.name}/"
        kept = {file.removeprefix(own) for each in done.values() for file in each.checksums}
        begin_store(store, schema, kept)
        self.computed[store.place.name.removesuffix(".zarr")] = len(named) - len(done)
        return OpenStore(store, schema, self.fence, named, done)

    def fill(
        self,
        doing: str,
        store: Store,
        schema: DatasetSchema,
        task: ChunkTask,
        jobs: Sequence[Job[Any]],
    ) -> list[ChunkResult]:
        """Make the chunks that a store lacks, and mark it complete. Returns every job's result."""
        opened = self.resume(store, schema, task, jobs)
        return opened.finish(self.workers.each(doing, opened.writing(task), opened.jobs_left))


@contextmanager
def open_session(
    folder: OutputFolder,
    record: dict[str, Any],
    executor_config: ExecutorConfig,
    progress: Progress,
    inputs: Callable[[], list[InputFile]],
) -> Iterator[Session]:
    """The record is saved before and after the block, which adds its figures to it.

    `inputs` gives the files that another machine's workers must be able to open.
    """
    with locked(folder.place) as fence, executor_config.open() as executor:
        if isinstance(executor, DaskExecutor) and not executor.is_own:
            check_cluster(executor.client, inputs(), fence, progress.say)
        make_room(folder, record)
        write_record(folder, record)
        session = Session(folder, fence, Workers(executor, progress))
        try:
            yield session
            fence.check()
        except KeyboardInterrupt:
            stop_waiting()
            raise
        except Exception as error:
            stop_waiting()
            with suppress(StormgridError, OSError):  # the disk may be full
                fence.check()
                write_record(folder, record | {"error": redact(str(error))})
            raise
        record |= {"computed_chunks": session.computed, "complete": True}
        write_record(folder, record)
