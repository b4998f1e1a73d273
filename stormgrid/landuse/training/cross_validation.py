"""Spatial cross-validation, and the context that is fitted from its predictions.

Validation is nested. To score a fold, the windows and the calibration are fitted on the other
folds, as seen by classifiers that were trained on neither that fold nor their own.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from stormgrid.grid.windows import Window, pad_window, points_within
from stormgrid.landuse.classifiers.predictors import Predictor
from stormgrid.landuse.context import Context, log_probabilities
from stormgrid.landuse.features.compute import FeatureArrays, Features
from stormgrid.landuse.features.spec import Bands
from stormgrid.landuse.kernels import quantise, squares_around, sums_around
from stormgrid.landuse.texture import BandWindow
from stormgrid.landuse.texture_kernels import codes_around
from stormgrid.landuse.training.calibration import (
    Calibration,
    OutOfFoldPredictions,
    OutOfFoldTexture,
    fit_context,
)
from stormgrid.landuse.training.folds import N_FOLDS, Folds
from stormgrid.landuse.training.sampling import MapChunks, TrainingSamples
from stormgrid.landuse.training.texture import TextureCounts

Learn = Callable[[np.ndarray], Predictor]  # from the samples that a mask selects

_FITS_AT_ONCE = 2  # each holds several copies of the predictions
_WINDOW_CANDIDATES = ((1,), (1, 3), (3, 9), (5, 21))
_FINE_WINDOWS, _FINE_M = (9, 41), 5.0
# Training sites avoid edges, so held-out ones never show the harm that a wide window does there.
# A site is taken to lie in a patch about twice its width, and no window may be wider than that.
_TRAINING_SITE_CANDIDATES = ((1,), (1, 3), (1, 5))

_BATCH_VALUES = 8_000_000


class HeldOut(NamedTuple):
    """Held-out (sample, class) probabilities, without the context and with it."""

    per_pixel: np.ndarray
    final: np.ndarray


def window_candidates(
    context: bool | int, pixel_size_m: float | None, site_pixels: float | None
) -> tuple[tuple[int, ...], ...]:
    """The sets of windows to try. `site_pixels` is the width of any training sites."""
    if not isinstance(context, bool):
        return ((context,),)
    if site_pixels:
        wider = (each for each in _WINDOW_CANDIDATES if 5 < max(each) <= 2 * site_pixels + 1)
        return (*_TRAINING_SITE_CANDIDATES, *wider)
    if pixel_size_m and pixel_size_m < _FINE_M:
        return (*_WINDOW_CANDIDATES, _FINE_WINDOWS)
    return _WINDOW_CANDIDATES


def site_width(samples: TrainingSamples, class_counts: np.ndarray) -> float:
    """The side, in pixels, of a square as large as the median class's mean polygon."""
    class_of_polygon = np.unique([samples.classes, samples.polygons], axis=1)[0]
    classes, n_polygons = np.unique(class_of_polygon, return_counts=True)
    return float(np.sqrt(np.median(class_counts[classes] / n_polygons)))


def per_pixel(samples: TrainingSamples, folds: Folds, n_classes: int, learn: Learn) -> np.ndarray:
    probabilities = np.empty((len(samples.classes), n_classes))
    for fold in range(N_FOLDS):
        if (hidden := folds.of_sample == fold).any():
            probabilities[hidden] = learn(~hidden).predict_proba(list(samples.values[hidden].T)).T
    return probabilities


