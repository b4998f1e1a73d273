"""The heavy stages of a run: the cube, training, and the mosaic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stormgrid.bayes.learn import import_pgmpy
from stormgrid.cube.composite import Composite
from stormgrid.io.stores import Store, create_store, finish_store
from stormgrid.landuse.census import Census
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.legend import CONFIDENCE
from stormgrid.landuse.model import Model
from stormgrid.landuse.samples import Drawn, Sampler, draw_samples, no_imagery_error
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


def check_labels_have_imagery(census: Census, composite: Composite) -> None:
    """The one check that needs the scenes' pixels. It usually stops at the first chunk."""
    contents, read = cube_contents(composite), replace(composite, grid=census.grid)
    counter = Sampler(
        census.labels, census.grid, census.legend, contents, np.zeros(len(census.counts))
    )
    if not any(counter(window, read(window))[1].any() for window in census.windows):
        raise no_imagery_error(census)


@dataclass(frozen=True)
class Stages:
    plan: Plan
    workers: Workers
    progress: Progress

    def _run(self, doing: str, task: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
        return self.progress.track(doing, self.workers.map(task, jobs), len(jobs))

    def write_cube(self, composite: Composite, path: Path) -> Store:
        plan = self.plan
        store = create_store(path, composite.layout(), plan.settings.output.chunk)
        written = self.workers.map(CubeTask(composite, store), plan.windows)
        if isinstance(plan.land_use, Census):
            import_pgmpy()  # while the workers are busy
        self.progress.track("Building the cube", written, len(plan.windows))
        finish_store(store)
        return store

    def train(self, census: Census, composite: Composite, cube: Store) -> Model:
        contents, given = cube_contents(composite), self.plan.settings.land_use
        read: ReadBands = StoredBands(cube, tuple(contents.encodings))
        if census.grid != composite.grid:  # there are labels beyond the cube
            read = replace(composite, grid=census.grid)

        def run(sampler: Sampler) -> list[Drawn]:
            return self._run("Sampling labels", SampleTask(read, sampler), census.windows)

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
