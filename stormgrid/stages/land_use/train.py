"""Land use from labels: train a model on the cube."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pystac
from pydantic import Field, StrictBool, model_validator

from stormgrid.bayes.learn import NetworkParams
from stormgrid.config.layers import CollectionConfig
from stormgrid.config.types import Integer, Names
from stormgrid.cube.composite import Composite
from stormgrid.engine.cache_keys import cache_key
from stormgrid.engine.result_cache import is_cached, remember
from stormgrid.errors import warn
from stormgrid.grid.coordinates import crs_of, lon_lat_bounds
from stormgrid.grid.windows import overlap, place_in
from stormgrid.io.rasters import band_count
from stormgrid.io.vectors import warn_of_vector_keys
from stormgrid.landuse.classifiers.gaussian import UNSUPERVISED
from stormgrid.landuse.clues import Clues, clues_of
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import DEFAULT_INPUTS, resolve_features
from stormgrid.landuse.label_counts import LabelCounts, count_training_labels
from stormgrid.landuse.labels import Labels, RasterLabels, everywhere, open_labels
from stormgrid.landuse.model import Model
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.sampling import DEFAULT_SAMPLES, Sampler, no_imagery_error
from stormgrid.landuse.training.training_set import wanted_features
from stormgrid.loads.coefficients import BUILT_IN, Coefficients
from stormgrid.loads.crosswalk import missing_codes_of_likely_legend, rows_given, rows_of_legend
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.imagery.scenes import SearchConfig
from stormgrid.stages.land_use.coefficients import ClassesConfig, nodata_codes_of_table
from stormgrid.stages.land_use.learning import TRAINED, Training, TrainingPixels
from stormgrid.stages.land_use.sources import (
    ContextConfig,
    LabelsConfig,
    SourceClasses,
    find_land_cover,
)
from stormgrid.stages.plan import Plan, Run
from stormgrid.stages.schema import PipelineFile

TRAINED_WITH = "trained_with.json"  # the key of the settings that the folder's model came from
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


def plan_training(plan: Plan) -> Training:
    """Open and count the pipeline's labels, and check them against its options."""
    config, domain = plan.section(TrainConfig), plan[Domain]
    layers = config.open_layers(domain.grid)
    wanted_features(Features((), plan[Imagery].contents, domain.grid, layers), config.options)
    labels, tiles = _open_labels(config, plan)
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
    return Training(config.options, labelled, layers, tiles)


def check_labels_are_seen(training: Training, imagery: Imagery) -> None:
    """Refuse scenes that show none of the labels."""

    def look(composite: Composite) -> None:
        if composite.is_remote:
            return check_one_header(composite)
        labelled, available = training.labelled, training.available(imagery.contents)
        read = composite.on(labelled.grid)
        bands = replace(available, inputs=resolve_features("bands", available.cube))
        counter = Sampler(labelled.labels, labelled.legend, bands, np.zeros(len(labelled.counts)))
        if not any(counter(window, read(window))[1].any() for window in labelled.windows):
            raise no_imagery_error(labelled)

    imagery.skips.trying(look, imagery.composite)


def _bytes_beyond(labelled: LabelCounts, imagery: Imagery) -> int:
    """The size of the scenes' pixels in the chunks that hold labels outside the cube."""
    grid, windows, cube = labelled.grid, labelled.windows, imagery.composite.grid
    if grid == cube:
        return 0
    scenes = imagery.composite.on(grid)
    shared = [part for window in windows if (part := overlap(window, place_in(grid, cube)))]
    return max(scenes.reading_cost(windows).n_bytes - scenes.reading_cost(shared).n_bytes, 0)


def check_one_header(composite: Composite) -> None:
    """Open one file of remote scenes, whose pixels would be fetched twice if they were checked."""
    raster = composite.scenes[0].rasters[0]
    band_count(raster.href, "band", raster.access)


