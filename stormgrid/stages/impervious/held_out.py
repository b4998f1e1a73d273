"""The final map's accuracy, on ground that the model which mapped it never saw."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stormgrid.accuracy.matrix import describe_matrix, error_matrix
from stormgrid.engine.session import Workers
from stormgrid.errors import recording_warnings
from stormgrid.grid.hash_sampling import random_keys
from stormgrid.grid.windows import Window
from stormgrid.impervious.mapping import NAMES, SurfaceMapper
from stormgrid.impervious.planes import TILE
from stormgrid.landuse.legend import Legend
from stormgrid.landuse.model import Model
from stormgrid.landuse.training.fit import Trainer
from stormgrid.landuse.training.folds import held_out_split
from stormgrid.landuse.training.sampling import TrainingSet

_MOST_TILES = 64  # each is segmented once more, so a county's labels are judged from a spread


class TilePoints(NamedTuple):
    tile: Window
    rows: np.ndarray  # within the tile
    columns: np.ndarray
    folds: np.ndarray
    is_paved: np.ndarray


@dataclass(frozen=True)
class TileErrors:
    """The error matrix of a tile's points, each mapped by the model that lacks its fold."""

    mappers: dict[int, SurfaceMapper]

    def __call__(self, points: TilePoints) -> np.ndarray:
        segmented = next(iter(self.mappers.values())).segment(points.tile)
        mapped = np.zeros(len(points.rows), np.int64)
        for fold in np.unique(points.folds).tolist():
            own, probability = points.folds == fold, self.mappers[fold].probability(segmented)
            mapped[own] = probability[points.rows[own], points.columns[own]] > 0.5
        return error_matrix(mapped, points.is_paved.astype(np.int64), len(NAMES))


def model_of_part(trainer: Trainer, training: TrainingSet, kept: np.ndarray) -> Model:
    """Learn a model from the `kept` samples alone, with its priors, context and calibration."""
    samples, n_classes = training.samples.at(kept), len(training.legend)
    n_kept, n_all = (
        np.bincount(each.classes, minlength=n_classes) for each in (samples, training.samples)
    )
    present = n_kept > 0
    part = TrainingSet(
        samples._replace(classes=(np.cumsum(present) - 1)[samples.classes]),
        training.is_random[kept],
        training.class_counts[present] * n_kept[present] / n_all[present],
        Legend(tuple(np.array(training.legend.labels, object)[present])),
    )
    with recording_warnings(quietly=True):  # they would be about a model that the user never gets
        prior = trainer.options.class_shares(part.legend, part.class_counts)
        return replace(trainer, held_out=held_out_split(part)).fit(part, prior)


def final_accuracy(
    mappers: dict[int, SurfaceMapper], trainer: Trainer, is_paved: np.ndarray, workers: Workers
) -> dict[str, Any]:
    """Score the final map on held-out samples. `is_paved` is a mask over the samples' classes."""
    assert trainer.held_out is not None
    samples, folds, scored = trainer.held_out
    samples, of_sample = samples.at(scored), folds.of_sample[scored]
    keys = random_keys(samples.rows // TILE, samples.columns // TILE)
    jobs = []
    for key in np.unique(keys)[:_MOST_TILES]:
        own = samples.at(keys == key)
        top, left = (int(at[0]) // TILE * TILE for at in (own.rows, own.columns))
        height, width = trainer.features.grid.shape
        tile = slice(top, min(top + TILE, height)), slice(left, min(left + TILE, width))
        places = own.rows - top, own.columns - left
        jobs.append(TilePoints(tile, *places, of_sample[keys == key], is_paved[own.classes]))
    matrix = np.sum(workers.each("Mapping held-out ground", TileErrors(mappers), jobs), axis=0)
    return describe_matrix(matrix, NAMES)
