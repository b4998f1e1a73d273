"""The load over time, as coordinates for the page's SVG."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from stormgrid.report.numbers import round_step

WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 520, 250, 88, 498, 12, 222
_LEAST_SPAN = 0.02  # of the load, so that a trifling change does not fill the chart


def round_ticks(low: float, high: float, most: int) -> np.ndarray:
    """Round numbers, evenly spaced, that reach from `low` to `high` or just beyond."""
    step = round_step((high - low) / most)
    return np.asarray(np.arange(np.floor(low / step), np.ceil(high / step) + 1) * step)


def load_chart(years: Sequence[int], loads: np.ndarray) -> dict[str, Any] | None:
    """A year whose load is NaN breaks the line. None if no year has a load."""
    if not np.isfinite(loads).any():
        return None
    low, high = np.nanmin(loads), np.nanmax(loads)
    ticks = round_ticks(low, max(high, low * (1 + _LEAST_SPAN)) or 1, most=5)
    decimals = max(0, -int(np.floor(np.log10(ticks[1] - ticks[0]) + 1e-9)))
    ends = years[0], max(years[-1], years[0] + 1)

    def x(year: float) -> float:
        return round(float(np.interp(year, ends, (LEFT, RIGHT))), 1)

    def y(load: float) -> float:
        return round(float(np.interp(load, ticks[[0, -1]], (BOTTOM, TOP))), 1)

    runs = groupby(zip(years, loads, strict=True), key=lambda pair: np.isfinite(pair[1]))
    lines = [[(year, x(year), y(load)) for year, load in run] for known, run in runs if known]
    marked = round_ticks(ends[0], max(ends[1], ends[0] + 8), most=8).astype(int)
    return {
        "width": WIDTH,
        "height": HEIGHT,
        "left": LEFT,
        "right": RIGHT,
        "loads": [(f"{tick:,.{decimals}f}", y(tick)) for tick in ticks],
        "years": [(year, x(year)) for year in marked if years[0] <= year <= years[-1]],
        "lines": lines,
        "starts_at_zero": ticks[0] == 0,
    }
