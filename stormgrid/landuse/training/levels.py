"""Learn load levels straight from the imagery, with no land use between (Park 2004, chapter 7)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stormgrid.accuracy.matrix import describe_matrix
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.legend import Label, Legend
from stormgrid.landuse.model import Model
from stormgrid.landuse.training.fit import Trainer
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.sampling import MapChunks, TrainingSet

Levels = dict[str, dict[Label, int]]  # by pollutant, each label's level

_COMPARED = "overall_accuracy", "kappa", "majority_baseline"


def train_levels(
    labelled: LabelCounts,
    available: Features,
    options: TrainingOptions,
    run: MapChunks,
    levels: Levels,
) -> dict[str, Model]:
    """A model per pollutant, from the samples and the folds that land use is learned from."""
    trainer, training = Trainer.with_samples(labelled, available, options, run)
    groupings = {name: _grouping(training.legend, own) for name, own in levels.items()}
    models = {each: _fit(trainer, training, each) for each in dict.fromkeys(groupings.values())}
    return {name: models[grouping] for name, grouping in groupings.items()}


def with_levels(model: Model, direct: Mapping[str, Model], levels: Levels) -> Model:
    """The model of land use with those of levels, and their held-out accuracies side by side."""
    compared = {name: _side_by_side(model, direct[name], own) for name, own in levels.items()}
    accuracy = model.accuracy | {"levels": compared}
    return replace(model, accuracy=accuracy, direct=dict(direct), direct_levels=levels)


def has_learned(model: Model, pollutant: str, levels: Mapping[Label, int]) -> bool:
    """Whether the model's classifier of this pollutant learned just these levels."""
    if pollutant not in model.direct:
        return False
    direct, grouping = model.direct[pollutant], _grouping(model.legend, levels)
    if pollutant in model.direct_levels:
        return _grouping(model.legend, model.direct_levels[pollutant]) == grouping
    # A model that does not list them shows them in its held-out pixels of each level.
    if set(grouping) != set(direct.legend.labels):
        return False
    if model.accuracy["matrix"] is None:
        return True
    merged = _merged_matrix(model, direct, grouping)
    return bool(np.array_equal(merged.sum(axis=0), np.sum(direct.accuracy["matrix"], axis=0)))


def _grouping(legend: Legend, levels: Mapping[Label, int]) -> tuple[int, ...]:
    return tuple(levels[label] for label in legend.labels)


def _fit(trainer: Trainer, training: TrainingSet, grouping: tuple[int, ...]) -> Model:
    prior = trainer.options.class_shares(training.legend, training.class_counts)
    codes, level_of = np.unique(grouping, return_inverse=True)
    regrouped = training._replace(
        samples=training.samples._replace(classes=level_of[training.samples.classes]),
        class_counts=np.bincount(level_of, training.class_counts),
        legend=Legend(tuple(codes.tolist())),
    )
    if held_out := trainer.held_out:
        samples = held_out.samples._replace(classes=level_of[held_out.samples.classes])
        trainer = replace(trainer, held_out=held_out._replace(samples=samples))
    return trainer.fit(regrouped, np.bincount(level_of, prior))


def _merged_matrix(model: Model, direct: Model, grouping: tuple[int, ...]) -> np.ndarray:
    merge = np.equal.outer(direct.legend.codes, grouping).astype(np.int64)
    return np.asarray(merge @ model.accuracy["matrix"] @ merge.T)


def _side_by_side(
    model: Model, direct: Model, levels: Mapping[Label, int]
) -> dict[str, Any] | None:
    if model.accuracy["matrix"] is None:
        return None
    matrix = _merged_matrix(model, direct, _grouping(model.legend, levels))
    via_land_use = describe_matrix(matrix, direct.legend.labels)
    return {
        "via_land_use": {key: via_land_use[key] for key in _COMPARED},
        "direct": {key: direct.accuracy[key] for key in _COMPARED},
    }
