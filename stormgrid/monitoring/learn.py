"""From samples, and what the table predicts for their catchments, to local factors."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, softmax

from stormgrid.errors import listing, warn
from stormgrid.grid.rasterize import Shapes
from stormgrid.io.names import normalise_name
from stormgrid.loads.coefficients import Coefficients, load_coefficients
from stormgrid.loads.land_kinds import KINDS
from stormgrid.loads.local_factors import Evidence, LocalFactors, Normal, SampledLand
from stormgrid.loads.model import KG_HA_PER_MM_MG_L, LoadModel
from stormgrid.loads.runoff import CURVE_NUMBER
from stormgrid.loads.spread import RUNOFF, Spread, lognormal_bounds
from stormgrid.loads.totals import LOW_COVERAGE
from stormgrid.loads.units import concentration_unit, held_per_unit
from stormgrid.monitoring.other_units import LIKE_ANOTHER_UNIT, without_other_units
from stormgrid.monitoring.sites import Parts, Samples

COLUMNS = [
    "watershed", "pollutant", "unit", "samples", "non_detects", "measured", "predicted_by_table",
    "predicted", "predicted_without_site", "without_site_low", "without_site_high",
]  # fmt: skip

# Sites differ in how much their storms vary: this is the spread of that deviation's logarithm.
_DEVIATION_SPREAD = 0.35
_DEVIATION_STEPS = np.linspace(-3.5, 1.4, 50)[:, None]
_MEAN_STEPS = np.linspace(-9, 9, 73)
_VAGUE_VARIANCE = 9.0
# Bacteria vary more than this, but with lighter tails than a lognormal's, whose mean is too high.
_WIDEST_LOGNORMAL = 1.6
_PRIOR_STORMS = 8  # what the table's deviation counts as
_LEAST_VARIANCE = 0.02**2  # no laboratory is better
_CONTRADICTED = 1.5  # times between a site's samples and the prediction that they went into


class PartSums(NamedTuple):
    """What the table alone gives the parts. Depths and loads are summed over m2.

    An entry is the ground of one part and class that sheds about the same share of its rain.
    """

    part: np.ndarray
    of_class: np.ndarray
    mapped_m2: np.ndarray
    rain: np.ndarray
    runoff: np.ndarray
    loads: np.ndarray  # (pollutant, entry)


class SiteMean(NamedTuple):
    """One site's samples of one quantity."""

    site: int
    n_samples: int
    n_non_detects: int
    measured: float
    plain_log_ratio: float  # of the samples' plain mean to the table's prediction
    log_ratio: float  # of the site's long-run mean
    variance: float


def spreads_for(table: Coefficients) -> dict[str, Spread]:
    """The table's spreads, or else those that monitoring across the United States has shown."""
    if table.spreads:
        return table.spreads
    warn(
        f"The table {table.name} has no spreads, which weigh samples against it. Those of `nsqd` "
        "are used, for the intervals too."
    )
    known = {normalise_name(name): each for name, each in load_coefficients("nsqd").spreads.items()}
    of_pollutants = [each for name, each in known.items() if name != RUNOFF]
    usual = Spread(*np.median(of_pollutants, axis=0).tolist())
    return {name: known.get(normalise_name(name), usual) for name in (RUNOFF, *table.pollutants)}


