"""A load's trend, and its change since a baseline year, with 90 % intervals.

Errors of runoff and concentration are the same in every year. So they scale a change in kg, and
leave its percentage alone. What differs between years is judged from the loads' own scatter.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from stormgrid.loads.intervals import Uncertainty
from stormgrid.loads.spread import TAIL
from stormgrid.loads.totals import Columns
from stormgrid.loads.units import load_column

FEWEST_YEARS_FOR_SCATTER = 3
NO_INTERVAL = "none"


class Series(NamedTuple):
    years: np.ndarray  # they ascend
    loads: np.ndarray  # (year, zone), over the same ground in every year
    baseline: int


class ChangeEstimate(NamedTuple):
    """A change in each zone's load, and its margin of error."""

    value: np.ndarray
    margin: np.ndarray  # half the 90 % interval that the scatter alone gives; NaN if unknown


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


def change_since(years: np.ndarray, loads: np.ndarray, baseline: int) -> ChangeEstimate:
    """The change from the baseline year to the last."""
    weights = (years == years[-1]).astype(float) - (years == baseline)
    return _weighted_sum(years, loads, weights)


def trend(years: np.ndarray, loads: np.ndarray) -> ChangeEstimate:
    """The least-squares slope over all the years, per year."""
    centred = years - years.mean()
    return _weighted_sum(years, loads, centred / (centred @ centred or np.nan))


def _weighted_sum(years: np.ndarray, loads: np.ndarray, weights: np.ndarray) -> ChangeEstimate:
    """A sum of the years' loads, with weights that add up to zero, and its margin."""
    value = weights @ (loads - loads[0])
    if not weights.any():
        return ChangeEstimate(value, value * 0)
    return ChangeEstimate(value, np.linalg.norm(weights) * margin_of_one_year(years, loads))


def trend_columns(
    pollutant: str, series: Series, shared: Uncertainty, invented: np.ndarray | None
) -> Columns:
    """The columns of a change and a trend, in kg and in percent of the baseline year's load.

    `shared` is that load's uncertainty.

    An interval reaches as far as it would without the `invented` part of the change.
    """
    years, loads, baseline = series
    column, at_baseline = load_column(pollutant), loads[years.tolist().index(baseline)]
    columns = {f"{column}_baseline": at_baseline, f"{column}_latest": loads[-1]}
    percent_per_kg = 100 / np.where(at_baseline > 0, at_baseline, np.nan)
    for name, (value, margin), n_years in (
        ("change", change_since(years, loads, baseline), 1),
        ("trend", trend(years, loads), years[-1] - baseline),
    ):
        ends = [value] if invented is None else [value, value - invented / n_years]
        # A trend errs by the same factor as the change that it adds up to.
        in_kg = [_bounds(ChangeEstimate(end * n_years, margin * n_years), shared) for end in ends]
        columns |= _with_bounds(f"{column}_{name}", value, np.vstack(in_kg) / n_years)
        own = np.vstack([(end - margin, end + margin) for end in ends])
        percents = value * percent_per_kg, own * percent_per_kg
        columns |= _with_bounds(f"{pollutant}_{name}_percent", *percents)
    covers = _interval_covers(len(years), shared, invented is not None)
    columns[f"{pollutant}_change_interval_covers"] = np.full(loads.shape[1], covers, object)
    return columns


def _interval_covers(n_years: int, shared: Uncertainty, has_invented: bool) -> str:
    """The errors that an interval in kg covers, in words."""
    parts = ["the scatter between years"] if n_years >= FEWEST_YEARS_FOR_SCATTER else []
    if shared.factors:
        parts.append("the errors of runoff and concentration")
    elif _has_shared_error(shared):
        parts.append("the errors of concentration")
    if parts and has_invented:
        parts.append("the growth that noise can feign")
    return ", and ".join(parts) or NO_INTERVAL


def _has_shared_error(shared: Uncertainty) -> bool:
    return bool(shared.factors or shared.of_classes.count_nonzero())


def _bounds(change: ChangeEstimate, shared: Uncertainty) -> np.ndarray:
    value, margin = change
    if not _has_shared_error(shared):
        return np.array([value - margin, value + margin])
    variance = np.nan_to_num(margin / ndtri(1 - TAIL)) ** 2
    low, high = shared.bounds_of_change(value, variance)
    return np.array([np.minimum(low, value), np.maximum(high, value)])


def _with_bounds(name: str, value: np.ndarray, reached: np.ndarray) -> Columns:
    return {name: value, f"{name}_low": reached.min(axis=0), f"{name}_high": reached.max(axis=0)}
