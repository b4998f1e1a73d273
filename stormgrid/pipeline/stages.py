"""The heavy stages of a run: the cube, training, and the mosaic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from stormgrid.bayes.learn import import_pgmpy
from stormgrid.cube.composite import Composite
from stormgrid.cube.matching import matched
from stormgrid.errors import UnreadableError
from stormgrid.io.grid import Window
from stormgrid.io.stores import Store, create_store, finish_store
from stormgrid.landuse.census import Census
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.legend import CONFIDENCE
from stormgrid.landuse.model import Model
from stormgrid.landuse.samples import Drawn, Sampler, draw_samples
from stormgrid.landuse.training import fit_model
from stormgrid.loads.join import Join
from stormgrid.loads.runoff import LoadModel
from stormgrid.loads.totals import Totals, add_up
from stormgrid.pipeline.cluster import Workers
from stormgrid.pipeline.plan import Plan, cube_contents
from stormgrid.pipeline.progress import Progress
from stormgrid.pipeline.tasks import (
    CubeTask,
    FromCube,
    FromMap,
    MosaicTask,
    ReadBands,
    SampleTask,
    StoredBands,
)


@dataclass(frozen=True)
class Stages:
    plan: Plan
    workers: Workers
    progress: Progress

    def _run(self, doing: str, task: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
        return self.progress.track(doing, self.workers.map(task, jobs), len(jobs))

    def write_cube(self, composite: Composite, path: Path) -> tuple[Composite, Store]:
        """The store, and the composite that it holds, which lacks any skipped scenes."""
        plan, wanted = self.plan, self.plan.settings.scenes
        is_matched = bool(wanted and wanted.match_histograms)
        composite = composite.without(record["file"] for record in plan.skips.records)
        store = create_store(path, composite.layout(), plan.settings.output.chunk)
        windows = plan.windows
        while windows:
            composite = plan.skips.trying(matched, composite) if is_matched else composite
            if not (errors := self._write_chunks(composite, store, windows)):
                break
            kept = plan.skips.drop(composite, errors)
            lost = [scene for scene in composite.scenes if scene not in kept.scenes]
            windows = [
                w for w in plan.windows if is_matched or any(composite.touches(s, w) for s in lost)
            ]
            composite = kept
        finish_store(store, composite.layout().attributes)
        return composite, store

    def _write_chunks(
        self, composite: Composite, store: Store, windows: list[Window]
    ) -> list[UnreadableError]:
        written = self.workers.map(CubeTask(composite, store, self.plan.skips.allowed), windows)
        if isinstance(self.plan.land_use, Census):
            import_pgmpy()  # while the workers are busy
        try:
            return list(
                filter(None, self.progress.track("Building the cube", written, len(windows)))
            )
        except UnreadableError as error:
            return [error]

    def train(self, census: Census, composite: Composite, cube: Store) -> Model:
        contents, given = cube_contents(composite), self.plan.settings.land_use

        def sample(sampler: Sampler, scenes: Composite) -> list[Drawn]:
            read: ReadBands = StoredBands(cube, tuple(contents.encodings))
            if census.grid != composite.grid:  # there are labels beyond the cube
                read = replace(scenes, grid=census.grid)
            return self._run("Sampling labels", SampleTask(read, sampler), census.windows)

        def run(sampler: Sampler) -> list[Drawn]:
            return self.plan.skips.trying(partial(sample, sampler), composite)

        return fit_model(draw_samples(census, contents, given.samples, run), contents, given.recipe)

    def classifier(self, model: Model, composite: Composite, cube: Store) -> FromCube:
        classifier = Classifier.compile(model, cube_contents(composite))
        return FromCube(StoredBands(cube, tuple(classifier.encodings)), classifier)

    def write_mosaic(
        self, land_use: FromCube | FromMap, join: Join, path: Path
    ) -> tuple[Totals, int]:
        """The totals, and the number of pixels that got a class."""
        plan, loads = self.plan, LoadModel.of(join)
        codes = join.legend.layer(join.row_names)
        layout = loads.layout(plan.grid, plan.note, land_use=codes, confidence=CONFIDENCE)
        store = create_store(path, layout, plan.settings.output.chunk)
        task = MosaicTask(land_use, join.legend, loads, plan.rainfall, plan.grid, store)
        jobs = [(window, plan.zones.pieces(window)) for window in plan.windows]
        sums, mapped_pixels = zip(*self._run("Mapping loads", task, jobs), strict=True)
        finish_store(store)
        return add_up(plan.zones, sums, loads.pollutants, plan.note), sum(mapped_pixels)
