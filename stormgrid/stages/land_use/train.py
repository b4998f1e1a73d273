"""Land use from labels: train a model on the cube."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pystac
from odc.geo.geobox import GeoBox
from pydantic import Field, StrictBool, model_validator

from stormgrid.bayes.learn import NetworkParams
from stormgrid.config.layers import CollectionConfig
from stormgrid.config.types import Integer, Names
from stormgrid.cube.composite import Composite
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.result_cache import cached, is_cached, remember
from stormgrid.engine.session import Workers
from stormgrid.errors import warn
from stormgrid.grid.coordinates import crs_of, lon_lat_bounds
from stormgrid.grid.windows import Window, overlap, pad_window, place_in
from stormgrid.io.rasters import band_count
from stormgrid.io.vectors import warn_of_vector_keys
from stormgrid.landuse.clues import clues_of
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import DEFAULT_INPUTS, resolve_features
from stormgrid.landuse.label_counts import LabelCounts, count_training_labels
from stormgrid.landuse.labels import Labels, RasterLabels, everywhere, open_labels
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.landuse.training.fit import train_model
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.sampling import (
    DEFAULT_SAMPLES,
    ChunkFunction,
    MapChunks,
    Sampler,
    no_imagery_error,
)
from stormgrid.landuse.training.training_set import wanted_features
from stormgrid.loads.coefficients import BUILT_IN, Coefficients
from stormgrid.loads.crosswalk import missing_codes_of_likely_legend, rows_given, rows_of_legend
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Plan, Run, Stage
from stormgrid.stages.imagery.imagery import Imagery, StoredCube
from stormgrid.stages.land_use.coefficients import ClassesConfig, nodata_codes_of_table
from stormgrid.stages.land_use.sources import (
    ContextConfig,
    LabelsConfig,
    SourceClasses,
    find_land_cover,
)

TRAINED_WITH = "trained_with.json"  # the key of the settings that the folder's model came from
_CACHE = "training.json"
_FITTING_BYTES = 100_000_000  # with the usual number of samples
_COUNTING_BYTES_PER_PIXEL = 160  # four threads place a chunk each on the labels
_SAMPLING_BYTES = 250_000_000  # the batches round the samples, and the folds' tables


class TrainConfig(LabelsConfig, ContextConfig):
    samples: Integer = Field(DEFAULT_SAMPLES, ge=1, le=5_000_000)
    """The most labelled pixels to train on."""
    structure: str = NetworkParams.structure
    """The shape of the network: "tan", "naive", "mwst", "selective" or "joint"."""
    n_states: Integer = NetworkParams.n_states
    """The most states that an input is cut into, from 2 to 64."""
    discretisation: str = NetworkParams.discretisation
    """How inputs are cut into states: "equal_frequency", "equal_width", "standard_deviation" or
    "entropy"."""
    inputs: Names = DEFAULT_INPUTS
    """What the model reads, such as `["bands", "ndvi"]`."""
    priors: Any = "labels"
    """How common each class is taken to be: "labels", "equal", or weights such as `{ forest = 6,
    urban = 4 }`. Drawn polygons do not show the true shares."""
    method: str = TrainingOptions.method
    """The classifier: "bayes_net", "maximum_likelihood", "minimum_distance", "parallelepiped",
    "isodata" or "kmeans"."""
    clusters: Integer = TrainingOptions.clusters
    """About how many clusters "isodata" and "kmeans" look for, up to 64."""
    texture: StrictBool = TrainingOptions.texture
    """Whether the context also uses each band's mean and deviation over 3 and 9 pixels."""

    @property
    def options(self) -> TrainingOptions:
        return TrainingOptions(
            params=NetworkParams(self.structure, self.n_states, discretisation=self.discretisation),
            samples=self.samples,
            inputs=self.inputs,
            priors=self.priors,
            context=self.context,
            method=self.method,
            clusters=self.clusters,
            texture=self.texture,
        )

    @model_validator(mode="after")
    def _has_sound_options(self) -> Self:
        _ = self.options
        return self


