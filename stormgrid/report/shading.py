"""Shades for one figure per watershed, in round steps that a legend can name."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from stormgrid.report import colours
from stormgrid.report.numbers import round_step
from stormgrid.report.thumbnails import GAP

_MOST_STEPS = 7


def round_breaks(values: np.ndarray) -> list[float]:
    """Even steps over the middle 96 % of the values, so that a few slivers do not set the scale."""
    low, high = np.percentile(values, [2, 98]).tolist()
    if high - low <= 1e-3 * abs(high):
        low, high = float(values.min()), float(values.max())
    if high - low <= 1e-3 * abs(high):
        return []
    step = round_step((high - low) / _MOST_STEPS)
    return (np.arange(np.floor(low / step) + 1, np.ceil(high / step)) * step).tolist()


def shade(
    values: np.ndarray, show: Callable[[float], str]
) -> tuple[np.ndarray, list[str], list[tuple[str, str]]]:
    """Each value's step, which is GAP for nodata; the steps' colours; and the legend."""
    is_known = np.isfinite(values)
    if not is_known.any():
        return np.full(len(values), GAP, np.uint8), [], []
    breaks = round_breaks(values[is_known])
    steps = np.where(is_known, np.digitize(values, breaks), GAP).astype(np.uint8)
    if not breaks:
        return steps, [colours.LOADS[1]], [(colours.LOADS[1], show(values[is_known].mean()))]
    shades = colours.ramp(colours.LOADS, len(breaks) + 1)
    texts = [
        f"under {show(breaks[0])}",
        *(f"{show(low)} to {show(high)}" for low, high in pairwise(breaks)),
        f"{show(breaks[-1])} or more",
    ]
    return steps, shades, list(zip(shades, texts, strict=True))[::-1]
