"""What every command's heavy part shares: a locked folder, workers, and stores that resume."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from stormgrid.engine.checkpoints import ChunkCheckpoints, ChunkResult, Job, discard_checkpoints
from stormgrid.engine.cluster_check import check_cluster
from stormgrid.engine.executors import DaskExecutor, Executor, ExecutorConfig
from stormgrid.engine.lock import FencingToken, locked
from stormgrid.engine.output_folder import WORK, OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import make_room, write_record
from stormgrid.errors import StormgridError, recording_warnings, warn
from stormgrid.io.rasters import Raster
from stormgrid.io.storage.urls import redact
from stormgrid.io.zarr.chunks import RIM_PIXELS
from stormgrid.io.zarr.metadata import begin_store, finish_store, mark_incomplete, store_for
from stormgrid.io.zarr.schema import DatasetSchema


@dataclass(frozen=True)
class Session:
    folder: OutputFolder
    fence: FencingToken
    workers: Executor
    progress: Progress
    computed: dict[str, int] = field(default_factory=dict)  # chunks that each store lacked

    def each(self, doing: str, task: Callable[[Any], Any], jobs: list[Any]) -> list[Any]:
        return self.progress.track(doing, self.start(task, jobs), len(jobs))

    def start(self, task: Callable[[Any], Any], jobs: list[Any]) -> Iterator[Any]:
        return self.workers.map(task, jobs) if jobs else iter(())

    def invalidate(self, store: str, *files: str) -> None:
        """So that an earlier run's results are not taken for this one's."""
        mark_incomplete(self.folder / store)
        for name in files:
            self.folder.remove(name)

    def checkpoints(
        self, name: str, schema: DatasetSchema, chunk: int, is_cube: bool = False
    ) -> ChunkCheckpoints:
        place = self.folder / WORK / name.removesuffix(".zarr")
        rims = place / "rims" if is_cube and chunk > 4 * RIM_PIXELS else None
        store = store_for(self.folder / name, schema, chunk, rims, is_cube)
        return ChunkCheckpoints(store, place, self.fence)

    def resume(
        self, checkpoints: ChunkCheckpoints, schema: DatasetSchema, jobs: list[Job]
    ) -> tuple[dict[str, ChunkResult], list[Job]]:
        """Clear out all that is not a finished chunk. Returns those, and the jobs that are left."""
        store = checkpoints.store
        wanted = {store.name_of(job.window): job.fingerprint for job in jobs}
        done, files = checkpoints.finished(wanted)
        discard_checkpoints(checkpoints.place, {chunk: wanted[chunk] for chunk in done})
        begin_store(store, schema, files)
        left = [job for job in jobs if store.name_of(job.window) not in done]
        self.computed[store.place.name.removesuffix(".zarr")] = len(left)
        return done, left

    def fill(
        self,
        doing: str,
        checkpoints: ChunkCheckpoints,
        schema: DatasetSchema,
        task: Callable[[Job], ChunkResult],
        jobs: list[Job],
    ) -> list[ChunkResult]:
        """Make the chunks that a store lacks, and mark it complete. Returns every job's summary."""
        name_of = checkpoints.store.name_of
        done, left = self.resume(checkpoints, schema, jobs)
        for job, summary in zip(left, self.each(doing, task, left), strict=True):
            done[name_of(job.window)] = summary
        self.fence.check()
        finish_store(checkpoints.store, schema)
        return [done[name_of(job.window)] for job in jobs]


@contextmanager
def open_session(
    folder: OutputFolder,
    record: dict[str, Any],
    executor_config: ExecutorConfig,
    rasters: list[Raster],
    progress: Progress,
) -> Iterator[Session]:
    """The record is saved before and after the block, which adds its figures to it."""
    with locked(folder.place) as fence, executor_config.open() as workers:
        if isinstance(workers, DaskExecutor) and not workers.is_own:
            check_cluster(workers.client, rasters, fence, progress.console.print)
        make_room(folder, record)
        write_record(folder, record)
        work = Session(folder, fence, workers, progress)
        try:
            yield work
            fence.check()
        except Exception as error:
            with suppress(StormgridError, OSError):  # the disk may be full
                fence.check()
                write_record(folder, record | {"error": redact(str(error))})
            raise
        record |= {"computed_chunks": work.computed, "complete": True}
        write_record(folder, record)


def earlier_result(folder: OutputFolder, name: str, fingerprint: str) -> dict[str, Any] | None:
    """What `remembered` kept from the same inputs."""
    try:
        kept = json.loads((folder / WORK / name).read() or b"")
        return dict(kept) if kept["fingerprint"] == fingerprint else None
    except (ValueError, LookupError, TypeError):
        return None


def cached(folder: OutputFolder, name: str, fingerprint: str, learn: Callable[[], Any]) -> Any:
    """The plain data that `learn` returns, with its warnings. A rerun does not call it again."""
    if not (kept := earlier_result(folder, name, fingerprint)):
        with recording_warnings(quietly=True) as warnings:
            kept = {"fingerprint": fingerprint, "warnings": warnings, "result": learn()}
        (folder / WORK / name).write(text := json.dumps(kept).encode())
        kept = dict(json.loads(text))
    for message in kept["warnings"]:
        warn(message)
    return kept["result"]