@dataclass(frozen=True)
class OverBands:
    """A chunk function of training, with what reads its bands: the cube, or else the scenes."""

    function: ChunkFunction
    scenes: Composite
    cube: StoredCube | None
    cube_has_labels: bool = False  # and their halos, so that its gaps elsewhere do not matter

    def __call__(self, window: Window) -> Any:
        features = self.function.features
        padded = pad_window(window, self.function.halo, features.grid)
        if self.cube and (
            in_cube := padded if self.cube_has_labels else self.cube.holding(features.grid, padded)
        ):
            return self.function(window, self.cube.cache.read(features.bands, in_cube))
        return self.function(window, self.scenes(padded))


@dataclass(frozen=True)
class Training:
    """All that a model is learned from. Its cache key is that of the model."""

    config: TrainConfig
    imagery: Imagery
    labelled: LabelCounts
    layers: dict[str, Ancillary]
    tiles: list[pystac.Item] = field(compare=False)  # they count as the labels' rasters

    @classmethod
    def of(cls, plan: Plan, imagery: Imagery | None = None) -> Self:
        config, imagery, domain = plan.section(TrainConfig), imagery or plan[Imagery], plan[Domain]
        layers = config.open_layers(domain.grid)
        wanted_features(Features((), imagery.contents, domain.grid, layers), config.options)
        labels, tiles = open_training_labels(config, plan)
        count = partial(
            count_training_labels,
            scenes=domain.source_grid,
            area=domain.window,
            coverage=domain.tiles,
            chunk=domain.chunk,
            wanted=config.samples,
        )
        labelled = count(labels).checked("the scenes")
        if not plan.get(Coefficients) and (fewer := without_likely_nodata(labelled)):
            labelled = count(fewer)
        config.options.check_for(labelled.legend, has_labels=config.labels is not None)
        return cls(config, imagery, labelled, layers, tiles)

    def source_classes(self) -> SourceClasses:
        clues = clues_of(self.labelled.labels)
        return SourceClasses(self.labelled.legend, layers_read=tuple(self.layers), clues=clues)

    def features_on(self, grid: GeoBox) -> Features:
        return Features((), self.imagery.contents, grid, self.layers)

    @property
    def available(self) -> Features:
        return self.features_on(self.labelled.grid)

    def chunk_mapper(self, workers: Workers, cube: StoredCube | None) -> MapChunks:
        """It reads the cube where that holds the labels, and elsewhere the scenes."""
        composite, grid = self.imagery.ready_to_read(workers), self.labelled.grid
        labels = self.labelled.labels
        only = labels.only if isinstance(labels, RasterLabels) else None

        def map_chunks(doing: str, function: ChunkFunction, windows: list[Window]) -> list[Any]:
            def attempt(scenes: Composite) -> list[Any]:
                if cube and only and cube.covers(grid, only.padded(function.halo)):
                    task = OverBands(function, scenes.without_scenes(), cube, cube_has_labels=True)
                else:
                    task = OverBands(function, scenes.on(grid), cube)
                return workers.each(doing, task, windows)

            return self.imagery.skips.trying(attempt, composite)

        return map_chunks

    def bytes_beyond(self, cube: GeoBox) -> int:
        """Of the scenes' pixels in the chunks that hold labels outside the cube."""
        grid, windows = self.labelled.grid, self.labelled.windows
        if grid == cube:
            return 0
        scenes = self.imagery.composite.on(grid)
        shared = [part for window in windows if (part := overlap(window, place_in(grid, cube)))]
        return max(scenes.reading_cost(windows).n_bytes - scenes.reading_cost(shared).n_bytes, 0)

    def learn(self, map_chunks: MapChunks) -> Model:
        return train_model(self.labelled, self.available, self.config.options, map_chunks)

    def check_pixels(self) -> None:
        """That the scenes show some of the labels."""
        self.imagery.skips.trying(self._look_at_labels, self.imagery.composite)

    def _look_at_labels(self, composite: Composite) -> None:
        if composite.is_remote:
            return check_one_header(composite)
        labelled, available = self.labelled, self.available
        read = composite.on(labelled.grid)
        bands = replace(available, inputs=resolve_features("bands", available.cube))
        counter = Sampler(labelled.labels, labelled.legend, bands, np.zeros(len(labelled.counts)))
        if not any(counter(window, read(window))[1].any() for window in labelled.windows):
            raise no_imagery_error(labelled)


