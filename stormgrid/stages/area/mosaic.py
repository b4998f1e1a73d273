"""Fill a store with steps that are fused into one task per chunk, as every command does."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.engine.checkpoints import ChunkResult, Job
from stormgrid.errors import StageError
from stormgrid.grid.resample import source_window
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import Arrays, Window, pad_within, shape_of, whole
from stormgrid.io.storage.paths import LocalPath
from stormgrid.io.zarr.checksums import WORK
from stormgrid.io.zarr.metadata import store_for
from stormgrid.io.zarr.schema import DatasetSchema, noted
from stormgrid.landuse.legend import CLASSES
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Block, Chunk, FusedSteps, Step
from stormgrid.zonal.staged import JobZones, Staging, on_worker
from stormgrid.zonal.sums import ZonalStats, ZonalSums

MOSAIC = "mosaic.zarr"
MAPPED_PIXELS, _UNMAPPED = "mapped_pixels", "unmapped"
_SCRATCH_BYTES_PER_PIXEL = 80  # ground areas, zones' fractions, masks and codec buffers
_COPIES_OF_OUTLINES = 20  # as pages, as shapes, projected, in their union, and as edges
_CHUNK_BYTES, _JOB_BYTES_PER_ZONE = 20_000, 60  # on the client: a job, its key and its checkpoint


def year_prefix(year: int) -> str:
    """What the names of one year's results begin with."""
    return f"year.{year}/"


@dataclass(frozen=True)
class Mosaic:
    """A finished mosaic, and what its chunks' steps returned."""

    schema: DatasetSchema
    results: list[ChunkResult]

    def total(self, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """The sum of a result over the chunks that have it."""
        parts = (result[name] for result in self.results if name in result)
        return np.asarray(sum(parts, np.zeros(shape, np.int64)))

    def sums(self, name: str) -> list[ZonalSums | None]:
        """Each chunk's zonal sums of this name, or None for a chunk that has none."""
        return [ZonalSums.from_result(name, result) for result in self.results]

    def of_year(self, year: int) -> "Mosaic":
        """In a history, the results of the steps that ran on one year's map."""
        prefix = year_prefix(year)
        results = [
            {key.removeprefix(prefix): own for key, own in result.items() if key.startswith(prefix)}
            for result in self.results
        ]
        return Mosaic(self.schema, results)

    def take(self, name: str) -> Iterator[ZonalSums]:
        """The chunks' sums, for their only reader. They leave the results, to free memory."""
        for result in self.results:
            if sums := ZonalSums.from_result(name, result):
                for key in sums.to_result(name):
                    del result[key]
                yield sums

    @property
    def unmapped(self) -> list[ZonalSums | None]:
        """The zones' areas in the chunks that no source reaches."""
        return self.sums(_UNMAPPED)


@dataclass(frozen=True)
class MaskTiles(Step):
    """Keeps only the tiles that the zones reach, so that the chunk size changes no pixel."""

    tiles: TileMask = field(compare=False)  # each job holds its own part of it
    nodata_index: int | None = None  # of the classes, if there are any

    def __call__(self, block: Block) -> Arrays:
        if self.tiles.under(block.window).all():
            return {}
        nodata = {name: each.encoding.fill for name, each in block.variables.items()}
        outside = ~self.tiles.mask(block.window)
        for name, value in (nodata | {CLASSES: self.nodata_index}).items():
            if name in block.arrays:
                block.arrays[name][..., outside] = value  # in place, since the loads are large
        return {}

    def summarise(self, chunk: Chunk) -> ChunkResult:
        if self.nodata_index is None:
            return {}
        n_mapped = np.count_nonzero(chunk.arrays[CLASSES] < self.nodata_index)
        return {MAPPED_PIXELS: np.array(n_mapped)}


class MosaicChunk(NamedTuple):
    padded: Window  # the chunk and its halo
    zones: JobZones
    tiles: np.ndarray
    sources_key: str
    has_source: bool


@dataclass(frozen=True)
class MosaicTask:
    grid: GeoBox
    steps: FusedSteps

    def __call__(self, job: Job[MosaicChunk]) -> tuple[Arrays, ChunkResult]:
        window, chunk = job
        stats = ZonalStats(self.grid, window, on_worker(chunk.zones, self.grid))
        if chunk.has_source:
            return self.steps.layers(window, limits=chunk.padded, stats=stats)
        # Ground that no source shows still counts toward its watershed's area.
        return {}, stats.sum(np.zeros(shape_of(window), np.uint32), 1).to_result(_UNMAPPED)


def bytes_under(rasters: Iterable[Any], grid: GeoBox) -> int:
    """The size of the rasters' pixels under the grid, once decompressed."""
    total = 0
    for (own_grid, dtype), count in Counter((r.grid, r.encoding.dtype) for r in rasters).items():
        if under := source_window(own_grid, grid, whole(grid), padded=False):
            total += count * math.prod(shape_of(under)) * np.dtype(dtype).itemsize
    return total


def mosaic_cost(plan: Plan) -> Cost:
    """What `fill_mosaic` costs, whatever its steps are."""
    domain = plan[Domain]
    n_zones, outline_bytes = domain.zones_per_chunk
    pixel_bytes = _SCRATCH_BYTES_PER_PIXEL * domain.pixels_per_task
    is_in_bucket = not isinstance(plan.folder.place, LocalPath)
    return Cost(
        tasks=len(domain.mapped_windows),
        tasks_at_once=len(domain.windows),
        held_bytes=pixel_bytes + _COPIES_OF_OUTLINES * int(outline_bytes.max(initial=0)),
        client_bytes=_CHUNK_BYTES * len(n_zones) + _JOB_BYTES_PER_ZONE * int(n_zones.sum()),
        requests=_staging(plan).n_requests(domain.mapped_windows) if is_in_bucket else 0,
    )


def fill_mosaic(run: Run, name: str, doing: str, steps: Sequence[Step], **about: Any) -> Mosaic:
    """Write the steps' layers to the store `name`, keeping the chunks that are still good."""
    plan, domain, fused = run.plan, run.plan[Domain], FusedSteps(tuple(steps))
    if fused.halo > domain.margin:
        wide = ", ".join(type(step).__name__ for step in steps if step.halo)
        raise StageError(
            f"The steps {wide} read {fused.halo} pixels beyond a chunk, and their stages declared "
            f"{domain.margin}. Give each step's halo from its stage's class method `halo` too."
        )
    schema = fused.schema(domain.grid, about | noted(plan.note))
    store, staging = store_for(run.folder / name, schema, domain.chunk), _staging(plan)
    jobs = [mosaic_job(plan, fused, staging.under(window)) for window in domain.mapped_windows]
    jobs = [job for job in jobs if job.payload.has_source or len(job.payload.zones.indices)]
    task = MosaicTask(domain.grid, fused)
    return Mosaic(schema, run.session.fill(doing, store, schema, task, jobs, staging.serving))


def mosaic_job(plan: Plan, steps: FusedSteps, zones: JobZones) -> Job[MosaicChunk]:
    domain, window, views = plan[Domain], zones.window, list(plan.views())
    padded = pad_within(window, steps.halo, domain.limits)
    chunk = MosaicChunk(
        padded=padded,
        zones=zones,
        tiles=domain.tiles.under(window),
        sources_key=" ".join(filter(None, (each.key_under(own, padded) for each, own in views))),
        has_source=all(stage.reaches(view, window) for stage, view in views),
    )
    return Job(window, chunk)


def _staging(plan: Plan) -> Staging:
    return Staging(plan[Domain].zones, plan.folder / WORK / "outlines")
