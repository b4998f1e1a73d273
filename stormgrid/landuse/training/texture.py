"""Learn texture's tables: how much likelier each class makes each state of a statistic."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter1d

from stormgrid.landuse.features.spec import BAND, Feature
from stormgrid.landuse.texture import STATISTICS, TEXTURE_WINDOWS, BandWindow, TextureTable
from stormgrid.landuse.texture_kernels import TOP_LEVEL
from stormgrid.landuse.training.folds import N_FOLDS

_N_STATES = 16
_BLUR_STATES = 1.5
_BORROWED = 0.1  # from all classes, so that no state rules a class out
_TAIL_PERCENT, _HEADROOM = 0.5, 0.25  # levels span the samples but their tails, and some more


def band_windows(
    inputs: Sequence[Feature], values: np.ndarray, widest: int
) -> tuple[BandWindow, ...]:
    """The windows of texture to try, none of them wider than the context's `widest`."""
    sizes = [size for size in TEXTURE_WINDOWS if size <= widest]
    windows = []
    for index, (given, column) in enumerate(zip(inputs, values.T, strict=True)):
        if given.kind == BAND and (known := column[np.isfinite(column)]).size:
            low, high = map(float, np.percentile(known, [_TAIL_PERCENT, 100 - _TAIL_PERCENT]))
            if (span := high - low) > 1e-20:
                gain = TOP_LEVEL / (span * (1 + 2 * _HEADROOM))
                windows += [BandWindow(index, n, low - _HEADROOM * span, gain) for n in sizes]
    return tuple(windows)


@dataclass(frozen=True)
class TextureCounts:
    """The samples' states, counted by fold, so that any folds can be left out."""

    tables: tuple[TextureTable, ...]  # with no bits yet
    states: np.ndarray  # (table, sample), where 0 is "missing"
    counts: np.ndarray  # (fold, table, state, class)

    @classmethod
    def of(
        cls,
        windows: Sequence[BandWindow],
        codes: np.ndarray,
        classes: np.ndarray,
        fold: np.ndarray,
        n_classes: int,
    ) -> "TextureCounts":
        """Count (sample, table) `codes`, which hold each window's mean and then its deviation."""
        tables, states = [], np.empty(codes.T.shape, np.uint8)
        counts = np.empty((N_FOLDS, len(states), _N_STATES + 1, n_classes))
        for index, (window, statistic) in enumerate(product(windows, STATISTICS)):
            breaks = _breaks(codes[:, index])
            tables.append(TextureTable(window, statistic, breaks, np.empty(0)))
            states[index] = np.searchsorted(breaks, codes[:, index], "right")
            cells = (fold * (_N_STATES + 1) + states[index]) * n_classes + classes
            own = counts[:, index]
            own[:] = np.bincount(cells, minlength=own.size).reshape(own.shape)
        return cls(tuple(tables), states, counts)

    def bits(self, without: Sequence[int] = ()) -> np.ndarray:
        """The (table, state, class) log-likelihood ratios, learned without these folds."""
        counts = np.delete(self.counts, list(without), axis=0).sum(axis=0)
        bits = np.zeros(counts.shape, np.float32)
        for table, own, out in zip(self.tables, counts, bits, strict=True):
            used = slice(1, len(table.breaks) + 1)
            blurred = gaussian_filter1d(own[used], _BLUR_STATES * len(own[used]) / _N_STATES, 0)
            overall = blurred.sum(axis=1, keepdims=True) + 1
            overall /= overall.sum()
            of_class = blurred + overall  # a class with no samples is like all
            out[used] = np.log2(of_class / of_class.sum(axis=0) / overall + _BORROWED)
            out[used] -= out[used].mean(axis=1, keepdims=True)
        return bits

    @property
    def curves(self) -> np.ndarray:
        """A line and a parabola over the states, as (table, state, curve); 0 for "missing"."""
        curves = np.zeros((len(self.tables), _N_STATES + 1, 2), np.float32)
        for table, out in zip(self.tables, curves, strict=True):
            line = np.linspace(-1, 1, len(table.breaks))
            out[1 : len(line) + 1] = np.column_stack([2 * line, 2 * (line**2 - np.mean(line**2))])
        return curves

    def learned(self) -> tuple[TextureTable, ...]:
        """The tables from all the samples."""
        pairs = zip(self.tables, self.bits(), strict=True)
        return tuple(replace(t, bits=bits[1 : len(t.breaks) + 1]) for t, bits in pairs)


def _breaks(codes: np.ndarray) -> np.ndarray:
    """The first code of each state. States hold about as many samples each."""
    below = np.cumsum(np.bincount(codes[codes > 0], minlength=1))
    cuts = np.searchsorted(below, below[-1] * np.arange(1, _N_STATES) / _N_STATES) + 1
    return np.unique(np.append(1, cuts[cuts < len(below)]))
