"""The cube: a cloud-free composite of the scenes, stored chunk by chunk."""

import math
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.catalog.criteria import parse_periods
from stormgrid.config.types import Section, one_of
from stormgrid.cube.composite import METHODS, STACK_BYTES, Composite
from stormgrid.cube.histogram_matching import matched
from stormgrid.engine.cache_keys import absent_files, cache_key, cache_keys
from stormgrid.engine.checkpoints import Arrays, CheckpointedTask, ChunkResult, Job
from stormgrid.engine.result_cache import recall, remember
from stormgrid.engine.session import Workers
from stormgrid.errors import UnreadableError, recording_warnings, warn
from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.resample import source_window
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import (
    Window,
    out_to_limits,
    overlap,
    place_in,
    relative_to,
    shape_of,
    whole,
)
from stormgrid.io.remote.outages import absent
from stormgrid.io.zarr.halo_cache import HaloCache
from stormgrid.io.zarr.metadata import store_for
from stormgrid.landuse.features.spec import CubeContents
from stormgrid.stages.area import Domain
from stormgrid.stages.base import Cost, Plan, Run, Stage
from stormgrid.stages.scenes import ScenesStage, describe_scenes
from stormgrid.stages.steps import Block, Step, band_key
from stormgrid.stages.unreadable import UnreadableScenePolicy

CUBE = "cube.zarr"
_MARGIN_STEP = 16  # so that a small change to a halo does not fetch the edge chunks again
_SCRATCH_BYTES_PER_PIXEL = 80  # masks, resampling indices and codec buffers


class CompositeConfig(Section):
    composite: Annotated[str, one_of(METHODS, "composite")] = METHODS[0]


class CubeConfig(CompositeConfig):
    match_histograms: bool = False


@dataclass(frozen=True)
class Imagery:
    """A composite that is planned or stored, and the keys of its parts."""

    config: CubeConfig
    composite: Composite
    skips: UnreadableScenePolicy = field(compare=False)

    @property
    def contents(self) -> CubeContents:
        composite = self.composite
        return CubeContents(
            encodings=composite.encodings,
            n_steps=len(composite.steps),
            note=composite.note,
            quantity=composite.quantity,
            dates=tuple(composite.dates),
            pixel_size_m=pixel_size_m(composite.grid),
        )

    def __cache_key__(self) -> str:
        return self.key_under(None)

    def key_under(self, window: Window | None) -> str:
        """It covers just the scenes that can change the window."""
        composite = self.composite
        by_period = composite.steps
        if window and not self.config.match_histograms:  # else any scene can change any other
            by_period = [composite.deciding(at, window) for at in range(len(by_period))]
        scenes = [[self._scene_keys[id(scene)] for scene in own] for own in by_period]
        return cache_key(self._key_without_scenes, scenes)

    @cached_property
    def _key_without_scenes(self) -> str:
        # Periods and curves act only through the scenes, and a trailing period moves every day.
        return cache_key(self.config, replace(self.composite, scenes=(), periods=(), curves={}))

    @cached_property
    def _scene_keys(self) -> dict[int, str]:
        scenes = self.composite.scenes
        return dict(zip(map(id, scenes), cache_keys(scenes), strict=True))

    def without_skipped(self) -> "Imagery":
        kept = self.composite.without(record["file"] for record in self.skips.records)
        return (
            self
            if len(kept.scenes) == len(self.composite.scenes)
            else replace(self, composite=kept)
        )

    def ready_to_read(self, workers: Workers | None = None) -> Composite:
        """With histograms matched, if that is wanted. A worker does that, if there are any."""

        def on_a_worker(composite: Composite) -> Composite:
            assert workers
            ((curves, warnings),) = workers.each(
                "Matching histograms", MatchHistograms(composite), [None]
            )
            for message in warnings:
                warn(message)
            return replace(composite, curves=curves)

        if not self.config.match_histograms or self.composite.curves:
            return self.composite
        return self.skips.trying(on_a_worker if workers else matched, self.composite)


