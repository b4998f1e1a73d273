"""Learn load levels straight from the imagery, with no land use between (Park 2004, chapter 7)."""

from collections.abc import Mapping, Sequence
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

LevelsOfLabels = dict[str, dict[Label, int]]  # each label's level, by pollutant or `normalised_key`

_COMPARED = "overall_accuracy", "kappa", "majority_baseline"
_NORMALISED = " (normalised)"


def normalised_key(pollutant: str) -> str:
    """What a model calls its classifier of the seven normalised levels."""
    return pollutant + _NORMALISED


def train_levels(
    labelled: LabelCounts,
    available: Features,
    options: TrainingOptions,
    run: MapChunks,
    levels: LevelsOfLabels,
) -> dict[str, Model]:
    """A model per pollutant, from the samples and the folds that land use is learned from."""
    trainer, training = Trainer.with_samples(labelled, available, options, run)
    groupings = {name: _grouping(training.legend, own) for name, own in levels.items()}
    models = {each: _fit(trainer, training, each) for each in dict.fromkeys(groupings.values())}
    return {name: models[grouping] for name, grouping in groupings.items()}


def with_levels(
    model: Model,
    direct: Mapping[str, Model],
    levels: LevelsOfLabels,
    names: Mapping[str, Sequence[str]],
) -> Model:
    """The model of land use with those of levels, and their held-out accuracies side by side.

    `names` holds what each classifier's levels are called, from level 1.
    """
    compared: dict[str, dict[str, Any]] = {"levels": {}, "normalised_levels": {}}
    for key, own in levels.items():
        scheme = "normalised_levels" if key.endswith(_NORMALISED) else "levels"
        both = _side_by_side(model, direct[key], own, names[key])
        compared[scheme][key.removesuffix(_NORMALISED)] = both
    accuracy = {key: value for key, value in model.accuracy.items() if key not in compared}
    accuracy |= {scheme: figures for scheme, figures in compared.items() if figures}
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
    model: Model, direct: Model, levels: Mapping[Label, int], names: Sequence[str]
) -> dict[str, Any] | None:
    if model.accuracy["matrix"] is None:
        return None
    matrix = _merged_matrix(model, direct, _grouping(model.legend, levels))
    present = [names[code - 1] for code in direct.legend.codes]
    return {
        "via_land_use": level_figures(matrix, present),
        "direct": level_figures(np.array(direct.accuracy["matrix"]), present),
    }


def level_figures(matrix: np.ndarray, levels: Sequence[str]) -> dict[str, Any]:
    """Overall figures, and each level's errors as in Park's Figures 7.7 and 7.10."""
    figures = describe_matrix(matrix, levels)

    def errors(accuracies: Sequence[float | None]) -> dict[str, float | None]:
        pairs = zip(levels, accuracies, strict=True)
        return {level: None if share is None else 1 - share for level, share in pairs}

    return {key: figures[key] for key in _COMPARED} | {
        "omission_error": errors(figures["producers_accuracy"]),
        "commission_error": errors(figures["users_accuracy"]),
    }
