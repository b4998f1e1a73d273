"""Train a model for each year, all from one sample of the labelled pixels."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from stormgrid.grid.windows import Window, pad_window, points_within
from stormgrid.landuse.features.compute import Features
from stormgrid.landuse.features.spec import Bands, band_feature
from stormgrid.landuse.label_counts import LabelCounts
from stormgrid.landuse.model import Model
from stormgrid.landuse.training.fit import MOST_VALIDATED, Trainer
from stormgrid.landuse.training.folds import held_out_split
from stormgrid.landuse.training.options import TrainingOptions
from stormgrid.landuse.training.sampling import (
    MapChunks,
    TrainingSamples,
    TrainingSet,
    draw_samples,
    subsample,
)
from stormgrid.landuse.training.training_set import (
    prepared,
    to_sample,
    wanted_features,
    warn_of_doubts,
)
from stormgrid.series.labels import unchanged

# A year learns a class only from this many of its samples, or from this share of a rare one's.
_ENOUGH_OF_CLASS, _ENOUGH_SHARE = 30, 0.25
_WIDEST_WINDOW = 5  # pixels. A wider context would smooth away the growth that is looked for.


@dataclass(frozen=True)
class ValuesAt:
    """The chunk function: the inputs at those of some pixels that lie in the window."""

    features: Features
    rows: np.ndarray
    columns: np.ndarray

    @property
    def halo(self) -> int:
        return self.features.halo

    def within(self, window: Window) -> np.ndarray:
        return points_within(self.rows, self.columns, window)

    def __call__(self, window: Window, bands: Bands) -> tuple[np.ndarray, np.ndarray]:
        wide, own = pad_window(window, self.halo, self.features.grid), self.within(window)
        rows, columns = self.rows[own] - wide[0].start, self.columns[own] - wide[1].start
        return own, self.features(wide, bands).values_at(rows, columns)


@dataclass(frozen=True)
class LabelSample:
    """Labelled pixels, whose values are their bands in the year that the labels describe."""

    labelled: LabelCounts
    drawn: TrainingSet

    @classmethod
    def draw(cls, labelled: LabelCounts, available: Features, wanted: int, run: MapChunks) -> Self:
        bands = replace(available, inputs=tuple(map(band_feature, available.cube.encodings)))
        return cls(labelled, draw_samples(labelled, bands, wanted, run))

    def to_lists(self) -> list[Any]:
        samples, is_random, class_counts, _ = self.drawn
        return [array.tolist() for array in (*samples, is_random, class_counts)]

    @classmethod
    def from_lists(cls, labelled: LabelCounts, lists: list[Any]) -> Self:
        *of_samples, is_random, class_counts = map(np.array, lists)
        drawn = TrainingSet(TrainingSamples(*of_samples), is_random, class_counts, labelled.legend)
        return cls(labelled, drawn)

    def learn(
        self, available: Features, options: TrainingOptions, run: MapChunks
    ) -> tuple[Model, float] | None:
        """One year's model, and the share of the samples in view that had not changed.

        None if the year shows too few of the labels to tell classes apart.
        """
        options = replace(options, widest_window=_WIDEST_WINDOW)
        features = wanted_features(available, options)
        values, bands = self._values(features, run)
        labels = self.drawn.samples
        is_kept = unchanged(labels.values, bands, labels.classes)
        unchanged_share = is_kept.sum() / max(np.isfinite(bands).any(axis=1).sum(), 1)
        training = self._with_only(is_kept, values)
        if (training.class_counts > 0).sum() < min(2, len(np.unique(labels.classes))):
            return None
        training, features = prepared(training, features)
        warn_of_doubts(training, features.inputs)
        held_out = held_out_split(subsample(training, MOST_VALIDATED))
        prior = options.class_shares(training.legend, training.class_counts)
        model = Trainer(features, options, self.labelled, run, held_out).fit(training, prior)
        return model, float(unchanged_share)

    def _values(self, features: Features, run: MapChunks) -> tuple[np.ndarray, np.ndarray]:
        """The (sample, input) values to learn from, and the (sample, band) values."""
        inputs = to_sample(features.inputs)
        bands = tuple(map(band_feature, features.cube.encodings))
        samples = self.drawn.samples
        reader = ValuesAt(replace(features, inputs=inputs + bands), samples.rows, samples.columns)
        windows = [window for window in self.labelled.windows if len(reader.within(window))]
        values = np.empty((len(samples.rows), len(inputs + bands)), np.float32)
        for own, found in run("Sampling labels", reader, windows):
            values[own] = found
        return values[:, : len(inputs)], values[:, len(inputs) :]

    def _with_only(self, is_kept: np.ndarray, values: np.ndarray) -> TrainingSet:
        """The kept samples. Classes keep the labels' shares, so cloud makes none of them rarer."""
        samples, is_random, class_counts, legend = self.drawn
        n_drawn = np.bincount(samples.classes, minlength=len(legend))
        n_kept = np.bincount(samples.classes[is_kept], minlength=len(legend))
        is_learned = n_kept >= np.clip(_ENOUGH_SHARE * n_drawn, 1, _ENOUGH_OF_CLASS)
        is_kept = is_kept & is_learned[samples.classes]
        kept = samples._replace(values=values).at(is_kept)
        return TrainingSet(kept, is_random[is_kept], class_counts * is_learned, legend)