def _open_labels(config: TrainConfig, plan: Plan) -> tuple[Labels, list[pystac.Item]]:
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
    """Take NLCD's code for no data out of labels that look like NLCD's, or else return None."""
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


@dataclass(frozen=True)
class LabelRows:
    """The part of a model that keeps the rows that its labels were given, for its next use."""

    config: ClassesConfig = field(default_factory=ClassesConfig)
    table: Coefficients | None = None
    clues: Clues | None = None  # to the labels' legend; clusters have none

    def add_to(self, model: Model, pixels: TrainingPixels | None = None) -> Model:
        rows = rows_given(model.legend, self.config.classes, self.table)
        # With the user's own table, the codes are that table's and no legend's.
        if self.clues is not None and (self.table is None or self.table.name in BUILT_IN):
            rows = rows_of_legend(model.legend, self.clues, self.config.legend) | rows
        return replace(model, rows=rows)


@dataclass(frozen=True)
class TrainStage(Stage):
    """Opens the labels, if no earlier stage gave a model or a map."""

    sections = (TrainConfig,)
    needs = (Domain,)
    uses = (Imagery, Coefficients, ClassesConfig, Model)
    provides = (Training, SourceClasses)
    timing = "train"
    serves = "training, and a saved `model` or a finished `map` is used as it is"

    config: TrainConfig
    training: Training
    rows: LabelRows = field(compare=False)  # the model holds them

    @classmethod
    def check_keys(cls, pipeline: PipelineFile) -> None:
        pipeline.require(TrainConfig)
        given = dict(pipeline)[TrainConfig.in_table].given("labels", "model", "map")
        if len(given) > 1 or not (given or pipeline.section(TrainConfig).method in UNSUPERVISED):
            raise ValueError(
                "[land_use]: Give exactly one of `labels`, `model` and `map`; "
                f"it has {' and '.join(given) or 'none'}."
            )
        if given != ["map"] and not pipeline.has_section(SearchConfig):
            raise ValueError("Add [scenes] with a `catalog`: only a finished `map` needs none.")

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        if plan.get(SourceClasses):
            return None
        training = plan.provide(plan_training(plan))
        legend, clues = training.labelled.legend, clues_of(training.labelled.labels)
        plan.provide(SourceClasses(legend, layers_read=tuple(training.layers), clues=clues))
        rows = LabelRows(plan.section(ClassesConfig), plan.get(Coefficients), clues)
        return cls(plan.section(TrainConfig), training, rows)

    @property
    def items(self) -> list[pystac.Item]:
        return self.training.tiles

    def state(self, plan: Plan) -> Any:
        """What `update` compares: the model once there is one, whatever it was trained from."""
        return model.to_dict() if (model := plan.get(Model)) else self

    def cost(self, plan: Plan) -> Cost:
        passes, pixels = 2 if self.config.context else 1, plan[Domain].pixels_per_task
        available = self.training.available(plan[Imagery].contents)
        n_inputs = len(wanted_features(available, self.config.options).inputs)
        return Cost(
            tasks=passes * len(self.training.labelled.windows),
            bytes_to_read=_bytes_beyond(self.training.labelled, plan[Imagery]),
            task_bytes=_SAMPLING_BYTES + pixels * (8 * n_inputs + 40),
            client_peak_bytes=_FITTING_BYTES + _COUNTING_BYTES_PER_PIXEL * pixels,
        )

    def check_pixels(self, plan: Plan) -> None:
        if not is_cached(plan.folder, TRAINED, cache_key(self.training, plan[Imagery])):
            check_labels_are_seen(self.training, plan[Imagery])

    def add_to(self, model: Model, pixels: TrainingPixels) -> Model:
        return self.rows.add_to(model)

    def run(self, run: Run) -> None:
        remember(run.folder, TRAINED_WITH, {"settings": settings_of(self.config)})


def settings_of(config: TrainConfig) -> dict[str, Any]:
    """The keys that shape a model, as plain data. Paths are left out, since folders move."""
    return config.model_dump(mode="json", exclude={"labels", "ancillary"})