def check_one_header(composite: Composite) -> None:
    """For remote scenes, whose pixels would be fetched twice if they were checked."""
    raster = composite.scenes[0].rasters[0]
    band_count(raster.href, "band", raster.access)


def open_training_labels(config: TrainConfig, plan: Plan) -> tuple[Labels, list[pystac.Item]]:
    domain, nodata = plan[Domain], config.nodata_values + nodata_codes_of_table(plan)
    if config.labels is None:
        return everywhere(domain.source_grid), []
    if isinstance(config.labels, CollectionConfig):
        warn_of_vector_keys("a collection's tile", column=config.column, layer=config.layer)
        bbox = lon_lat_bounds(tuple(domain.grid.boundingbox), crs_of(domain.grid))
        return find_land_cover(config.labels, bbox, nodata)
    labels = open_labels(config.labels, config.column, config.layer, nodata)
    labels.warn_of_fills(domain.grid)
    return labels, []


def without_likely_nodata(labelled: LabelCounts) -> RasterLabels | None:
    """For when no table says what the labels' legend is. None if they need no change."""
    labels = labelled.labels
    if not isinstance(labels, RasterLabels) or labels.nodata:
        return None
    if not (codes := missing_codes_of_likely_legend(labelled.legend.labels)):
        return None
    warn(
        f"{labels.subject} holds NLCD's codes and {codes[0]}, which NLCD keeps for no data, so it "
        "is left out. If it is a class, set `nodata` to a value that the labels do not hold."
    )
    return replace(labels, nodata=codes)


def with_rows(model: Model, plan: Plan) -> Model:
    """The model keeps the rows that its labels were given, for when it is used again."""
    config, table = plan.section(ClassesConfig), plan.get(Coefficients)
    rows = rows_given(model.legend, config.classes, table)
    source = plan.get(SourceClasses)  # clusters have none yet
    if source and (table is None or table.name in BUILT_IN):  # else the codes are the table's
        rows = rows_of_legend(model.legend, source.clues, config.legend) | rows
    return replace(model, rows=rows)


@dataclass(frozen=True)
class TrainStage(Stage):
    timing = "train"
    serves = "training, and a saved `model` or a finished `map` is used as it is"

    config: TrainConfig
    training: Training

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if plan.get(SourceClasses):
            return None
        training = plan.provide(Training.of(plan))
        plan.provide(training.source_classes())
        return cls(training.config, training)

    @property
    def items(self) -> list[pystac.Item]:
        return self.training.tiles

    def state(self, plan: Plan) -> Any:
        """Once there is a model, `update` keeps it, whatever it was trained from."""
        return model.to_dict() if (model := plan.get(Model)) else self

    def cost(self, plan: Plan) -> Cost:
        passes, pixels = 2 if self.config.context else 1, plan[Domain].pixels_per_task
        n_inputs = len(wanted_features(self.training.available, self.config.options).inputs)
        return Cost(
            tasks=passes * len(self.training.labelled.windows),
            bytes_to_read=self.training.bytes_beyond(plan[Domain].grid),
            task_bytes=_SAMPLING_BYTES + pixels * (8 * n_inputs + 40),
            client_peak_bytes=_FITTING_BYTES + _COUNTING_BYTES_PER_PIXEL * pixels,
        )

    def check_pixels(self, plan: Plan) -> None:
        if not is_cached(plan.folder, _CACHE, cache_key(self.training)):
            self.training.check_pixels()

    def run(self, run: Run) -> None:
        plan = run.plan
        training = plan.provide(replace(self.training, imagery=plan[Imagery]))

        def learn() -> dict[str, Any]:
            map_chunks = training.chunk_mapper(run.session.workers, plan[StoredCube])
            return training.learn(map_chunks).to_dict()

        model = model_from_dict(cached(run.folder, _CACHE, cache_key(training), learn))
        remember(run.folder, TRAINED_WITH, {"settings": settings_of(self.config)})
        plan.provide(with_rows(model, plan))


def settings_of(config: TrainConfig) -> dict[str, Any]:
    """Those that shape a model, as plain data. Paths are left out, since folders move."""
    return config.model_dump(mode="json", exclude={"labels", "ancillary"})
