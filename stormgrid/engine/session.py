"""What every command's heavy part shares: a locked folder, workers, and stores that resume."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from stormgrid.engine.checkpoints import Job, Receipts, Summary, discard_receipts
from stormgrid.engine.cluster_check import check_cluster
from stormgrid.engine.executors import Cluster, Venue, Workers
from stormgrid.engine.lock import Claim, locked
from stormgrid.engine.output_folder import WORK, OutputFolder
from stormgrid.engine.progress import Progress
from stormgrid.engine.run_record import make_room, write_record
from stormgrid.errors import StormgridError, recording_warnings, warn
from stormgrid.io.rasters import Raster
from stormgrid.io.storage.urls import redact
from stormgrid.io.zarr.chunks import RIM_PIXELS
from stormgrid.io.zarr.metadata import begin_store, finish_store, mark_incomplete, store_for
from stormgrid.io.zarr.schema import Layout


@dataclass(frozen=True)
class Work:
    folder: OutputFolder
    claim: Claim
    workers: Workers
    progress: Progress
    computed: dict[str, int] = field(default_factory=dict)  # chunks that each store lacked

    def each(self, doing: str, task: Callable[[Any], Any], jobs: list[Any]) -> list[Any]:
        return self.progress.track(doing, self.start(task, jobs), len(jobs))

    def start(self, task: Callable[[Any], Any], jobs: list[Any]) -> Iterator[Any]:
        return self.workers.map(task, jobs) if jobs else iter(())

    def withdraw(self, store: str, *files: str) -> None:
        """So that an earlier run's results are not taken for this one's."""
        mark_incomplete(self.folder / store)
        for name in files:
            self.folder.remove(name)

    def receipts(self, name: str, layout: Layout, chunk: int, is_cube: bool = False) -> Receipts:
        place = self.folder / WORK / name.removesuffix(".zarr")
        rims = place / "rims" if is_cube and chunk > 4 * RIM_PIXELS else None
        store = store_for(self.folder / name, layout, chunk, rims, is_cube)
        return Receipts(store, place, self.claim)

    def resume(
        self, receipts: Receipts, layout: Layout, jobs: list[Job]
    ) -> tuple[dict[str, Summary], list[Job]]:
        """Clear out all that is not a finished chunk. Returns those, and the jobs that are left."""
        store = receipts.store
        wanted = {store.name_of(job.window): job.fingerprint for job in jobs}
        done, files = receipts.finished(wanted)
        discard_receipts(receipts.place, {chunk: wanted[chunk] for chunk in done})
        begin_store(store, layout, files)
        left = [job for job in jobs if store.name_of(job.window) not in done]
        self.computed[store.place.name.removesuffix(".zarr")] = len(left)
        return done, left

    def fill(
        self,
        doing: str,
        receipts: Receipts,
        layout: Layout,
        task: Callable[[Job], Summary],
        jobs: list[Job],
    ) -> list[Summary]:
        """Make the chunks that a store lacks, and mark it complete. Returns every job's summary."""
        name_of = receipts.store.name_of
        done, left = self.resume(receipts, layout, jobs)
        for job, summary in zip(left, self.each(doing, task, left), strict=True):
            done[name_of(job.window)] = summary
        self.claim.check()
        finish_store(receipts.store, layout)
        return [done[name_of(job.window)] for job in jobs]


@contextmanager
def working(
    folder: OutputFolder,
    record: dict[str, Any],
    venue: Venue,
    rasters: list[Raster],
    progress: Progress,
) -> Iterator[Work]:
    """The record is saved before and after the block, which adds its figures to it."""
    with locked(folder.place) as claim, venue.open() as workers:
        if isinstance(workers, Cluster) and not workers.is_own:
            check_cluster(workers.client, rasters, claim, progress.console.print)
        make_room(folder, record)
        write_record(folder, record)
        work = Work(folder, claim, workers, progress)
        try:
            yield work
            claim.check()
        except Exception as error:
            with suppress(StormgridError, OSError):  # the disk may be full
                claim.check()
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


def remembered(folder: OutputFolder, name: str, fingerprint: str, learn: Callable[[], Any]) -> Any:
    """The plain data that `learn` returns, with its warnings. A rerun does not call it again."""
    if not (kept := earlier_result(folder, name, fingerprint)):
        with recording_warnings(quietly=True) as warnings:
            kept = {"fingerprint": fingerprint, "warnings": warnings, "result": learn()}
        (folder / WORK / name).write(text := json.dumps(kept).encode())
        kept = dict(json.loads(text))
    for message in kept["warnings"]:
        warn(message)
    return kept["result"]
