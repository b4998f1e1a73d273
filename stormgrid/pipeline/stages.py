"""The heavy stages of a run: the cube, training, and the mosaic."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stormgrid.bayes.library import import_pgmpy
from stormgrid.cube.composite import Composite
from stormgrid.cube.matching import matched
from stormgrid.errors import UnreadableError
from stormgrid.io.grid import Window
from stormgrid.io.layout import Layout, noted
from stormgrid.io.stores import Store, create_store, finish_store
from stormgrid.landuse.census import Census
from stormgrid.landuse.legend import CONFIDENCE
from stormgrid.landuse.model import Model
from stormgrid.landuse.samples import ChunkFunction, Run
from stormgrid.landuse.training import train_model
from stormgrid.pipeline.cluster import Workers
from stormgrid.pipeline.map_source import MapSource
from stormgrid.pipeline.plan import LandUsePlan, Plan
from stormgrid.pipeline.progress import Progress
from stormgrid.pipeline.tasks import (
    ChunkSummary,
    CubeTask,
    MosaicTask,
    OverBands,
    ReadBands,
    StoredBands,
)


@dataclass(frozen=True)
class Stages:
    plan: LandUsePlan
    workers: Workers
    progress: Progress

    def _run(self, doing: str, task: Callable[[Any], Any], jobs: Sequence[Any]) -> list[Any]:
        return self.progress.track(doing, self.workers.map(task, jobs), len(jobs))

    def prepared(self, composite: Composite) -> Composite:
        """Without the scenes skipped so far, and with histograms matched if that is wanted."""
        skips, wanted = self.plan.skips, self.plan.settings.scenes
        composite = composite.without(record["file"] for record in skips.records)
        return skips.trying(matched, composite) if wanted and wanted.match_histograms else composite

    def write_cube(self, composite: Composite, path: Path) -> tuple[Composite, Store]:
        """The store, and the composite that it holds, which lacks any skipped scenes."""
        plan, wanted = self.plan, self.plan.settings.scenes
        is_matched = bool(wanted and wanted.match_histograms)
        store = create_store(path, composite.layout(), plan.settings.output.chunk)
        windows = plan.windows
        while windows:
            composite = self.prepared(composite)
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

    def runner(self, composite: Composite, cube: Store | None) -> Run:
        """Training reads the cube, unless there is none or the labels reach beyond it."""

        def attempt(
            doing: str, function: ChunkFunction, windows: list[Window], scenes: Composite
        ) -> list[Any]:
            read: ReadBands = replace(scenes, grid=function.features.grid)
            if cube and function.features.grid == composite.grid:
                read = StoredBands(cube, function.features.bands)
            return self._run(doing, OverBands(read, function), windows)

        return lambda *job: self.plan.skips.trying(partial(attempt, *job), composite)

    def train(self, census: Census, composite: Composite, cube: Store | None) -> Model:
        plan, given = self.plan, self.plan.settings
        levels = (
            plan.loads.direct_levels(given.loads.direct)
            if isinstance(plan, Plan) and given.loads
            else None
        )
        features = plan.features(composite, census.grid)
        return train_model(
            census, features, given.land_use.options, self.runner(composite, cube), levels
        )

    def write_mosaic(self, source: MapSource, path: Path) -> tuple[Layout, list[ChunkSummary]]:
        plan = self.plan
        assert isinstance(plan, Plan)
        join, loads = plan.join, plan.loads.model
        layers = {
            "land_use": join.legend.layer(join.row_names),
            "confidence": CONFIDENCE,
            **source.layers,
            **loads.layers,
        }
        attributes = noted(plan.note) | source.attributes | loads.attributes
        if plan.loads.applied:
            attributes["scenario"] = plan.loads.applied.name
        layout = Layout(plan.grid, layers, source.axes | loads.axes, attributes)
        store = create_store(path, layout, plan.settings.output.chunk)
        positions = np.array(
            [*map(join.legend.labels.index, source.legend.labels), len(join.legend)], np.uint16
        )
        task = MosaicTask(source.function, positions, plan.loads, store, tuple(layers))
        summaries = self._run(
            "Mapping loads", task, [(w, plan.zones.pieces(w)) for w in plan.windows]
        )
        finish_store(store)
        return layout, summaries
