"""An image as objects, with its shadows split finer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stormgrid.cube.indices import variance_3x3
from stormgrid.impervious.kernels import segment

SHADOW_THRESHOLD = 80.0  # for 1 m pixels


def brightness(bands: np.ndarray) -> np.ndarray:
    return np.asarray(bands[:3].mean(axis=0))


def texture(bands: np.ndarray) -> np.ndarray:
    return np.sqrt(variance_3x3(brightness(bands)))


@dataclass(frozen=True)
class Objects:
    numbers: np.ndarray  # per pixel; 0 is nodata
    first_shadow: int  # those from this number on are parts of shadows

    @cached_property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.numbers.ravel()).clip(1)

    def _means(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.numbers.ravel(), values.ravel()) / self._sizes

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over each pixel's object."""
        return self._means(values).astype(np.float32)[self.numbers]

    def spread(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(self.mean((values - self.mean(values)) ** 2))

    def shadow_borders(self, is_impervious: np.ndarray) -> np.ndarray:
        """The impervious fraction of each shadow's border with lit ground, and NaN elsewhere."""
        numbers, n_objects = self.numbers, len(self._sizes)
        impervious_length, lit_length = np.zeros((2, n_objects))
        is_shadow = numbers >= self.first_shadow
        is_lit = ~is_shadow & (numbers > 0)
        for one, other in ((np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1])):
            for own, beside in ((one, other), (other, one)):
                edge = is_shadow[own] & is_lit[beside]
                shadows = numbers[own][edge]
                impervious_length += np.bincount(shadows, is_impervious[beside][edge], n_objects)
                lit_length += np.bincount(shadows, minlength=n_objects)
        fractions = impervious_length / np.where(lit_length > 0, lit_length, np.nan)
        return fractions.astype(np.float32)[numbers]


@dataclass(frozen=True)
class Segmenter:
    threshold: float
    shadow_threshold: float
    merge_coefficient: float
    shadow_below: float

    def __call__(self, bands: np.ndarray) -> Objects:
        channels = np.dstack([*bands, texture(bands)])
        seen = np.isfinite(bands[0])
        numbers = segment(channels, seen, self.threshold, self.merge_coefficient) + 1
        count = int(numbers.max()) + 1
        is_dark = Objects(numbers, count).mean(brightness(bands)) < self.shadow_below
        parts = segment(channels, is_dark, self.shadow_threshold, self.merge_coefficient)
        return Objects(np.where(is_dark, parts + count, numbers), count)