@dataclass(frozen=True)
class MatchHistograms:
    composite: Composite

    def __call__(self, _: None) -> tuple[Any, list[str]]:
        with recording_warnings(quietly=True) as warnings:
            return matched(self.composite).curves, warnings


@dataclass(frozen=True)
class StoredCube:
    cache: HaloCache
    tiles: TileMask  # those that it holds

    def holding(self, grid: GeoBox, window: Window) -> Window | None:
        """Where it holds all of a window of a grid that has the same pixels, if it does."""
        own = relative_to(window, place_in(grid, self.cache.grid))
        return (
            own
            if overlap(own, whole(self.cache.grid)) == own and self.tiles.under(own).all()
            else None
        )


class CubeChunk(NamedTuple):
    held: Window  # the chunk, and any margin beside it
    tiles: np.ndarray
    scenes_key: str


@dataclass(frozen=True)
class CubeTask:
    # Each job holds its own part of these, so that a new scene redoes only its own chunks.
    composite: Composite = field(compare=False)
    tiles: TileMask = field(compare=False)
    encodings: dict[str, Encoding]

    def __call__(self, job: Job[CubeChunk]) -> tuple[Arrays, ChunkResult]:
        held = job.payload.held
        layers = self.composite(held).items()
        return {n: self.tiles.blank(held, v, self.encodings[n].fill) for n, v in layers}, {}


@dataclass(frozen=True)
class ReturningErrors:
    """So that one pass finds all the scenes to skip."""

    task: CheckpointedTask

    def __call__(self, job: Any) -> Any:
        try:
            return self.task(job)
        except UnreadableError as error:
            return error


@dataclass(frozen=True)
class ReadBands(Step):
    cache: HaloCache
    names: tuple[str, ...]

    def __call__(self, block: Block) -> Arrays:
        bands = self.cache.read(self.names, block.window)
        return {band_key(name): values for name, values in bands.items()}


@dataclass(frozen=True)
class CubeStage(Stage):
    timing, may_write = "cube", (CUBE,)
    serves = ScenesStage.serves

    config: CubeConfig
    imagery: Imagery
    name: str = CUBE

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if (found := plan.get(ScenesStage)) is None:
            return None
        config, domain = plan.section(CubeConfig), plan[Domain]
        periods = parse_periods(found.config.dates)
        composite = Composite.of(found.scenes, periods, domain.grid, config.composite)
        composite.warn_if_heavy(domain.windows[0])
        return cls(config, plan.provide(Imagery(config, composite, found.skips)))

    def describe(self, plan: Plan) -> dict[str, Any]:
        composite = self.imagery.composite
        return {"scenes": describe_scenes(composite), "bands": list(composite.encodings)}

    def cost(self, plan: Plan) -> Cost:
        composite, domain = self.imagery.composite, plan[Domain]
        pixels, one_pixel = domain.pixels_per_task, (slice(0, 1), slice(0, 1))
        of_one_date = pixels * composite.stack_bytes(1, one_pixel)
        stack = min(STACK_BYTES, pixels * composite.stack_bytes(composite.most_days, one_pixel))
        stored = len(composite.steps) * of_one_date
        rasters = (raster for own in composite.steps for scene in own for raster in scene.rasters)
        return Cost(
            tasks=len(domain.mapped_windows),
            bytes_to_read=bytes_under(rasters, domain.grid),
            task_bytes=stack + 2 * (stored + of_one_date) + pixels * _SCRATCH_BYTES_PER_PIXEL,
            held_bytes=2 * stored,
        )

    def steps(self, plan: Plan) -> list[Step]:
        """Only the bands that a later stage asked for are read."""
        wanted = {band for stage in plan.stages for band in stage.bands(plan)}
        names = tuple(band for band in plan[Imagery].composite.encodings if band in wanted)
        return [ReadBands(plan[StoredCube].cache, names)]

    def check_pixels(self, plan: Plan) -> None:
        """Files that their server lacks, or that an earlier run could not decode, are not tried."""
        composite, skips = self.imagery.composite, self.imagery.skips
        errors: list[UnreadableError] = [
            absent(file.href) for file in absent_files(composite.scenes)
        ]
        known = recall(plan.folder, self._damage_list) if skips.allowed else {}
        for name, key in _keys_of(composite, known).items():
            if known[name]["key"] == key:
                errors.append(UnreadableError(known[name]["reason"], name))
        if errors:
            skips.drop(composite, errors)

    def run(self, run: Run) -> None:
        """It provides the imagery again, without any scenes that were skipped."""
        imagery, stored = self.build(run, "Building the cube")
        run.plan.provide(imagery)
        run.plan.provide(stored)
        run.record["scenes"] = describe_scenes(imagery.composite)

    def build(self, run: Run, doing: str) -> tuple[Imagery, StoredCube]:
        imagery = self.imagery.without_skipped()
        while not (built := _write_cube(run, imagery, self.name, doing)):
            imagery = imagery.without_skipped()
        if reasons := {record["file"]: record["reason"] for record in imagery.skips.records}:
            keys = _keys_of(self.imagery.composite, reasons).items()
            damaged = {name: {"key": key, "reason": reasons[name]} for name, key in keys}
            remember(run.folder, self._damage_list, damaged)
        return built

    @property
    def _damage_list(self) -> str:
        return f"{self.name.removesuffix('.zarr')}.damaged_files.json"


