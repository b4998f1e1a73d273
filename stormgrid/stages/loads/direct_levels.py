"""[loads] direct: learn load levels from the imagery, without land use between (Park 2004)."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from odc.geo.geobox import GeoBox

from stormgrid.config.section import Section
from stormgrid.config.types import Names
from stormgrid.errors import InputError, listing, warn
from stormgrid.grid.windows import Arrays, shape_of
from stormgrid.io.zarr.schema import Variable
from stormgrid.landuse.classify import Classifier, check_fit
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.model import Model, model_from_dict
from stormgrid.landuse.training.levels import (
    LevelsOfLabels,
    has_learned,
    normalised_key,
    train_levels,
    with_levels,
)
from stormgrid.loads.coefficients import Coefficients
from stormgrid.loads.layers import level_variable
from stormgrid.loads.levels import DIRECT, DIRECT_NORMALISED, LEVEL_NAMES, NO_LEVEL, pollutant_index
from stormgrid.loads.model import LoadModel
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.base import Cost, Stage
from stormgrid.stages.imagery.imagery import Imagery
from stormgrid.stages.land_use.classify import CLASSIFIER_HALO_USES, ClassifyStage, classifier_halo
from stormgrid.stages.land_use.coefficients import ClassesConfig
from stormgrid.stages.land_use.learning import Training, TrainingPixels
from stormgrid.stages.land_use.sources import LabelsConfig, SourceClasses
from stormgrid.stages.land_use.train import TrainConfig, plan_training
from stormgrid.stages.plan import Plan
from stormgrid.stages.steps import Block, Step

_LONG_NAMES = {
    DIRECT: "load level, learned directly",
    DIRECT_NORMALISED: "load level by multiples of the lowest, learned directly",
}


class DirectConfig(Section):
    in_table = "loads"

    direct: Names = ()
    """Pollutants whose levels are also learned straight from the imagery, such as `["TSS"]`."""
    direct_normalised: Names = ()
    """The same, for the seven normalised levels."""

    @property
    def by_layer(self) -> dict[str, tuple[str, ...]]:
        asked = {DIRECT: self.direct, DIRECT_NORMALISED: self.direct_normalised}
        return {layer: pollutants for layer, pollutants in asked.items() if pollutants}


def _key(layer: str, pollutant: str) -> str:
    return pollutant if layer == DIRECT else normalised_key(pollutant)


@dataclass(frozen=True)
class ClassifyLevels(Step):
    layer: str
    classifiers: tuple[Classifier | None, ...]  # per pollutant

    @property
    def halo(self) -> int:
        return max(each.halo for each in self.classifiers if each)

    @property
    def variables(self) -> dict[str, Variable]:
        return {self.layer: level_variable(_LONG_NAMES[self.layer], LEVEL_NAMES[self.layer])}

    def __call__(self, block: Block) -> Arrays:
        levels = np.full((len(self.classifiers), *shape_of(block.window)), NO_LEVEL, np.uint8)
        for plane, classifier in zip(levels, self.classifiers, strict=True):
            if classifier:
                bands = block.bands(classifier.features.bands)
                classes = classifier(block.padded, block.window, bands).classes
                plane[...] = classifier.legend.to_codes(classes)
        return {self.layer: levels}


@dataclass(frozen=True)
class ClassifyAllLevels(Step):
    """Classifies each layer of levels. They read only bands, so they share one halo."""

    layers: tuple[ClassifyLevels, ...]

    @property
    def halo(self) -> int:
        return max(each.halo for each in self.layers)

    @property
    def variables(self) -> dict[str, Variable]:
        return {name: own for each in self.layers for name, own in each.variables.items()}

    def __call__(self, block: Block) -> Arrays:
        return {name: own for each in self.layers for name, own in each(block).items()}


@dataclass(frozen=True)
class DirectLevelsStage(Stage):
    sections = (DirectConfig,)
    needs = (Domain, SourceClasses, LoadModel)
    uses = (
        Training,
        Imagery,
        ClassifyStage,
        TrainConfig,
        Coefficients,
        ClassesConfig,
        *CLASSIFIER_HALO_USES,
    )
    timing = "train"

    config: DirectConfig
    pollutants: tuple[str, ...]
    levels: LevelsOfLabels
    training: Training | None = field(compare=False)  # None if the model has learned these levels

    @classmethod
    def halo(cls, plan: Plan, grid: GeoBox) -> int:
        return classifier_halo(plan, grid) if plan.section(DirectConfig).by_layer else 0

    @classmethod
    def plan(cls, plan: Plan) -> Self | None:
        config, model = plan.section(DirectConfig), plan.get(Model)
        if not config.by_layer:
            return None
        pollutants = plan[LoadModel].pollutants
        levels: LevelsOfLabels = {}
        for layer, names in config.by_layer.items():
            levels |= _levels_of_labels(plan[LoadModel], plan[SourceClasses].legend, layer, names)
        if training := plan.get(Training):
            return cls(config, pollutants, levels, training)
        stale = [
            name for name, own in levels.items() if not (model and has_learned(model, name, own))
        ]
        if not stale:
            return cls(config, pollutants, levels, None)
        if plan.section(LabelsConfig).labels is None:
            raise InputError(
                f"`direct` trains on the load levels of {listing(stale)}, so it needs `labels`, or "
                "a model that was trained with it, and with the same table and `levels`."
            )
        warn(f"The load levels of {listing(stale)} have changed, so `direct` learns them again.")
        training = plan_training(plan)
        known = plan[SourceClasses].legend.labels
        if new := [label for label in training.labelled.legend.labels if label not in known]:
            raise InputError(
                f"The labels now hold {listing(new)}, which the folder's model does not know. "
                "Use `stormgrid run`, which trains it again."
            )
        return cls(config, pollutants, levels, training)

    def cost(self, plan: Plan) -> Cost:
        n_windows = len(self.training.labelled.windows) if self.training else 0
        n_pollutants = len(plan[LoadModel].pollutants)
        return Cost(
            tasks=n_windows * (1 + len(self.levels)),
            held_bytes=len(self.config.by_layer) * n_pollutants * plan[Domain].pixels_per_task,
        )

    @property
    def planes(self) -> list[tuple[str, int]]:
        """Each layer, with the position of each pollutant that it holds."""
        return [
            (layer, at)
            for layer in self.config.by_layer
            for at, name in enumerate(self.pollutants)
            if _key(layer, name) in self.levels
        ]

    def add_to(self, model: Model, pixels: TrainingPixels) -> Model:
        if (training := self.training) is None:
            return model

        def learn() -> dict[str, Any]:
            labelled, available = training.labelled, training.available(pixels.contents)
            map_chunks = pixels.chunk_mapper(labelled)
            models = train_levels(labelled, available, training.options, map_chunks, self.levels)
            return {name: each.to_dict() for name, each in models.items()}

        learned = pixels.kept("levels.json", (training, self.levels), learn)
        direct = {name: model_from_dict(each) for name, each in learned.items()}
        names = {_key(layer, self.pollutants[at]): LEVEL_NAMES[layer] for layer, at in self.planes}
        return with_levels(model, direct, self.levels, names)

    def bands(self, plan: Plan) -> tuple[str, ...]:
        available, direct = plan[ClassifyStage].available(plan), plan[Model].direct
        return tuple(
            band for name in self.levels for band in check_fit(direct[name], available).bands
        )

    def steps(self, plan: Plan) -> list[Step]:
        available, direct = plan[ClassifyStage].available(plan), plan[Model].direct
        compiled = {key: Classifier.compile(direct[key], available) for key in self.levels}
        pollutants = plan[LoadModel].pollutants
        layers = (
            ClassifyLevels(layer, tuple(compiled.get(_key(layer, name)) for name in pollutants))
            for layer in self.config.by_layer
        )
        return [ClassifyAllLevels(tuple(layers))]


def _levels_of_labels(
    model: LoadModel, legend: Legend, layer: str, pollutants: tuple[str, ...]
) -> LevelsOfLabels:
    row_of = dict(zip(model.crosswalk.legend.labels, model.crosswalk.rows, strict=True))
    rows = {label: row for label in legend.labels if (row := row_of[label]) is not None}
    grade = model.levels.plain if layer == DIRECT else model.levels.normalised
    setting = layer.removesuffix("_level")
    levels = {}
    for name in pollutants:
        at = pollutant_index(model.pollutants, name)
        of_row = grade(model.levels.unit_loads)[at]
        of_label = {label: int(of_row[row]) for label, row in rows.items()}
        if NO_LEVEL in of_label.values():
            raise InputError(
                f"`{setting}` names {name}, which the table leaves blank for some classes. "
                "Fill them in."
            )
        levels[_key(layer, model.pollutants[at])] = of_label
    return levels
