"""A sample that leans toward spectra that are uniform nearby, but rare overall."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy  # it loads each of its parts on first use

from stormgrid.grid.hash_sampling import draw
from stormgrid.grid.windows import Window, pad_window, relative_to
from stormgrid.water.finding import EDGES, INDEX, Finder

CANDIDATES = 40_000
_REACH, _LOCAL_K = 2, 4  # a patch is 5 x 5 pixels
_GLOBAL_SAMPLES, _GLOBAL_K = 4_000, 10


@dataclass(frozen=True)
class Survey:
    """Counts of the clear pixels, and of those that may be water by their index."""

    finder: Finder

    def __call__(self, window: Window) -> tuple[int, np.ndarray]:
        finder, spectra = self.finder, self.finder.spectra(window)
        n_clear = int(np.isfinite(spectra).any(axis=0).sum())
        if finder.source == INDEX:
            return n_clear, np.histogram(finder.index(spectra), len(EDGES) - 1, (-1, 1))[0]
        n_water = finder.is_water(window, spectra).sum()
        return n_clear, np.append(np.zeros(len(EDGES) - 2, int), n_water)


class Candidates(NamedTuple):
    """Water pixels, each with what its patch shows."""

    random_keys: np.ndarray
    spectra: np.ndarray  # (pixel, band)
    modes: np.ndarray  # the mean of it and its most alike neighbours, which has less noise
    local_distances: np.ndarray  # to the least alike of those

    @classmethod
    def joined(cls, parts: Sequence["Candidates"]) -> tuple["Candidates", np.ndarray]:
        """Join parts in random order, cut to the bands that nearly all have; and mask those."""
        random_keys, spectra, modes, distances = map(np.concatenate, zip(*parts, strict=True))
        present = np.isfinite(spectra).sum(axis=0)
        used = present >= min(0.95 * len(spectra), np.sort(present)[-2])
        rows = np.argsort(random_keys)
        rows = rows[np.isfinite(spectra[rows][:, used]).all(axis=1)]
        spectra, modes = spectra[rows][:, used], modes[rows][:, used]
        return cls(random_keys[rows], spectra, modes, distances[rows]), used


@dataclass(frozen=True)
class DrawCandidates:
    finder: Finder
    fraction: float  # of the water

    def __call__(self, window: Window) -> Candidates:
        wide = pad_window(window, _REACH, self.finder.composite.grid)
        spectra, inner = self.finder.spectra(wide), relative_to(window, wide)
        is_water = self.finder.is_water(wide, spectra)
        limits = np.array([0, self.fraction])  # for land, and for water
        classes, top, left = is_water[inner].astype(np.uint16), window[0].start, window[1].start
        rows, columns, random_keys = draw(classes, top, left, limits, counts=np.zeros(2, np.int64))
        rows, columns = rows + inner[0].start, columns + inner[1].start
        own, side = spectra[:, rows, columns], 2 * _REACH + 1
        margins = (0, 0), (_REACH, _REACH), (_REACH, _REACH)
        padded = np.pad(np.where(is_water, spectra, np.nan), margins, constant_values=np.nan)
        patch = np.array([padded[:, rows + r, columns + c] for r, c in np.ndindex(side, side)])
        distances = np.sqrt(np.nansum((patch - own) ** 2, axis=1))
        distances[np.isnan(patch).all(axis=1)] = np.inf
        nearest = np.argsort(distances, axis=0, kind="stable")[: _LOCAL_K + 1]
        alike = np.take_along_axis(patch, nearest[:, None], 0)
        modes = np.where(np.isnan(alike), own, alike).mean(axis=0, dtype=np.float64)
        local_distances = np.take_along_axis(distances, nearest, 0)[-1]
        return Candidates(random_keys, own.T, modes.T, local_distances)


def biased_sample(candidates: Candidates, size: int) -> np.ndarray:
    """Draw spectra by the ratio of local to global density (equation 1).

    The probability goes with the ratio's square root. The ratio itself would flatten the very peaks
    that clustering looks for.
    """
    # Water spans few digital numbers. Undithered, equal pixels would have infinite density.
    steps, modes = _steps(candidates.spectra), candidates.modes
    points = modes + np.random.default_rng(0).uniform(-0.5, 0.5, modes.shape) * steps
    everywhere, floor = points[:_GLOBAL_SAMPLES], np.linalg.norm(steps) / 2
    far = scipy.spatial.KDTree(everywhere).query(points, [_GLOBAL_K + 1])[0][:, 0]
    near = np.clip(candidates.local_distances, floor, np.ptp(points) + floor)
    weights = (far / near) ** (points.shape[1] / 2)
    weights = weights.clip(1e-30, np.quantile(weights, 0.998))
    keys = np.random.default_rng(1).exponential(size=len(points)) / weights
    # Taking most of the candidates would undo the bias.
    return np.asarray(points[np.argsort(keys)[: min(size, max(len(points) // 4, 400))]])


def _steps(spectra: np.ndarray) -> np.ndarray:
    """The least step between each band's values: one digital number, where they are integers."""
    gaps = [np.diff(np.unique(band)) for band in spectra.T]
    steps = np.array([gap.min() if len(gap) else np.nan for gap in gaps], float)
    return np.nan_to_num(steps, nan=np.nanmin(steps, initial=1) / 100)
