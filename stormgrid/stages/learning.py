"""Training on workers, and the preparation of scenes that it shares with the cube."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from stormgrid.cube.composite import Composite
from stormgrid.cube.histogram_matching import matched
from stormgrid.engine.executors import Executor
from stormgrid.engine.progress import Progress
from stormgrid.grid.windows import Window
from stormgrid.io.zarr.chunks import Store
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.model import Model
from stormgrid.landuse.training.fit import Levels, train_model
from stormgrid.landuse.training.sampling import ChunkFunction, MapChunks
from stormgrid.stages.plan import LandUsePlan
from stormgrid.stages.tasks import CubeOrScenes, OverBands, ReadBands, StoredBands


@dataclass(frozen=True)
class Learning:
    plan: LandUsePlan
    workers: Executor
    progress: Progress

    def prepared(self, composite: Composite) -> Composite:
        """With histograms matched, if that is wanted."""
        wanted = self.plan.settings.scenes
        is_due = wanted and wanted.match_histograms and not composite.curves
        return self.plan.skips.trying(matched, composite) if is_due else composite

    def runner(self, composite: Composite, cube: Store | None) -> MapChunks:
        """Training reads the cube, unless there is none or the labels reach beyond it."""

        def attempt(
            doing: str, function: ChunkFunction, windows: list[Window], scenes: Composite
        ) -> list[Any]:
            grid = function.features.grid
            read: ReadBands = replace(scenes, grid=grid)
            if cube and grid == composite.grid:
                read = CubeOrScenes(
                    StoredBands(cube, function.features.bands), self.plan.cube_coverage, scenes
                )
            return self.progress.track(
                doing, self.workers.map(OverBands(read, function), windows), len(windows)
            )

        return lambda *job: self.plan.skips.trying(partial(attempt, *job), composite)

    def train(
        self, labelled: LabelCounts, composite: Composite, cube: Store | None, levels: Levels
    ) -> Model:
        features = self.plan.features(composite, labelled.grid)
        options = self.plan.settings.land_use.options
        return train_model(
            labelled, features, options, self.runner(self.prepared(composite), cube), levels
        )