def learn_factors(
    samples: Samples, parts: Parts, sums: PartSums, model: LoadModel
) -> tuple[LocalFactors, pd.DataFrame]:
    """The local factors, and a table of what was measured and what is predicted."""
    spreads, names = spreads_for(model.crosswalk.table), parts.zones.names
    kinds = model.kinds[model.crosswalk.row_indices[:-1]]
    land = SampledLand(kinds, np.zeros((len(names), len(kinds))))
    np.add.at(land.area_m2, (sums.part, sums.of_class), sums.mapped_m2)
    part_m2 = land.area_m2.sum(axis=1)
    unmapped = _unmapped_per_mapped(parts, part_m2)
    rain, runoff, ground = sums.rain, sums.runoff, (sums.part, kinds[sums.of_class])

    def by_kind(values: np.ndarray) -> np.ndarray:
        table = np.zeros((len(names), len(KINDS)))
        np.add.at(table, ground, values)
        return table

    evidence, rows, wetter = {}, [], np.ones_like(runoff)
    # Each quantity is what ground gives, over what carries it: runoff over rain, load over runoff.
    quantities = {RUNOFF: (runoff, rain)} | {
        name: (load / KG_HA_PER_MM_MG_L / held_per_unit(name), runoff)
        for name, load in zip(model.pollutants, sums.loads, strict=True)
    }
    for name, (given, carrier) in quantities.items():
        by_table, spread = _ratio(parts, by_kind(given), by_kind(carrier)), spreads[name]
        given, carrier = given * wetter, carrier * wetter  # sampled runoff changes the mix
        expected = _ratio(parts, by_kind(given), by_kind(carrier))
        if name == RUNOFF:
            means = list(_runoff_means(samples.storms, parts, expected, spread, model))
        else:
            own = samples.concentrations[samples.concentrations["pollutant"] == name]
            means = list(_concentration_means(name, own, names, expected, spread))
        if not means:
            continue
        sites = [mean.site for mean in means]
        shares = parts.draining[sites][..., None] * np.fmax(by_kind(given), 0)
        shares /= shares.sum(axis=(1, 2), keepdims=True)
        plain, logs, variance = np.array(
            [(mean.plain_log_ratio, mean.log_ratio, mean.variance) for mean in means]
        ).T
        variance = variance + unmapped[sites] ** 2 * (spread.place**2 + spread.site**2)
        evidence[name] = Evidence.of(spread, part_m2, shares, Normal(logs, variance), plain)
        scaled = given * np.exp(evidence[name].log_factors[ground])
        if name == RUNOFF:
            scaled = np.minimum(scaled, rain)
            wetter = np.divide(scaled, runoff, out=np.ones_like(runoff), where=runoff != 0)
        predicted = _ratio(parts, by_kind(scaled), by_kind(carrier))
        missed = np.abs(np.log(predicted[sites] / expected[sites]) - logs)
        is_missed = missed > np.maximum(3 * np.sqrt(variance), np.log(_CONTRADICTED))
        _warn_of_contradictions(name, parts, sites, is_missed)
        held_out = evidence[name].without_each_site(shares)
        held_out = held_out._replace(mean=held_out.mean + np.log(expected[sites]))
        rows += _rows(name, names, means, by_table, predicted, held_out)
    shapes = Shapes(parts.zones.outlines.shapes(), parts.zones.outlines.crs, keeps_slivers=False)
    table = pd.DataFrame(rows, columns=COLUMNS)
    return LocalFactors(shapes, part_m2, spreads, evidence, land), table


def _ratio(parts: Parts, given: np.ndarray, carrier: np.ndarray) -> np.ndarray:
    """Each site's `given` over its `carrier`; NaN if nothing passes it, or a part is unknown."""
    given, passing = given.sum(axis=1), parts.draining @ carrier.sum(axis=1)
    is_known = (passing > 0) & (parts.draining @ np.isnan(given) == 0)
    return parts.draining @ np.nan_to_num(given) / np.where(is_known, passing, np.nan)


def _unmapped_per_mapped(parts: Parts, part_m2: np.ndarray) -> np.ndarray:
    """Each catchment's unmapped area over its mapped area, with a warning where that is large.

    The water of unmapped ground is in the samples too, and blurs what they say of the rest.
    """
    coverage = parts.draining @ part_m2 / np.maximum(parts.catchment_m2, 1e-9)
    names = np.array(parts.zones.names, object)
    if len(partial := names[(coverage > 0) & (coverage < LOW_COVERAGE)]):
        warn(
            f"Under {LOW_COVERAGE:.0%} of the catchments {listing(partial, most=5)} is mapped. "
            "Their samples are set against the mapped part, and count for less the smaller it is."
        )
    return np.asarray(1 / np.clip(coverage, 1e-3, 1) - 1)


