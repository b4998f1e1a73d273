"""The cube: a cloud-free composite of the scenes, stored chunk by chunk."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from stormgrid.catalog.criteria import parse_periods
from stormgrid.catalog.scene_table import SceneTable
from stormgrid.cube.composite import STACK_BYTES, Composite
from stormgrid.cube.prefetch import FILES_AHEAD
from stormgrid.engine.cache_keys import absent_files, cache_keys
from stormgrid.engine.checkpoints import CheckpointedTask, ChunkResult, Job
from stormgrid.engine.result_cache import recall, remember
from stormgrid.errors import UnreadableError
from stormgrid.grid.encoding import Encoding
from stormgrid.grid.tile_mask import TileMask
from stormgrid.grid.windows import Arrays, Window, out_to_limits
from stormgrid.io.reading import DECODERS
from stormgrid.io.remote.block_cache import MOST_KEPT_BYTES
from stormgrid.io.remote.outages import absent
from stormgrid.io.zarr.halo_cache import HaloCache
from stormgrid.io.zarr.metadata import store_for
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Lines, Stage
from stormgrid.stages.imagery.imagery import CubeConfig, Imagery, StoredCube
from stormgrid.stages.imagery.replaced_files import noting_replaced_files
from stormgrid.stages.imagery.scenes import ScenesStage, describe_scenes
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.steps import Block, Step, band_key

CUBE = "cube.zarr"
_MARGIN_MULTIPLE = 16  # so that a small change to a halo does not fetch the edge chunks again
_CLIENT_BYTES_PER_CHUNK = 12_000  # its job, and its checkpoint
_SCRATCH_BYTES_PER_PIXEL = 80  # masks, resampling indices and codec buffers


@dataclass(frozen=True)
class CubeChunk:
    held: Window  # the chunk, and any margin beside it
    tiles: np.ndarray
    scenes_key: str
    scenes: SceneTable = field(compare=False)  # only those that it needs; they count as their key


@dataclass(frozen=True)
class CubeTask:
    # Each job holds its own part of these, so that a new scene redoes only its own chunks.
    composite: Composite = field(compare=False)  # with no scenes
    tiles: TileMask = field(compare=False)
    encodings: dict[str, Encoding]

    def __call__(self, job: Job[CubeChunk]) -> tuple[Arrays, ChunkResult]:
        held = job.payload.held
        layers, decoders = replace(self.composite, scenes=job.payload.scenes).read(held)
        kept = {n: self.tiles.blank(held, v, self.encodings[n].fill) for n, v in layers.items()}
        return kept, {kind: _file_numbers(decoders, kind) for kind in DECODERS}


def _file_numbers(decoders: dict[str, str], kind: str) -> np.ndarray:
    """Numbers that stand for the names of the files that one decoder read, and take less room."""
    names = [name for name, decoder in decoders.items() if decoder == kind]
    return np.asarray(pd.util.hash_array(np.array(names, object)))


def _count_decoded(record: dict[str, Any], results: list[ChunkResult]) -> None:
    """Add a cube's files to the record. Chunks that an earlier run made count too."""
    counts = record.setdefault("files_decoded", dict.fromkeys(DECODERS, 0))
    for kind in DECODERS if results else ():
        counts[kind] += len(np.unique(np.concatenate([result[kind] for result in results])))


