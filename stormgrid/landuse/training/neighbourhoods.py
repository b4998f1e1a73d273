"""The chunk function that shows training what lies around each sample."""

from dataclasses import dataclass

import numpy as np

from stormgrid.grid.windows import Window, pad_window, points_within
from stormgrid.landuse.classifiers.predictors import Predictor
from stormgrid.landuse.features.compute import FeatureArrays, Features
from stormgrid.landuse.features.spec import Bands
from stormgrid.landuse.kernels import quantise, squares_around, sums_around
from stormgrid.landuse.texture import BandWindow
from stormgrid.landuse.texture_kernels import codes_around

_BATCH_VALUES = 8_000_000


@dataclass(frozen=True)
class Neighbourhoods:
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
        step = max(1, _BATCH_VALUES // (n_classes * self.widest**2))
        for views in np.unique(self.views[own], axis=0):
            alike = np.flatnonzero((self.views[own] == views).all(axis=1))
            for batch in np.split(alike, range(step, len(alike), step)):
                rows = self.rows[own[batch]] - wide[0].start
                columns = self.columns[own[batch]] - wide[1].start
                values, seen, places = _squares(planes, rows, columns, self.widest // 2)
                for at, band in enumerate(self.texture):
                    codes[batch, at] = codes_around(
                        values[band.input], seen, places, band.size, *band.scale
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