def _warn_of_contradictions(
    quantity: str, parts: Parts, sites: list[int], is_missed: np.ndarray
) -> None:
    """Warn of sites that share ground with others, and whose samples the factors cannot meet."""
    draining = parts.draining[sites] > 0
    shares_ground = draining[:, draining.sum(axis=0) > 1].any(axis=1)
    if len(names := np.array(parts.zones.names, object)[sites][is_missed & shares_ground]):
        warn(
            f"The samples of {quantity} at {listing(names, most=5)} cannot be squared with those "
            "of other sites on the same ground, so the loads lie between them. Nothing is taken "
            "to be lost on the way downstream: leave out a site below a lake or a diversion."
        )


def _usable(sites: pd.Series, names: list[str], by_table: np.ndarray) -> dict[str, int]:
    """The sampled sites that the table predicts something for, and their positions."""
    sampled = {name: at for at, name in enumerate(names) if name in set(sites)}
    if unusable := [name for name, at in sampled.items() if not by_table[at] > 0]:
        warn(
            f"Some samples of {listing(unusable, most=5)} are not used: the catchment is not "
            "mapped, or the table gives it no runoff or no concentration to scale."
        )
    return {name: at for name, at in sampled.items() if name not in unusable}


def _concentration_means(
    pollutant: str, samples: pd.DataFrame, names: list[str], by_table: np.ndarray, spread: Spread
) -> Iterator[SiteMean]:
    usable = _usable(samples["site"], names, by_table)
    samples = samples[samples["site"].isin(usable)]
    predicted = {name: by_table[at] for name, at in usable.items()}
    by_site = without_other_units(pollutant, samples, predicted).groupby("site")
    whole = (own["value"].to_numpy(float) for _, own in by_site if not own["censored"].any())
    deviation = pooled_deviation(whole, spread.storm)
    for name, at in usable.items():
        if name not in by_site.groups:
            continue
        own = by_site.get_group(name)
        values, censored = own["value"].to_numpy(float), own["censored"].to_numpy()
        prior_variance = spread.place**2 + spread.site**2
        found = log_mean_concentration(values / by_table[at], censored, deviation, prior_variance)
        plain_mean = np.where(censored < 0, values / 2, values).mean()
        plain = found[0] if censored.any() else np.log(plain_mean / by_table[at])
        yield SiteMean(at, len(values), int((censored < 0).sum()), plain_mean, plain, *found)


def _runoff_means(
    storms: pd.DataFrame, parts: Parts, by_table: np.ndarray, spread: Spread, model: LoadModel
) -> Iterator[SiteMean]:
    if len(storms) and model.runoff.per_storm and model.runoff.method == CURVE_NUMBER:
        warn("The sampled runoff is not used: it is of other storms than the curve numbers' one.")
        return
    by_site = storms.groupby("site")
    for name, at in _usable(storms["site"], parts.zones.names, by_table).items():
        own = by_site.get_group(name)
        rain_mm = own["rain_mm"].to_numpy(float)
        runoff_mm = own["runoff_mm"].fillna(own["runoff_m3"] * 1000 / parts.catchment_m2[at])
        ratio = runoff_mm.sum() / rain_mm.sum()
        if ratio > 1:
            warn(
                f"The runoff at {name!r} is {ratio:.3g} times the rain, so it is not used. "
                "Check its units, the catchment's outline, and whether it holds base flow."
            )
            continue
        if 0 < ratio < by_table[at] / LIKE_ANOTHER_UNIT:
            warn(
                f"The runoff at {name!r} is {ratio:.2g} of the rain, and the table gives "
                f"{by_table[at]:.2g}. That looks like a mistake of units, so it is not used. "
                "Check its units, and the catchment's outline."
            )
            continue
        plain, variance = log_runoff_ratio(rain_mm, runoff_mm.to_numpy(float), spread.storm)
        plain -= np.log(by_table[at])
        yield SiteMean(at, len(own), 0, ratio, plain, plain + variance / 2, variance)


