"""A load's trend, and its change since a baseline year, with 90 % intervals.

An interval adds up the noise of the maps, the change that a chain may miss, and the errors of the
coefficients. Errors that scale all land alike come last, and widen only the interval in kg.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from stormgrid.loads.intervals import Uncertainty
from stormgrid.loads.spread import TAIL
from stormgrid.loads.totals import Columns
from stormgrid.loads.units import load_column

FEWEST_YEARS_FOR_SCATTER = 3
# These three were set on synthetic series. The manual has the trials.
_NET_OF_EXCHANGE = 0.5  # how far errors that go both ways may fail to cancel
_MOST_SCATTER = 2  # a year's margin, as a multiple of the load that is seen to go both ways
_LEAST_FOUND = 0.5  # the share of a real change that a chain finds


class Series(NamedTuple):
    years: np.ndarray  # they ascend
    loads: np.ndarray  # (year, zone), over the same ground in every year; the last zone is all
    baseline: int


class MapNoise(NamedTuple):
    """The signs of error in each zone's maps, in kg. The first three are of the two end years."""

    converted: np.ndarray  # the net load that changes of class added
    exchanged: np.ndarray  # what changes of class added, and the opposite changes took away
    shifted: np.ndarray  # the same, between the pixels that stayed in one class
    overruled: np.ndarray | None  # (year, zone): a year's own map's load, less that of the chain's


class ChangeEstimate(NamedTuple):
    """A change in each zone's load, and its margin of error."""

    value: np.ndarray
    margin: np.ndarray  # half the 90 % interval that the scatter alone gives


