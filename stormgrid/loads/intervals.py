"""How sure each total is, given map error and the uncertainty of the concentrations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaincinv

from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.sums import LoadSums

_TAIL = 0.05
_MOST_DRAWS, _FEWEST_DRAWS, _DRAW_BUDGET = 2_000, 100, 500_000
_KG_PER_MM_M2_MG_L = 1e-6
NOTHING_KNOWN = "none: no uncertainty is known"


class MapErrorEffect(NamedTuple):
    """What a wrong class can do to one pollutant's load, in kg per zone."""

    variance: np.ndarray
    lowest: np.ndarray  # if every pixel were of the cleanest class
    highest: np.ndarray


@dataclass(frozen=True)
class Uncertainty:
    """Of one pollutant's load, in kg per zone."""

    estimate: np.ndarray
    of_map: MapErrorEffect | None
    spreads: sparse.csr_array  # (zone, class): the standard deviation due to each concentration
    covers: str

    @property
    def map_variance(self) -> np.ndarray:
        return self.of_map.variance if self.of_map else self.estimate * 0

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The 90 % interval of a gamma distribution, within what the classes can give."""
        if self.covers == NOTHING_KNOWN:
            return self.estimate * np.nan, self.estimate * np.nan
        variance = self.map_variance + (self.spreads**2).sum(axis=1)
        mean = np.maximum(self.estimate, np.sqrt(variance) / 2)  # a mapped zero may hide some load
        low, high = (
            np.where(variance == 0, self.estimate, _gamma_quantile(mean, variance, q))
            for q in (_TAIL, 1 - _TAIL)
        )
        if self.of_map:
            low, high = np.maximum(low, self.of_map.lowest), np.minimum(high, self.of_map.highest)
        return np.minimum(low, self.estimate), np.maximum(high, self.estimate)

    def chance_of_top_tenth(self, mapped_m2: np.ndarray) -> np.ndarray:
        """By yield. A concentration's error hits all zones at once; map errors are their own."""
        chances = self.estimate * np.nan
        known = np.flatnonzero(np.isfinite(self.estimate + self.map_variance)[:-1])
        if self.covers == NOTHING_KNOWN or not len(known):
            return chances
        rng = np.random.default_rng(0)
        n_draws = int(np.clip(_DRAW_BUDGET / len(known), _FEWEST_DRAWS, _MOST_DRAWS))
        draws = rng.standard_normal((n_draws, len(known)), np.float32)
        draws = draws * np.sqrt(self.map_variance[known])
        if self.spreads.count_nonzero():
            draws += (self.spreads[known] @ rng.standard_normal((self.spreads.shape[1], n_draws))).T
        yields = ((draws + self.estimate[known]) / mapped_m2[known]).astype(np.float32)
        n_top = -(-len(known) // 10)
        bar = np.partition(yields, -n_top, axis=1)[:, [-n_top]]
        above, tied = yields > bar, yields == bar
        share_of_tie = (n_top - above.sum(axis=1, keepdims=True)) / tied.sum(axis=1, keepdims=True)
        chances[known] = np.where(tied, share_of_tie, above).mean(axis=0)
        return chances


def _gamma_quantile(mean: np.ndarray, variance: np.ndarray, q: float) -> np.ndarray:
    shape = np.clip(mean**2 / np.maximum(variance, 1e-80), 0.25, 1e12)
    return mean * gammaincinv(shape, q) / shape


def uncertainty(sums: LoadSums, properties: ClassProperties, pollutant: int) -> Uncertainty:
    loads, cv = sums.load_kg(pollutant), properties.concentration_cv[pollutant]
    spread = np.nan_to_num(loads * cv[sums.of_class])
    spreads = sparse.csr_array((spread, (sums.zone, sums.of_class)), (sums.n_zones + 1, len(cv)))
    of_map = _map_error_effect(sums, properties, pollutant)
    is_stated = np.isfinite(cv[sums.of_class])
    sources = ["map error"] if of_map else []
    if is_stated.any():
        of_some = "" if is_stated[loads > 0].all() else " (of some classes)"
        sources.append(f"concentration uncertainty{of_some}")
    covers = f"{sources[0]} only" if len(sources) == 1 else " and ".join(sources)
    return Uncertainty(sums.per_zone(loads), of_map, spreads, covers or NOTHING_KNOWN)


def _map_error_effect(
    sums: LoadSums, properties: ClassProperties, pollutant: int
) -> MapErrorEffect | None:
    """A class that the model does not know, such as a rule's, has no map error."""
    error, n_classes = properties.map_error, len(properties.labels)
    if error is None or not set(error.labels) <= set(properties.labels):
        return None
    known = list(map(properties.labels.index, error.labels))
    water, ratios = _water_and_runoff_ratios(sums, properties)
    concentrations = properties.concentration_mg_l[pollutant] * _KG_PER_MM_M2_MG_L
    least, unit_loads, most = (ratios * concentrations)[:, known]  # kg per mm and m2
    if not np.isfinite(unit_loads).all():
        return None
    of_pixel = np.zeros(n_classes)
    of_pixel[known] = error.squared_errors(unit_loads)
    total = sums.per_zone(water)
    local = sums.per_zone(water * of_pixel[sums.of_class]) / np.where(total > 0, total, 1)
    variance = error.variance_of_mean(unit_loads, sums.mapped_m2, local) * total**2

    cv = np.nan_to_num(properties.concentration_cv[pollutant])
    down, up = (
        np.where(cv > 0, _gamma_quantile(np.ones(n_classes), cv**2, q), 1)
        for q in (_TAIL, 1 - _TAIL)
    )
    as_mapped = sums.layers["runoff"] * concentrations[sums.of_class]
    lowest = np.minimum(water * (least * down[known]).min(), as_mapped * down[sums.of_class])
    highest = np.maximum(water * (most * up[known]).max(), as_mapped * up[sums.of_class])

    # A practice lets only part of a load through, and so only that part of its error.
    passed = np.ones(sums.n_zones + 1)
    if properties.is_scenario:
        untreated = sums.per_zone(as_mapped)
        np.divide(sums.per_zone(sums.load_kg(pollutant)), untreated, passed, where=untreated > 0)
    return MapErrorEffect(
        variance * passed**2, sums.per_zone(lowest) * passed, sums.per_zone(highest) * passed
    )


def _water_and_runoff_ratios(
    sums: LoadSums, properties: ClassProperties
) -> tuple[np.ndarray, np.ndarray]:
    """Each entry's water that its class acts on, and each class's least, mean and most runoff."""
    runoff, n_classes = sums.layers["runoff"], len(properties.labels)
    if properties.runoff_is_measured:
        return runoff, np.ones((3, n_classes))
    water = runoff + sums.layers["retained"]
    ratios = np.tile(properties.runoff_ratio, (3, 1))
    if properties.is_weighted:
        return water, ratios
    # What ran off in this run reflects its soils and rainfall better than the table does.
    shed, fallen = (np.bincount(sums.of_class, values, n_classes) for values in (runoff, water))
    ratios[:, fallen > 0] = shed[fallen > 0] / fallen[fallen > 0]
    is_wet = water > 0
    np.minimum.at(ratios[0], sums.of_class[is_wet], runoff[is_wet] / water[is_wet])
    np.maximum.at(ratios[2], sums.of_class[is_wet], runoff[is_wet] / water[is_wet])
    return water, ratios
