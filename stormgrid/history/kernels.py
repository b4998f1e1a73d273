"""The loops over each pixel's years."""

import numpy as np

from stormgrid.jit import kernel


@kernel
def most_likely_paths(
    evidence: np.ndarray,
    is_seen: np.ndarray,
    log_rates: np.ndarray,
    log_spans: np.ndarray,
    out: np.ndarray,
) -> None:
    """Viterbi's (1967) algorithm over the years in which each pixel was seen.

    `evidence` is (year, class, pixel), in logs. A change between two views scores
    `log_rates[old, new] + log_spans[earlier, later]`, and staying scores 0 and wins a tie.
    In `out` (year, pixel), a year with no view takes the class of the view before it, or else of
    the first view. A pixel never seen takes the number of classes.
    """
    n_years, n_classes, n_pixels = evidence.shape
    came_from = np.empty((n_years, n_classes), np.uint16)
    views = np.empty(n_years, np.int64)
    score, before = np.empty(n_classes), np.empty(n_classes)
    for pixel in range(n_pixels):
        n_views = 0
        for year in range(n_years):
            if is_seen[year, pixel]:
                views[n_views] = year
                n_views += 1
        if n_views == 0:
            out[:, pixel] = n_classes
            continue

        for new in range(n_classes):
            score[new] = evidence[views[0], new, pixel]
        for view in range(1, n_views):
            log_span = log_spans[views[view - 1], views[view]]
            for new in range(n_classes):
                before[new] = score[new]
                came_from[view, new] = new
            for old in range(n_classes):
                leaving = before[old] + log_span
                for new in range(n_classes):
                    if leaving + log_rates[old, new] > score[new]:
                        score[new] = leaving + log_rates[old, new]
                        came_from[view, new] = old
            for new in range(n_classes):
                score[new] += evidence[views[view], new, pixel]

        state, end = np.argmax(score), n_years
        for view in range(n_views - 1, 0, -1):
            out[views[view] : end, pixel] = state
            state, end = came_from[view, state], views[view]
        out[:end, pixel] = state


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
