"""What a map's errors can do to a load."""

from typing import NamedTuple

import numpy as np

from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.spread import gamma_bounds
from stormgrid.loads.sums import LoadSums

_KG_PER_MM_M2_MG_L = 1e-6
_MOST_DEVIATIONS = 3


class MapErrorEffect(NamedTuple):
    """What a wrong class can do to one pollutant's load, in kg per zone."""

    variance: np.ndarray
    lowest: np.ndarray  # if every pixel were of the cleanest class
    highest: np.ndarray


def map_error_effect(
    sums: LoadSums, properties: ClassProperties, pollutant: int
) -> MapErrorEffect | None:
    """What map error can do to a load. A class unknown to the model, such as a rule's, has none."""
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
    down, up = np.where(cv > 0, gamma_bounds(np.ones(n_classes), cv**2), 1)
    as_mapped = sums.layers["runoff"] * concentrations[sums.of_class]
    lowest = np.minimum(water * (least * down[known]).min(), as_mapped * down[sums.of_class])
    highest = np.maximum(water * (most * up[known]).max(), as_mapped * up[sums.of_class])

    passed = _passed(sums, properties, pollutant)
    return MapErrorEffect(
        variance * passed**2, sums.per_zone(lowest) * passed, sums.per_zone(highest) * passed
    )


def with_impervious_error(
    effect: MapErrorEffect | None, sums: LoadSums, properties: ClassProperties, pollutant: int
) -> MapErrorEffect | None:
    """Add the error of an estimated imperviousness, as independent of that of the classes."""
    error, slopes = properties.impervious_error, properties.runoff_per_impervious
    if error is None or slopes is None or not np.nansum(slopes):
        return effect
    rain = sums.layers["runoff"] + sums.layers["retained"]
    kg_per_water = slopes * properties.concentration_mg_l[pollutant] * _KG_PER_MM_M2_MG_L
    if_all_paved = sums.per_zone(rain * np.where(slopes > 0, kg_per_water, 0)[sums.of_class])
    estimated_m2 = sums.per_zone(sums.entries.area_m2 * (slopes > 0)[sums.of_class])
    deviation = if_all_paved * error.deviation(estimated_m2) * _passed(sums, properties, pollutant)
    if effect is None:
        return MapErrorEffect(deviation**2, deviation * 0, np.full_like(deviation, np.inf))
    reach = _MOST_DEVIATIONS * deviation
    lowest, highest = np.maximum(effect.lowest - reach, 0), effect.highest + reach
    return MapErrorEffect(effect.variance + deviation**2, lowest, highest)


def _passed(sums: LoadSums, properties: ClassProperties, pollutant: int) -> np.ndarray:
    """How practices or samples have scaled each zone's load, and so its error too."""
    passed = np.ones(sums.n_zones + 1)
    if properties.is_scenario or properties.local_factors:
        concentrations = properties.concentration_mg_l[pollutant] * _KG_PER_MM_M2_MG_L
        untreated = sums.per_zone(sums.layers["runoff"] * concentrations[sums.of_class])
        np.divide(sums.per_zone(sums.load_kg(pollutant)), untreated, passed, where=untreated > 0)
    return passed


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
    if sums.added_from:  # grouping the zones changes nothing about a class
        return water, _water_and_runoff_ratios(sums.added_from, properties)[1]
    # What ran off in this run reflects its soils and rainfall better than the table does.
    shed, fallen = (np.bincount(sums.of_class, values, n_classes) for values in (runoff, water))
    ratios[:, fallen > 0] = shed[fallen > 0] / fallen[fallen > 0]
    is_wet = water > 0
    np.minimum.at(ratios[0], sums.of_class[is_wet], runoff[is_wet] / water[is_wet])
    np.maximum.at(ratios[2], sums.of_class[is_wet], runoff[is_wet] / water[is_wet])
    return water, ratios
