"""The mosaic: every stage's steps, fused into one task per chunk."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.engine.checkpoints import Arrays, ChunkResult, Job
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import Window, pad_within, shape_of
from stormgrid.io.storage.paths import LocalPath
from stormgrid.io.zarr.checksums import WORK
from stormgrid.io.zarr.metadata import store_for
from stormgrid.io.zarr.schema import DatasetSchema, noted
from stormgrid.loads.crosswalk import Crosswalk
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Plan, Run, Stage
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.land_use.sources import MAP_ID, FinishedMapConfig
from stormgrid.stages.steps import CLASSES, Block, Chunk, FusedSteps, Step
from stormgrid.zonal.staged import JobZones, Staging, on_worker
from stormgrid.zonal.sums import ZonalStats, ZonalSums

MOSAIC = "mosaic.zarr"
_UNMAPPED, _MAPPED_PIXELS = "unmapped", "mapped_pixels"
_SCRATCH_BYTES_PER_PIXEL = 80  # ground areas, zones' fractions, masks and codec buffers
_COPIES_OF_OUTLINES = 20  # as pages, as shapes, projected, in their union, and as edges
_CHUNK_BYTES, _JOB_BYTES_PER_ZONE = 20_000, 60  # on the client: a job, its key and its checkpoint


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
        """Per chunk."""
        return [ZonalSums.from_result(name, result) for result in self.results]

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
    """Only the tiles that the zones reach are kept, so that the chunk size changes no pixel."""

    tiles: TileMask = field(compare=False)  # each job holds its own part of it
    nodata_index: int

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
        n_mapped = np.count_nonzero(chunk.arrays[CLASSES] < self.nodata_index)
        return {_MAPPED_PIXELS: np.array(n_mapped)}


class MosaicChunk(NamedTuple):
    padded: Window  # the chunk and its halo
    zones: JobZones
    tiles: np.ndarray
    scenes_key: str | None
    has_source: bool


@dataclass(frozen=True)
class MosaicTask:
    grid: GeoBox
    steps: FusedSteps

    def __call__(self, job: Job[MosaicChunk]) -> tuple[Arrays, ChunkResult]:
        window, chunk = job
        stats = ZonalStats(self.grid, window, on_worker(chunk.zones, self.grid))
        if chunk.has_source:
            return self.steps(window, limits=chunk.padded, stats=stats)
        # Ground that no source shows still counts toward its watershed's area.
        return {}, stats.sum(np.zeros(shape_of(window), np.uint32), 1).to_result(_UNMAPPED)


@dataclass(frozen=True)
class MosaicStage(Stage):
    """Steps of the stages after this one see only the pixels that are kept."""

    timing, may_write = "mosaic", (MOSAIC,)

    def cost(self, plan: Plan) -> Cost:
        domain = plan[Domain]
        n_zones, outline_bytes = domain.zones_per_chunk
        pixel_bytes = _SCRATCH_BYTES_PER_PIXEL * domain.pixels_per_task
        is_in_bucket = not isinstance(plan.folder.place, LocalPath)
        return Cost(
            tasks=len(domain.mapped_windows),
            tasks_at_once=len(domain.windows),
            held_bytes=pixel_bytes + _COPIES_OF_OUTLINES * int(outline_bytes.max(initial=0)),
            client_bytes=_CHUNK_BYTES * len(n_zones) + _JOB_BYTES_PER_ZONE * int(n_zones.sum()),
            requests=staging_for(plan).n_requests(domain.mapped_windows) if is_in_bucket else 0,
        )

    def describe(self, plan: Plan) -> dict[str, Any]:
        domain = plan[Domain]
        return {
            "pixels": domain.grid.width * domain.grid.height,
            "chunks": len(domain.mapped_windows),
        }

    def steps(self, plan: Plan) -> list[Step]:
        return [MaskTiles(plan[Domain].tiles, len(plan[Crosswalk].legend))]

    def run(self, run: Run) -> None:
        mosaic = self._fill(run, MOSAIC, "Mapping loads")
        run.record[MAP_ID] = mosaic.schema.attributes[MAP_ID]
        run.record[_MAPPED_PIXELS] = int(mosaic.total(_MAPPED_PIXELS))

    def _job(self, plan: Plan, steps: FusedSteps, zones: JobZones) -> Job[MosaicChunk]:
        return mosaic_job(plan, steps, zones)

    def _fill(self, run: Run, name: str, doing: str) -> Mosaic:
        plan, domain = run.plan, run.plan[Domain]
        steps = FusedSteps(tuple(step for stage in plan.stages for step in stage.steps(plan)))
        assert steps.halo <= domain.margin, "a stage's steps reach farther than it declared"
        schema = steps.schema(domain.grid, noted(plan.note))
        store = store_for(run.folder / name, schema, domain.chunk)
        staging = staging_for(plan)
        jobs = [self._job(plan, steps, staging.under(window)) for window in domain.mapped_windows]
        jobs = [job for job in jobs if job.payload.has_source or len(job.payload.zones.indices)]
        task = MosaicTask(domain.grid, steps)
        results = run.session.fill(doing, store, schema, task, jobs, staging.serving)
        return plan.provide(Mosaic(schema, results))


def staging_for(plan: Plan) -> Staging:
    return Staging(plan[Domain].zones, plan.folder / WORK / "outlines")


def mosaic_job(plan: Plan, steps: FusedSteps, zones: JobZones) -> Job[MosaicChunk]:
    domain, imagery, window = plan[Domain], plan.get(Imagery), zones.window
    padded = pad_within(window, steps.halo, domain.limits)
    is_shown = imagery is None or imagery.composite.reaches(window)
    has_source = steps.reaches(window) and (
        is_shown or plan.section(FinishedMapConfig).map is not None
    )
    chunk = MosaicChunk(
        padded=padded,
        zones=zones,
        tiles=domain.tiles.under(window),
        scenes_key=imagery.key_under(padded) if imagery else None,
        has_source=has_source,
    )
    return Job(window, chunk)