@dataclass(frozen=True)
class ReturningErrors:
    """A task that returns the error of an unreadable file, so that one pass finds them all."""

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
    sections = (CubeConfig,)
    needs = (Domain,)
    uses = (ScenesStage,)
    provides = (Imagery, StoredCube)
    revises = (Imagery,)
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
        composite = Composite.of(
            found.scenes, periods, domain.grid, config.composite, config.max_looks
        )
        composite.warn_if_heavy(domain.windows[0])
        return cls(config, plan.provide(Imagery(config, composite, found.skips)))

    def describe(self, plan: Plan) -> dict[str, Any]:
        composite = self.imagery.composite
        return {"scenes": describe_scenes(composite), "bands": list(composite.encodings)}

    def cost(self, plan: Plan) -> Cost:
        composite, domain = self.imagery.composite, plan[Domain]
        pixels, one_pixel = domain.pixels_per_task, (slice(0, 1), slice(0, 1))
        of_one_date = pixels * composite.bytes_per_pixel
        stack = min(STACK_BYTES, pixels * composite.stack_bytes(composite.most_days, one_pixel))
        stored = len(composite.scenes_by_period) * of_one_date
        to_read, n_requests = composite.reading_cost(domain.mapped_windows)
        on_the_way = MOST_KEPT_BYTES + FILES_AHEAD * pixels * np.dtype(np.uint16).itemsize
        fetched = min(to_read, on_the_way) if composite.is_remote else 0
        return Cost(
            tasks=len(domain.mapped_windows),
            bytes_to_read=to_read,
            task_bytes=stack
            + fetched
            + 2 * (stored + of_one_date)
            + pixels * _SCRATCH_BYTES_PER_PIXEL,
            held_bytes=2 * stored,
            requests=n_requests,
            client_bytes=_CLIENT_BYTES_PER_CHUNK * len(domain.mapped_windows),
        )

    def steps(self, plan: Plan) -> list[Step]:
        """Read from the cube only the bands that a later stage asked for."""
        wanted = {band for stage, view in plan.views() for band in stage.bands(view)}
        names = tuple(band for band in plan[Imagery].composite.encodings if band in wanted)
        return [ReadBands(plan[StoredCube].cache, names)]

    def key_under(self, plan: Plan, window: Window) -> str:
        return plan[Imagery].key_under(window)

    def preview(self, record: Mapping[str, Any]) -> Lines:
        yield f"Bands: {', '.join(record['bands'])}"

    def check_pixels(self, plan: Plan) -> None:
        """Refuse or skip files that their server lacks, or that an earlier run could not decode."""
        composite, skips = self.imagery.composite, self.imagery.skips
        files = (raster.file for scene in composite.scenes for raster in scene.rasters)
        errors: list[UnreadableError] = [absent(file.href) for file in absent_files(files)]
        known = recall(plan.folder, self._damage_list) if skips.allowed else {}
        for name, key in _keys_of(composite, known).items():
            if known[name]["key"] == key:
                errors.append(UnreadableError(known[name]["reason"], name))
        if errors:
            skips.drop(composite, errors)

    def store_requests(self, plan: Plan) -> int:
        """Count a chunk's requests: its bands and strips are written, and then read back.

        Up to eight neighbours read the strips.
        """
        composite = self.imagery.composite
        return 2 * len(composite.scenes_by_period) * len(composite.encodings) + 1 + 8

    def run(self, run: Run) -> None:
        """Build the cube, and revise the imagery to lack any scenes that were skipped."""
        imagery, stored = self.build(run, "Building the cube")
        run.plan.revise(imagery)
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
    """A key for each of these files that the scenes have, which changes when it is mended."""
    rasters = (raster for scene in composite.scenes for raster in scene.rasters) if names else ()
    named = {raster.name: raster for raster in rasters if raster.name in names}
    return dict(zip(named, cache_keys(named.values()), strict=True))


def _write_cube(
    run: Run, imagery: Imagery, name: str, doing: str
) -> tuple[Imagery, StoredCube] | None:
    """Write the cube. Return None if a scene had to be skipped, so that it is tried again."""
    domain, composite, skips = run.plan[Domain], imagery.composite, imagery.skips
    schema, margin = (
        composite.schema(),
        _MARGIN_MULTIPLE * math.ceil(domain.margin / _MARGIN_MULTIPLE),
    )
    store = store_for(run.folder / name, schema, domain.chunk, is_imagery=True)
    cache = HaloCache(store, domain.grid, domain.limits_with(margin))
    tiles = domain.tiles.padded(margin)
    encodings = {name: each.encoding for name, each in schema.layers.items()}
    task = CubeTask(composite.without_scenes(), tiles, encodings)
    jobs = []
    for window in domain.windows:
        held = out_to_limits(window, domain.grid, cache.limits)
        if tiles.under(window).any() and (scenes := composite.scenes_for(held)):
            chunk = CubeChunk(held, tiles.under(held), imagery.key_under(held), scenes)
            jobs.append(Job(window, chunk))
    opened = run.session.resume(store, schema, task, jobs)
    ready = imagery.ready_to_read(run.session.workers) if opened.jobs_left else composite
    if len(ready.scenes) < len(composite.scenes):  # matching met a damaged file
        return None

    writing = opened.writing(
        replace(task, composite=replace(task.composite, curves=ready.curves)), cache
    )
    workers = run.session.workers
    started = workers.start(
        ReturningErrors(writing) if skips.allowed else writing, opened.jobs_left, ready.is_remote
    )
    try:
        with noting_replaced_files(run.folder):
            made = workers.progress.track(doing, started, len(opened.jobs_left))
    except UnreadableError as error:
        made = [error]
    if errors := [each for each in made if isinstance(each, UnreadableError)]:
        skips.drop(composite, errors)
        return None
    _count_decoded(run.record, opened.finish(made))
    return imagery.with_curves(ready), StoredCube(cache, tiles)