def with_context(
    samples: TrainingSamples,
    folds: Folds,
    prior: np.ndarray,
    learn: Learn,
    candidates: tuple[tuple[int, ...], ...],
    features: Features,
    run: MapChunks,
    windows: list[Window],
    texture: tuple[BandWindow, ...] = (),
) -> tuple[HeldOut, Context]:
    fold = folds.of_sample
    sizes = sorted({1, *(size for candidate in candidates for size in candidate)})
    pairs = list(combinations_with_replacement(range(N_FOLDS), 2))
    predictors = tuple(learn(~np.isin(fold, pair)) for pair in pairs)
    views = np.array(
        [[pairs.index((min(a, b), max(a, b))) for b in range(N_FOLDS)] for a in range(N_FOLDS)]
    )
    neighbourhoods = Neighbourhoods(
        features, tuple(sizes), samples.rows, samples.columns, predictors, views[fold], texture
    )
    sums = np.empty((len(fold), N_FOLDS, len(sizes), len(prior)), np.float32)
    sampled_windows = [window for window in windows if len(neighbourhoods.within(window))]
    codes = np.empty((len(fold), len(texture), 2), np.uint8)
    for own, *found in run("Learning context", neighbourhoods, sampled_windows):
        sums[own], codes[own] = found
    by_table = codes.reshape(len(fold), 2 * len(texture))
    counts = TextureCounts.of(texture, by_table, samples.classes, fold, len(prior))
    bits = np.concatenate([counts.bits(without=pair) for pair in pairs], axis=1)
    curves = counts.curves
    logs, everyone = log_probabilities(sums), np.arange(len(fold))

    def texture_of(used: np.ndarray, view: np.ndarray) -> OutOfFoldTexture:
        first_rows = views[fold, view][used] * (bits.shape[1] // len(pairs))
        return OutOfFoldTexture(bits, curves, counts.states[:, used], first_rows)

    def fit(used: np.ndarray, view: np.ndarray) -> Calibration:
        """Fit a context. `view` is, per sample, the other fold that its classifier did not see."""
        by_fold = np.zeros((len(prior), N_FOLDS), bool)
        by_fold[samples.classes[used], fold[used]] = True
        # A class that lies in one fold was unknown to the classifier that predicts it.
        used = used & (by_fold.sum(axis=1) > 1)[samples.classes]
        if len(np.unique(samples.classes[used])) < 2:
            return Calibration(Context.plain(1, len(prior)), np.zeros(len(bits)))
        classes, groups = samples.classes[used], folds.groups[used]
        weights = _weights(classes, groups, prior, folds.samples_per_group)
        predictions = OutOfFoldPredictions(logs[everyone, view][used], classes, weights)
        return fit_context(predictions, texture_of(used, view), sizes, candidates)

    # Some builds of BLAS count threads per caller, and their number would change the last digits.
    with (
        threadpool_limits(1),
        ThreadPoolExecutor(_FITS_AT_ONCE, initializer=threadpool_limits, initargs=(1,)) as pool,
    ):
        of_all = pool.submit(fit, np.ones(len(fold), bool), fold)
        folds_used = np.unique(fold)
        calibrations = list(pool.map(lambda f: fit(fold != f, np.full(len(fold), f)), folds_used))

    final = np.empty((len(fold), len(prior)))
    for hidden, calibration in zip(folds_used, calibrations, strict=True):
        chosen = list(map(sizes.index, calibration.context.windows))
        final[fold == hidden] = calibration.probabilities(
            logs[fold == hidden, hidden][:, chosen], texture_of(fold == hidden, fold)
        )
    alone = sums[everyone, fold, 0]
    alone = alone / np.maximum(alone.sum(axis=1, keepdims=True), 1)
    context = of_all.result().with_tables(counts.learned(), curves)
    return HeldOut(per_pixel=alone, final=final), context


def _weights(
    classes: np.ndarray, groups: np.ndarray, prior: np.ndarray, per_group: int
) -> np.ndarray:
    weights = prior[classes] / np.bincount(classes)[classes]
    return weights * np.minimum(np.bincount(groups), per_group).sum() / weights.sum()


@dataclass(frozen=True)
class Neighbourhoods:
    """The chunk function that shows training what lies around each sample."""

    features: Features
    sizes: tuple[int, ...]
    rows: np.ndarray
    columns: np.ndarray
    predictors: tuple[Predictor, ...]
    views: np.ndarray  # (sample, view): the predictors that classify each sample
    texture: tuple[BandWindow, ...] = ()

    @property
    def widest(self) -> int:
        return max(*self.sizes, *(window.size for window in self.texture), 1)

    @property
    def halo(self) -> int:
        return self.features.halo + self.widest // 2

    def within(self, window: Window) -> np.ndarray:
        return points_within(self.rows, self.columns, window)

    def __call__(self, window: Window, bands: Bands) -> tuple[np.ndarray, ...]:
        """The samples in the window, their (sample, view, window, class) sums, and texture."""
        wide = pad_window(window, self.halo, self.features.grid)
        own = self.within(window)
        own = own[np.argsort(self.rows[own], kind="stable")]  # so that a batch shares pixels
        planes = self.features(wide, bands)
        n_classes = self.predictors[0].n_classes
        sums = np.zeros((len(own), self.views.shape[1], len(self.sizes), n_classes), np.float32)
        codes = np.zeros((len(own), len(self.texture), 2), np.uint8)
        at_once = max(1, _BATCH_VALUES // (n_classes * self.widest**2))
        for views in np.unique(self.views[own], axis=0):
            alike = np.flatnonzero((self.views[own] == views).all(axis=1))
            for batch in np.split(alike, range(at_once, len(alike), at_once)):
                rows = self.rows[own[batch]] - wide[0].start
                columns = self.columns[own[batch]] - wide[1].start
                values, seen, places = _squares(planes, rows, columns, self.widest // 2)
                for at, band in enumerate(self.texture):
                    own_values = values[band.input]
                    codes[batch, at] = codes_around(
                        own_values, seen, places, band.size, *band.scale
                    )
                for view, predictor in enumerate(views):
                    parts = quantise(self.predictors[predictor].predict_proba(values), seen)
                    sums[batch, view] = sums_around(parts, places, np.array(self.sizes))
        return own, sums, codes


def _squares(
    planes: FeatureArrays, rows: np.ndarray, columns: np.ndarray, reach: int
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """The pixels near the samples, each once; whether they were seen; and each square's places."""
    needed, places = squares_around(rows, columns, reach, *planes.seen.shape)
    pairs = zip(planes.arrays, planes.encodings, strict=True)
    values = [encoding.decode(array.take(needed)) for array, encoding in pairs]
    return values, planes.seen.take(needed) & (needed >= 0), places