def _keys_of(composite: Composite, names: Collection[str]) -> dict[str, str]:
    """For those of these files that the scenes have: a key that changes when the file is mended."""
    rasters = (raster for scene in composite.scenes for raster in scene.rasters)
    named = {raster.name: raster for raster in rasters if raster.name in names}
    return dict(zip(named, cache_keys(named.values()), strict=True))


def _write_cube(
    run: Run, imagery: Imagery, name: str, doing: str
) -> tuple[Imagery, StoredCube] | None:
    """None if a scene had to be skipped, so that it must be tried again without."""
    domain, composite, skips = run.plan[Domain], imagery.composite, imagery.skips
    schema, margin = composite.schema(), _MARGIN_STEP * math.ceil(domain.margin / _MARGIN_STEP)
    store = store_for(run.folder / name, schema, domain.chunk, is_imagery=True)
    cache = HaloCache(store, domain.grid, domain.limits_with(margin))
    tiles = domain.tiles.padded(margin)
    task = CubeTask(composite, tiles, {name: each.encoding for name, each in schema.layers.items()})
    jobs = []
    for window in domain.windows:
        held = out_to_limits(window, domain.grid, cache.limits)
        if tiles.under(window).any() and composite.reaches(held):
            jobs.append(Job(window, CubeChunk(held, tiles.under(held), imagery.key_under(held))))
    opened = run.session.resume(store, schema, task, jobs)
    ready = imagery.ready_to_read(run.session.workers) if opened.jobs_left else composite
    if len(ready.scenes) < len(composite.scenes):  # matching met a damaged file
        return None

    writing = opened.writing(replace(task, composite=ready), cache)
    workers = run.session.workers
    started = workers.start(
        ReturningErrors(writing) if skips.allowed else writing, opened.jobs_left
    )
    try:
        made = workers.progress.track(doing, started, len(opened.jobs_left))
    except UnreadableError as error:
        made = [error]
    if errors := [each for each in made if isinstance(each, UnreadableError)]:
        skips.drop(composite, errors)
        return None
    opened.finish(made)
    return replace(imagery, composite=ready), StoredCube(cache, tiles)


def bytes_under(rasters: Iterable[Any], grid: GeoBox) -> int:
    """Of the rasters' pixels under the grid, once decompressed."""
    total = 0
    for (own_grid, dtype), count in Counter((r.grid, r.encoding.dtype) for r in rasters).items():
        if under := source_window(own_grid, grid, whole(grid), padded=False):
            total += count * math.prod(shape_of(under)) * np.dtype(dtype).itemsize
    return total
