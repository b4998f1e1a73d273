"""What `impervious` learns from: the photo, and the labels that say which surfaces are paved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stormgrid.accuracy.matrix import describe_matrix
from stormgrid.engine.session import Workers
from stormgrid.errors import InputError, listing, suggestion, warn
from stormgrid.grid.coordinates import pixel_size_m
from stormgrid.grid.windows import Window, pad_window
from stormgrid.impervious.mapping import NAMES, SurfaceMapper
from stormgrid.impervious.objects import SHADOW_THRESHOLD, Segmenter
from stormgrid.impervious.photo import Photo
from stormgrid.impervious.planes import TILE, PhotoPlanes
from stormgrid.io.names import normalise_name, whole_if_possible
from stormgrid.landuse.classify import Classifier
from stormgrid.landuse.features.ancillary import Ancillary
from stormgrid.landuse.label_counts import LabelCounts, count_training_labels
from stormgrid.landuse.labels import open_labels
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.model import Model
from stormgrid.landuse.training.fit import MOST_VALIDATED, Trainer
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.sampling import ChunkFunction, subsample
from stormgrid.landuse.training.training_set import warn_of_doubts
from stormgrid.stages.area.domain import Domain
from stormgrid.stages.impervious.config import ImperviousConfig
from stormgrid.stages.impervious.held_out import final_accuracy, model_of_part

_MEASURED_TILES = 8
# For 1 m pixels. The first is the paper's; beside context, finer objects do better.
_THRESHOLDS = {"objects": 2_000, "combined": 400}


@dataclass(frozen=True)
class OverPhoto:
    """A chunk function of training, with the photo that it reads."""

    function: ChunkFunction
    planes: PhotoPlanes

    def __call__(self, window: Window) -> Any:
        padded = pad_window(window, self.function.halo, self.planes.grid)
        return self.function(window, self.planes(padded))


@dataclass(frozen=True)
class PhotoTraining:
    """The photo, the labels and the options that a model is learned from."""

    planes: PhotoPlanes  # on the grid of the labels
    labelled: LabelCounts
    options: TrainingOptions

    @classmethod
    def of(cls, config: ImperviousConfig, photo: Photo, domain: Domain) -> Self:
        nodata = () if config.nodata is None else (config.nodata,)
        labelled = count_training_labels(
            open_labels(config.labels, config.column, config.layer, nodata),
            scenes=domain.source_grid,
            area=domain.window,
            coverage=domain.tiles,
            chunk=TILE,
            wanted=config.samples,
        ).checked("the image")
        config.options.check_for(labelled.legend)
        _check_classes(labelled, config.classes)
        spread = labelled.windows[:: 1 + len(labelled.windows) // _MEASURED_TILES]
        photo = photo.measured(labelled.grid, spread)
        segmenter = _segmenter(config, photo, pixel_size_m(domain.grid))
        planes = PhotoPlanes(photo, labelled.grid, segmenter, config.method == "objects")
        return cls(planes, labelled, config.options)

    def learn(
        self, workers: Workers, classes: Sequence[Any], roads: Ancillary | None
    ) -> dict[str, Any]:
        """Train, and return as plain data the model and the final map's held-out accuracy."""

        def map_chunks(doing: str, function: ChunkFunction, windows: list[Window]) -> list[Any]:
            return workers.each(doing, OverPhoto(function, self.planes), windows)

        options, features = self.options, self.planes.features
        trainer, training = Trainer.with_samples(self.labelled, features, options, map_chunks)
        warn_of_doubts(training, trainer.features.inputs)
        model = trainer.fit(training, options.class_shares(training.legend, training.class_counts))
        if trainer.held_out is None:
            return {"model": model.to_dict(), "accuracy": None}
        validated, folds = subsample(training, MOST_VALIDATED), trainer.held_out.folds.of_sample
        mappers = {}
        for fold in np.unique(folds).tolist():
            without = model_of_part(trainer, validated, folds != fold)
            mappers[fold] = mapper_of(without, self.planes, classes, roads)
        final = final_accuracy(mappers, trainer, is_impervious(model.legend, classes), workers)
        split = model.accuracy["split"] | {"scored_pixels": int(np.sum(final["matrix"]))}
        more = {"split": split, "classifier": _classifier_accuracy(model, classes)}
        return {"model": model.to_dict(), "accuracy": final | more}


def mapper_of(
    model: Model, planes: PhotoPlanes, classes: Sequence[Any], roads: Ancillary | None
) -> SurfaceMapper:
    classifier = Classifier.compile(model, planes.features, with_probabilities=True)
    return SurfaceMapper(planes, classifier, is_impervious(model.legend, classes), roads)


def _segmenter(config: ImperviousConfig, photo: Photo, size_m: float) -> Segmenter:
    threshold = config.threshold or _THRESHOLDS[config.method] / size_m
    in_shadow = min(threshold, SHADOW_THRESHOLD / size_m)
    shadow_below = photo.shadow_below if config.shadows else 0.0
    return Segmenter(threshold, in_shadow, config.merge_coefficient, shadow_below)


def is_impervious(legend: Legend, classes: Sequence[Any]) -> np.ndarray:
    wanted = {normalise_name(whole_if_possible(label)) for label in classes}
    return np.array([normalise_name(label) in wanted for label in legend.labels])


def _check_classes(labelled: LabelCounts, classes: Sequence[Any]) -> None:
    legend = labelled.legend
    found = is_impervious(legend, classes)
    has = (
        f"{labelled.labels.subject} has the classes {listing(legend.labels)}, "
        f"and `classes` is {listing(classes)}"
    )
    if not found.any():
        raise InputError(
            f"{has}, so no label is impervious. Label roofs and paving, or correct `classes`."
        )
    if found.all():
        raise InputError(
            f"{has}, so every label is impervious. Label pervious ground too, "
            "and check that no nodata value hides it."
        )
    for label in classes:
        if not is_impervious(legend, [label]).any():
            hint = suggestion(str(label), map(str, legend.labels))
            warn(f"`classes` has {label!r}, which labels no pixel. {hint}")


def _classifier_accuracy(model: Model, classes: Sequence[Any]) -> dict[str, Any]:
    """The classifier's held-out matrix, with its classes merged into the two."""
    merge = np.equal.outer([False, True], is_impervious(model.legend, classes)).astype(np.int64)
    return describe_matrix(merge @ model.accuracy["matrix"] @ merge.T, NAMES)
