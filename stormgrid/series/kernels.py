"""The loops over each pixel's years."""

import numpy as np

from stormgrid.jit import kernel

NO_VIEW = 255  # the cost of every class where a year did not see the pixel
_TIE = 128  # more than a path has changes, so that their number only settles ties
_BLOCK = 256  # pixels whose costs are gathered together, so that each plane is read in order


@kernel
def most_likely_paths(
    costs: np.ndarray,
    change_costs: np.ndarray,
    settings: np.ndarray,
    span_credits: np.ndarray,
    out: np.ndarray,
) -> None:
    """Viterbi's (1967) algorithm over the years in which each pixel was seen.

    `costs` is (year, class, pixel). A change between two views costs
    `change_costs[settings[pixel], old, new] - span_credits[earlier, later]`, and never less than
    nothing. Staying is free. Of two paths that cost the same, that with fewer changes wins, in
    whichever year they are.
    In `out` (year, pixel), a year with no view takes the class of the view before it, or else of
    the first view. A pixel never seen takes the number of classes.
    """
    n_years, n_classes, n_pixels = costs.shape
    block = np.empty((_BLOCK, n_years, n_classes), np.uint8)
    came_from = np.empty((n_years, n_classes), np.uint16)
    views = np.empty(n_years, np.int64)
    total, before = np.empty(n_classes, np.int32), np.empty(n_classes, np.int32)
    cheapest = np.empty(len(change_costs), np.int64)
    for setting in range(len(change_costs)):
        cheapest[setting] = _TIE * (change_costs[setting].min() - span_credits.max())
    for pixel in range(n_pixels):
        if pixel % _BLOCK == 0:
            _gather(costs, pixel, block)
        own, n_views = block[pixel % _BLOCK], 0
        for year in range(n_years):
            if own[year, 0] != NO_VIEW:
                views[n_views] = year
                n_views += 1
        if n_views == 0:
            out[:, pixel] = n_classes
            continue

        setting = settings[pixel]
        for new in range(n_classes):
            total[new] = _TIE * own[views[0], new]
        for view in range(1, n_views):
            credit, worst = span_credits[views[view - 1], views[view]], total[0]
            for new in range(n_classes):
                before[new], came_from[view, new] = total[new], new
                worst = max(worst, total[new])
            for old in range(n_classes):
                if before[old] + cheapest[setting] < worst:  # else no path would leave this class
                    for new in range(n_classes):
                        cost = max(change_costs[setting, old, new] - credit, 0)
                        changed = before[old] + _TIE * cost + 1
                        if changed < total[new] and new != old:
                            total[new], came_from[view, new] = changed, old
            for new in range(n_classes):
                total[new] += _TIE * own[views[view], new]

        state, end = np.argmin(total), n_years
        for view in range(n_views - 1, 0, -1):
            out[views[view] : end, pixel] = state
            state, end = came_from[view, state], views[view]
        out[:end, pixel] = state


@kernel
def _gather(costs: np.ndarray, start: int, block: np.ndarray) -> None:
    n_years, n_classes, n_pixels = costs.shape
    for year in range(n_years):
        for each in range(n_classes):
            for at in range(min(len(block), n_pixels - start)):
                block[at, year, each] = costs[year, each, start + at]


@kernel
def spell_medians(values: np.ndarray, classes: np.ndarray, out: np.ndarray) -> None:
    """The median of the finite `values` (year, pixel) over each spell of one class, or NaN."""
    n_years, n_pixels = values.shape
    ordered = np.empty(n_years, values.dtype)
    for pixel in range(n_pixels):
        start, count = 0, 0
        for year in range(n_years):
            value = values[year, pixel]
            if np.isfinite(value):
                place = count
                while place > 0 and ordered[place - 1] > value:
                    ordered[place] = ordered[place - 1]
                    place -= 1
                ordered[place] = value
                count += 1
            if year + 1 == n_years or classes[year + 1, pixel] != classes[year, pixel]:
                median = (ordered[(count - 1) // 2] + ordered[count // 2]) / 2 if count else np.nan
                out[start : year + 1, pixel] = median
                start, count = year + 1, 0