def margin_of_one_year(years: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Half the 90 % interval of one year's own error, from loads of shape (year, zone).

    Each year is set against the line through its two neighbours (Gasser, Sroka and
    Jennen-Steinmetz 1986), so growth that slowly quickens or slows is not taken for error.
    """
    rises = loads - loads[0]  # so that a constant load has exactly no scatter
    if len(years) < FEWEST_YEARS_FOR_SCATTER:
        return np.where((rises == 0).all(axis=0), 0.0, np.nan)
    inner, gaps = np.arange(len(years) - 2), np.diff(years)
    contrasts = np.zeros((len(inner), len(years)))
    contrasts[inner, inner] = gaps[1:] / (gaps[:-1] + gaps[1:])
    contrasts[inner, inner + 1] = -1
    contrasts[inner, inner + 2] = gaps[:-1] / (gaps[:-1] + gaps[1:])
    contrasts /= np.linalg.norm(contrasts, axis=1, keepdims=True)
    deviation = np.sqrt(np.mean((contrasts @ rises) ** 2, axis=0))
    # Neighbouring residuals share years, so they count for less than their number.
    degrees_of_freedom = len(inner) ** 2 / np.sum((contrasts @ contrasts.T) ** 2)
    return np.asarray(stdtrit(degrees_of_freedom, 1 - TAIL) * deviation)


def weights_of_years(years: np.ndarray, baseline: int) -> dict[str, np.ndarray]:
    """What each year's load counts for in the `baseline`, the `change` and the `trend`."""
    is_baseline, centred = (years == baseline).astype(float), years - years.mean()
    return {
        "baseline": is_baseline,
        "change": (years == years[-1]) - is_baseline,
        "trend": centred / (centred @ centred),
    }


def change_since(
    years: np.ndarray, loads: np.ndarray, baseline: int, most: np.ndarray | float = np.inf
) -> ChangeEstimate:
    """The change from the baseline year to the last. `most` caps the margin of one year."""
    return _weighted_sum(years, loads, weights_of_years(years, baseline)["change"], most)


def trend(
    years: np.ndarray, loads: np.ndarray, most: np.ndarray | float = np.inf
) -> ChangeEstimate:
    """The least-squares slope over all the years, per year. `most` caps the margin of one year."""
    return _weighted_sum(years, loads, weights_of_years(years, years[0])["trend"], most)


def _weighted_sum(
    years: np.ndarray, loads: np.ndarray, weights: np.ndarray, most: np.ndarray | float
) -> ChangeEstimate:
    """A sum of the years' loads, with weights that add up to zero, and its margin."""
    of_one_year = np.fmin(margin_of_one_year(years, loads), most)
    return ChangeEstimate(weights @ (loads - loads[0]), np.linalg.norm(weights) * of_one_year)


def trend_columns(
    pollutant: str,
    series: Series,
    noise: MapNoise,
    of_coefficients: Mapping[str, np.ndarray],
    shared: Uncertainty,
) -> Columns:
    """The columns of a change and a trend, in kg and in percent of the baseline year's load.

    `of_coefficients` has the (down, up) margins that those give the `change` and the `trend`.
    `shared` is the uncertainty of the baseline year's load.
    """
    years, loads, baseline = series
    column, at_baseline = load_column(pollutant), loads[years.tolist().index(baseline)]
    columns = {f"{column}_baseline": at_baseline, f"{column}_latest": loads[-1]}
    divisor = np.where(at_baseline > 0, at_baseline, np.nan)
    most, of_maps = _most_scatter(loads, noise), _margins_of_maps(noise)
    for name, (value, scatter), n_years in (
        ("change", change_since(years, loads, baseline, most), 1),
        ("trend", trend(years, loads, most), years[-1] - baseline),
    ):
        squares = scatter**2 + of_coefficients[name] ** 2
        down, up = np.sqrt(squares + (of_maps / n_years) ** 2)
        # A trend errs by the same factor as the change that it adds up to.
        low, high = _scaled(value * n_years, down * n_years, up * n_years, shared) / n_years
        least = -at_baseline / n_years  # no more can go than there was
        columns |= _with_bounds(f"{column}_{name}", value, low, high, least)
        own, low, high = 100 * (np.array([value, value - down, value + up]) / divisor)
        columns |= _with_bounds(f"{pollutant}_{name}_percent", own, low, high, -100 / n_years)
    covers = _interval_covers(len(years), shared, noise.overruled is not None)
    columns[f"{pollutant}_change_interval_covers"] = np.full(loads.shape[1], covers, object)
    return columns


def _most_scatter(loads: np.ndarray, noise: MapNoise) -> np.ndarray:
    """The most that one year's margin can be, going by the load that went both ways.

    A real step scatters the years about a line as noise does. But noise goes up and down, from year
    to year or from pixel to pixel, and building goes one way. Two years have no scatter, so this
    stands in for it.
    """
    steps = np.diff(loads, axis=0)
    undone = np.minimum(steps.clip(min=0).sum(axis=0), -steps.clip(max=0).sum(axis=0))
    both_ways = noise.exchanged + noise.shifted
    if noise.overruled is None:  # haze may push all of a small zone one way, and another the other
        mean = loads.mean(axis=0)
        both_ways = np.fmax(both_ways, mean * both_ways[-1] / (mean[-1] or np.inf))
    return np.asarray(_MOST_SCATTER * (undone + both_ways))


def _margins_of_maps(noise: MapNoise) -> np.ndarray:
    """The (down, up) margins of a change that the pixels show, where yearly totals cannot."""
    squares = np.tile((_NET_OF_EXCHANGE * noise.exchanged) ** 2, (2, 1))
    if noise.overruled is not None:
        missed = noise.converted * (1 / _LEAST_FOUND - 1)
        squares += noise.overruled.var(axis=0, ddof=1)
        squares += np.array([missed.clip(max=0), missed.clip(min=0)]) ** 2
    return np.asarray(np.sqrt(squares))


def _interval_covers(n_years: int, shared: Uncertainty, is_chained: bool) -> str:
    """The errors that an interval in kg covers, in words."""
    parts = ["the scatter between years"] if n_years >= FEWEST_YEARS_FOR_SCATTER else []
    parts.append("land that changed both ways")
    if is_chained:
        parts.append("change that noise can feign or hide")
    parts.append("how runoff follows paving")
    if shared.factors:
        parts.append("the errors of runoff and concentration")
    elif _has_shared_error(shared):
        parts.append("the errors of concentration")
    return f"{', '.join(parts[:-1])}, and {parts[-1]}"


def _has_shared_error(shared: Uncertainty) -> bool:
    return bool(shared.factors or shared.of_classes.count_nonzero())


def _scaled(value: np.ndarray, down: np.ndarray, up: np.ndarray, shared: Uncertainty) -> np.ndarray:
    """The ends of a change's interval, widened by the errors that scale the whole load."""
    if not _has_shared_error(shared):
        return np.array([value - down, value + up])
    below, above = (np.nan_to_num(margin / ndtri(1 - TAIL)) ** 2 for margin in (down, up))
    low, high = shared.bounds_of_change(value, below)[0], shared.bounds_of_change(value, above)[1]
    return np.array([low, high])


def _with_bounds(
    name: str, value: np.ndarray, low: np.ndarray, high: np.ndarray, least: np.ndarray | float
) -> Columns:
    low, high = np.minimum(np.maximum(low, least), value), np.maximum(high, value)
    return {name: value, f"{name}_low": low, f"{name}_high": high}