def _rows(
    quantity: str,
    names: list[str],
    means: list[SiteMean],
    by_table: np.ndarray,
    predicted: np.ndarray,
    held_out: Normal,
) -> list[tuple[Any, ...]]:
    unit = "share of rain" if quantity == RUNOFF else concentration_unit(quantity)
    without_site = held_out.factor
    figures = np.array([without_site, *lognormal_bounds(without_site, held_out.variance)])
    figures = np.minimum(figures, 1) if quantity == RUNOFF else figures
    return [
        (names[m.site], quantity, unit, m.n_samples, m.n_non_detects, m.measured,
         by_table[m.site], predicted[m.site], *held)
        for m, held in zip(means, figures.T, strict=True)
    ]  # fmt: skip


def pooled_deviation(by_site: Iterable[np.ndarray], usual: float) -> float:
    """How much the logarithms of storms vary at a place's sites, starting from what is usual."""
    squares, n_free = _PRIOR_STORMS * usual**2, _PRIOR_STORMS
    for values in by_site:
        squares += len(values) * np.log(values).var()
        n_free += len(values) - 1
    return float(np.sqrt(squares / n_free))


def log_mean_concentration(
    ratios: np.ndarray, censored: np.ndarray, storm_deviation: float, prior_variance: float
) -> tuple[float, float]:
    """The logarithm of the mean of lognormal samples, and its variance.

    `ratios` are samples over the table's value. `censored` is -1 for one that lay below its ratio,
    and 1 for one above. Such limits alone fix no mean, so they are read against the prior.
    """
    logs, measured = np.log(ratios), np.log(ratios[censored == 0])
    variance = _VAGUE_VARIANCE if len(measured) else prior_variance
    centre = measured.mean() if len(measured) else -prior_variance / 2
    deviation = storm_deviation * np.exp(_DEVIATION_STEPS)
    # For each deviation, means are tried round the one that the measured values suggest.
    width = (1 / variance + len(measured) / deviation**2) ** -0.5
    median_to_mean = np.minimum(deviation, _WIDEST_LOGNORMAL) ** 2 / 2
    mean = centre + width * _MEAN_STEPS + (median_to_mean if len(measured) else 0)
    median = mean - median_to_mean

    weights = np.log(width) - (mean - centre) ** 2 / (2 * variance)
    weights -= (_DEVIATION_STEPS + _DEVIATION_SPREAD**2) ** 2 / (2 * _DEVIATION_SPREAD**2)
    squares = ((measured - centre) ** 2).sum() + len(measured) * (median - centre) ** 2
    weights -= squares / (2 * deviation**2) + len(measured) * np.log(deviation)
    for side in (-1, 1):
        limits, counts = np.unique(logs[censored == side], return_counts=True)
        for limit, count in zip(limits, counts, strict=True):
            weights += count * log_ndtr(side * (median - limit) / deviation)

    weights = softmax(weights)
    found = (weights * mean).sum()
    found_variance = max((weights * (mean - found) ** 2).sum(), _LEAST_VARIANCE)
    # Take the prior out again, and leave what the samples say.
    precision = max(1 / found_variance - 1 / variance, 0.05 / variance)
    return centre + (found - centre) * (1 + 1 / (variance * precision)), 1 / precision


def log_runoff_ratio(
    rain_mm: np.ndarray, runoff_mm: np.ndarray, storm_deviation: float
) -> tuple[float, float]:
    """The logarithm of all the runoff over all the rain, and its variance."""
    n_storms = rain_mm.sum() ** 2 / (rain_mm**2).sum()
    variance = max(float(np.log1p(storm_deviation**2 / n_storms)), _LEAST_VARIANCE)
    ratio = np.clip(runoff_mm.sum() / rain_mm.sum(), 0.001, 1)  # no gauge can tell less from none
    return float(np.log(ratio)), variance
