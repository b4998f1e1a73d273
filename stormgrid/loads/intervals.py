"""How sure each total is, given the errors of the runoff, the concentrations and the map."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.log_errors import LogError, Overlaps, Sources
from stormgrid.loads.map_effect import MapErrorEffect, map_error_effect, with_impervious_error
from stormgrid.loads.spread import RUNOFF, TAIL, gamma_bounds, lognormal_bounds
from stormgrid.loads.sums import LoadSums
from stormgrid.zonal.zones import Zones

NOTHING_KNOWN = "none: no uncertainty is known"
CONCENTRATION, MAP = "concentration", "map"

_MOST_DRAWS, _FEWEST_DRAWS, _DRAW_BUDGET = 2_000, 100, 500_000
_DRAWN_AT_ONCE = 1_000_000  # draws times zones
_LATTICE_POINTS, _LATTICE_STEP = 233, 144  # Fibonacci numbers spread points evenly over a square

IntervalEnds = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Uncertainty:
    """The uncertainty of one pollutant's load, per zone."""

    estimate: np.ndarray
    of_map: MapErrorEffect | None
    of_classes: sparse.csr_array  # (zone, class): the deviation due to each class's concentration
    factors: dict[str, LogError]  # of the runoff and the concentration, if the table has spreads
    covers: str
    omits: str
    without_samples: "Uncertainty | None" = None  # the same, if samples have narrowed this

    @property
    def map_variance(self) -> np.ndarray:
        return self.of_map.variance if self.of_map else self.estimate * 0

    @cached_property
    def _class_variance(self) -> np.ndarray:
        return np.asarray((self.of_classes**2).sum(axis=1))

    @cached_property
    def _mean(self) -> np.ndarray:
        """The mean of the load's distribution. A mapped zero may hide some load."""
        return np.maximum(self.estimate, np.sqrt(self.map_variance + self._class_variance) / 2)

    @cached_property
    def log_variances(self) -> dict[str, np.ndarray]:
        """What each source adds to the variance of the load's logarithm. It needs `factors`."""
        runoff, concentration = self.factors[RUNOFF].variance, self.factors[CONCENTRATION].variance
        concentration = concentration + self._in_logs(self._class_variance)
        return {RUNOFF: runoff, CONCENTRATION: concentration, MAP: self._in_logs(self.map_variance)}

    def _in_logs(self, variance: np.ndarray) -> np.ndarray:
        return np.log1p(variance / np.where(self._mean > 0, self._mean, 1) ** 2)

    @cached_property
    def bounds(self) -> IntervalEnds:
        """The 90 % interval."""
        if self.factors:
            low, high = lognormal_bounds(self._mean, np.sum([*self.log_variances.values()], axis=0))
        elif self.covers == NOTHING_KNOWN:
            return self.estimate * np.nan, self.estimate * np.nan
        else:
            variance = self.map_variance + self._class_variance
            low, high = np.where(variance == 0, self.estimate, gamma_bounds(self._mean, variance))
            if self.of_map:  # no more, and no less, than the classes can give
                low = np.maximum(low, self.of_map.lowest)
                high = np.minimum(high, self.of_map.highest)
        return np.minimum(low, self.estimate), np.maximum(high, self.estimate)

    def bounds_of(self, amount: np.ndarray) -> IntervalEnds:
        """The interval of a load, or a removal of load, that errs by the same factor as this one.

        A load above this one, or a removal below zero, holds added load: see `_variance_of_part`.
        """
        scale = np.where(self.estimate > 0, self.estimate, np.nan)
        if self.factors:
            added = np.where(amount < 0, 1, 1 - scale / np.maximum(amount, scale))
            variance = self._variance_of_part(np.abs(amount) / scale, added)
            variance = variance + self.log_variances[MAP]
            first, second = lognormal_bounds(amount, variance)
        else:
            first, second = (amount * bound / scale for bound in self.bounds)
        if self.covers != NOTHING_KNOWN:
            first, second = np.where(amount == 0, 0, [first, second])
        return np.minimum(first, second), np.maximum(first, second)

    def bounds_of_change(self, change: np.ndarray, map_variance: np.ndarray) -> IntervalEnds:
        """The interval of the change to another map here. Both share all errors but the maps'."""
        share = np.abs(change) / np.where(self.estimate > 0, self.estimate, np.nan)
        variance = self._variance_of_part(share, change > 0)
        if not np.nansum(map_variance):
            first, second = lognormal_bounds(change, variance)
            return np.minimum(first, second), np.maximum(first, second)
        ranks = np.arange(_LATTICE_POINTS)
        normal = ndtri((ranks + 0.5) / _LATTICE_POINTS)[:, None]
        mapped = change + np.sqrt(map_variance) * normal[ranks * _LATTICE_STEP % _LATTICE_POINTS]
        draws = mapped * np.exp(np.sqrt(variance) * normal - variance / 2)
        low, high = np.quantile(draws, [TAIL, 1 - TAIL], axis=0)
        return low, high

    def _variance_of_part(self, share: np.ndarray, added: np.ndarray | float = 0) -> np.ndarray:
        """The variance of the logarithm of a share of the load, of which a part may be `added`.

        Added load comes from other land than was sampled, so it keeps the table's errors.
        """
        of_factors = (each.variance_of_part(np.nan_to_num(share)) for each in self.factors.values())
        variance = np.asarray(sum(of_factors) + self._in_logs(self._class_variance))
        if self.without_samples is None:
            return variance
        own, of_table = np.sqrt([variance, self.without_samples._variance_of_part(share)])
        return np.asarray((own + np.nan_to_num(added) * (of_table - own)) ** 2)

    def chance_of_top_tenth(self, mapped_m2: np.ndarray) -> np.ndarray:
        """Each zone's chance of a top-tenth yield. An error that all share changes no rank."""
        chances = self.estimate * np.nan
        known = np.flatnonzero(np.isfinite(self.estimate + self.map_variance)[:-1])
        if self.covers == NOTHING_KNOWN or not len(known):
            return chances
        n_draws = int(np.clip(_DRAW_BUDGET / len(known), _FEWEST_DRAWS, _MOST_DRAWS))
        n_top, area_m2, times = -(-len(known) // 10), mapped_m2[known], np.zeros(len(known))
        for draws in self.draws(known, n_draws):
            yields = (draws / area_m2).astype(np.float32)
            bar = np.partition(yields, -n_top, axis=1)[:, [-n_top]]
            above, tied = yields > bar, yields == bar
            n_above, n_tied = (each.sum(axis=1, keepdims=True) for each in (above, tied))
            times += np.where(tied, (n_top - n_above) / n_tied, above).sum(axis=0)
        chances[known] = times / n_draws
        return chances

    def draws(self, zones: np.ndarray, n_draws: int) -> Iterator[np.ndarray]:
        """Blocks of (draw, zone) loads that could be true together, the same on every call."""
        n_classes = self.of_classes.shape[1] if self.of_classes.count_nonzero() else 0
        of_map, by_class, of_zones, of_place = deepcopy(
            _random_numbers(n_draws, len(zones), n_classes, len(self.factors))
        )
        map_deviation, estimate = np.sqrt(self.map_variance[zones]), self.estimate[zones]
        of_classes, factors = self.of_classes[zones], self.factors.values()
        own = np.sqrt(sum(each.own_variance[zones] for each in factors)).astype(np.float32)
        shifts = [(each.shared[zones], each.variance[zones] / 2) for each in factors]
        for block in _blocks(n_draws, len(zones)):
            shape = block.stop - block.start, len(zones)
            draws = np.zeros(shape)
            if map_deviation.any():
                draws += of_map.standard_normal(shape, np.float32) * map_deviation
            if n_classes:
                draws += (of_classes @ by_class[:, block]).T
            draws += estimate
            if self.factors:
                logs = own * of_zones.standard_normal(shape, np.float32)
                for normal, (shared, half_variance) in zip(of_place, shifts, strict=True):
                    logs += normal[block] * shared - half_variance
                draws = np.maximum(draws, 0) * np.exp(logs)
            yield draws


def _blocks(n_draws: int, n_zones: int) -> list[slice]:
    at_once = max(1, _DRAWN_AT_ONCE // max(n_zones, 1))
    return [slice(start, min(start + at_once, n_draws)) for start in range(0, n_draws, at_once)]


@lru_cache(maxsize=4)
def _random_numbers(n_draws: int, n_zones: int, n_classes: int, n_factors: int) -> tuple[Any, ...]:
    """Normal numbers for the map, the classes, the zones and the place, from one stream.

    Those with one for each zone are too many to hold, so a generator at their start stands in.
    """
    rng = np.random.default_rng(0)

    def passed_over() -> np.random.Generator:
        start = deepcopy(rng)
        for block in _blocks(n_draws, n_zones):
            rng.standard_normal((block.stop - block.start, n_zones), np.float32)
        return start

    of_map, by_class = passed_over(), rng.standard_normal((n_classes, n_draws))
    return of_map, by_class, passed_over(), rng.standard_normal((n_factors, n_draws, 1))


@dataclass(frozen=True)
class Uncertainties(Sequence[Uncertainty]):
    """Each pollutant's uncertainty, worked out only when it is asked for, as it is large."""

    sums: LoadSums
    properties: ClassProperties
    overlaps: Overlaps | None

    def __len__(self) -> int:
        return len(self.properties.pollutants)

    def __iter__(self) -> Iterator[Uncertainty]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, pollutant: Any) -> Any:
        return uncertainty(self.sums, self.properties, range(len(self))[pollutant], self.overlaps)


def uncertainties(zones: Zones, sums: LoadSums, properties: ClassProperties) -> Uncertainties:
    local = properties.local_factors
    overlaps = Overlaps.of(zones, local, sums.mapped_m2 + sums.masked_m2) if local else None
    return Uncertainties(sums, properties, overlaps)


def uncertainty(
    sums: LoadSums, properties: ClassProperties, pollutant: int, overlaps: Overlaps | None
) -> Uncertainty:
    loads, cv = sums.load_kg(pollutant), properties.concentration_cv[pollutant]
    name, deviations = properties.pollutants[pollutant], np.nan_to_num(loads * cv[sums.of_class])
    factors: dict[str, LogError] = {}
    if name in properties.spreads:
        area_m2 = _contributing_m2(sums, loads)
        factors = _log_errors(name, properties, area_m2, None)
    shape = sums.n_zones + 1, len(cv)
    of_map = map_error_effect(sums, properties, pollutant)
    covers, omits = _coverage(bool(factors), bool(of_map), np.isfinite(cv[sums.of_class]), loads)
    with_estimate = with_impervious_error(of_map, sums, properties, pollutant)
    if with_estimate and not of_map:
        others = "" if covers == NOTHING_KNOWN else f"{covers.removesuffix(' only')}, and "
        covers = f"{others}the error of imperviousness"
    places = sums.zone, sums.of_class
    of_classes = sparse.csr_array((deviations, places), shape)
    by_table = Uncertainty(sums.per_zone(loads), with_estimate, of_classes, factors, covers, omits)
    local = properties.local_factors
    if not (factors and local and overlaps and {RUNOFF, name} & set(local.evidence)):
        return by_table
    factors = _log_errors(name, properties, area_m2, Sources.of(sums, loads, local, overlaps))
    of_classes = sparse.csr_array((deviations * factors[CONCENTRATION].unlearned, places), shape)
    return replace(by_table, of_classes=of_classes, factors=factors, without_samples=by_table)


def _contributing_m2(sums: LoadSums, loads: np.ndarray) -> np.ndarray:
    """The area that a zone's load effectively comes from: a town in a forest counts as the town."""
    squares = sums.per_zone(loads**2 / sums.entries.area_m2)
    return np.nan_to_num(sums.per_zone(loads) ** 2 / np.where(squares > 0, squares, np.nan))


def _log_errors(
    pollutant: str, properties: ClassProperties, area_m2: np.ndarray, sources: Sources | None
) -> dict[str, LogError]:
    """The errors of the runoff and the concentration. Without `sources`, they are the table's."""
    quantities = {RUNOFF: RUNOFF, CONCENTRATION: pollutant}
    return {key: _log_error(name, properties, area_m2, sources) for key, name in quantities.items()}


def _log_error(
    quantity: str, properties: ClassProperties, area_m2: np.ndarray, sources: Sources | None
) -> LogError:
    spread, local = properties.spreads[quantity], properties.local_factors
    if local and sources and quantity in local.evidence:
        error = LogError.monitored(local.evidence[quantity], area_m2, sources)
    else:
        error = LogError.unmonitored(spread, area_m2)
    return error.for_one_storm(spread, area_m2) if properties.period == "storm" else error


def _coverage(
    has_spreads: bool, has_map_error: bool, has_cv: np.ndarray, loads: np.ndarray
) -> tuple[str, str]:
    """What an interval covers and what it leaves out, in words."""
    if has_spreads and has_map_error:
        return "runoff, concentration and map error", ""
    if has_spreads:
        return "runoff and concentration", "map error"
    covered, left_out = [], ["runoff"]
    if has_map_error:
        covered.append("map error")
    if has_cv.any():
        of_some = "" if has_cv[loads > 0].all() else " (of some classes)"
        covered.append(f"concentration uncertainty{of_some}")
        left_out.append("the spread between places and sites")
    else:
        left_out.append("concentration")
    if not has_map_error:
        left_out.append("map error")
    covers = f"{covered[0]} only" if len(covered) == 1 else " and ".join(covered)
    return covers or NOTHING_KNOWN, f"{', '.join(left_out[:-1])} and {left_out[-1]}"
