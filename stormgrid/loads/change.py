"""The change between two mosaics, over the pixels that both have mapped."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from odc.geo.geobox import GeoBox

from stormgrid.grid.resample import RasterLike
from stormgrid.grid.windows import Window
from stormgrid.landuse.legend import Legend, to_classes
from stormgrid.loads.class_properties import ClassProperties
from stormgrid.loads.intervals import IntervalEnds, Uncertainty, uncertainties
from stormgrid.loads.sums import INTERVAL_LAYERS, M2_PER_HA, LoadSums
from stormgrid.loads.totals import area_columns
from stormgrid.loads.units import load_column
from stormgrid.zonal.sums import ALL_ZONES, ZonalStats, ZonalSums
from stormgrid.zonal.zones import ChunkZones, Zones

_Z = 1.645  # 90 %
_SIDES = ("before", "after")


@dataclass(frozen=True)
class RunLayers:
    properties: ClassProperties
    land_use: RasterLike
    runoff: RasterLike
    retained: RasterLike
    loads: Sequence[RasterLike]  # per pollutant

    def read(self, grid: GeoBox, window: Window) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        def values(raster: RasterLike) -> np.ndarray:
            return raster.encoding.decode(*raster.read(grid, window))

        classes = to_classes(self.land_use.read(grid, window), Legend(self.properties.labels).codes)
        depths = {"runoff": values(self.runoff), "retained": values(self.retained)}
        return classes, depths | {"load": np.stack(list(map(values, self.loads)))}


@dataclass(frozen=True)
class SumChanges:
    """The chunk function that sums both runs by pairs of classes: before, and after."""

    grid: GeoBox
    before: RunLayers
    after: RunLayers

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.before.properties.labels), len(self.after.properties.labels)

    @property
    def _nodata_pair(self) -> int:
        return self._shape[0] * self._shape[1]

    def __call__(self, job: tuple[Window, ChunkZones]) -> ZonalSums:
        window, zones = job
        old, old_layers = self.before.read(self.grid, window)
        new, new_layers = self.after.read(self.grid, window)
        in_both = np.isfinite(old_layers["runoff"]) & np.isfinite(new_layers["runoff"])
        pairs = np.where(in_both, old.astype(np.int64) * self._shape[1] + new, self._nodata_pair)
        present = np.flatnonzero(np.bincount(pairs.ravel()))
        layers = {f"before.{name}": values for name, values in old_layers.items()}
        layers |= {f"after.{name}": values for name, values in new_layers.items()}
        stats = ZonalStats(self.grid, window, zones)
        sums = stats.sum(np.searchsorted(present, pairs), len(present), layers)
        return ZonalSums(sums.zone, present[sums.of_class], sums.area_m2, sums.layers)

    def _one_side(self, pairs: ZonalSums, side: str, n_zones: int) -> LoadSums:
        at = _SIDES.index(side)
        classes, nodata_index = np.divmod(pairs.of_class, self._shape[1])[at], self._shape[at]
        classes = np.where(pairs.of_class == self._nodata_pair, nodata_index, classes)
        layers = {name: pairs.layers[f"{side}.{name}"] for name in INTERVAL_LAYERS}
        sums = ZonalSums.merged([ZonalSums(pairs.zone, classes, pairs.area_m2, layers)])
        return LoadSums.of(sums, n_zones, nodata_index)

    def per_zone(self, pairs: ZonalSums, zones: Zones, is_one_map: bool) -> pd.DataFrame:
        """The table of changes in each zone. The last row is for all the zones together."""
        old, new = (self._one_side(pairs, side, len(zones.names)) for side in _SIDES)
        areas = area_columns(zones, old.mapped_m2, old.masked_m2)
        columns: dict[str, Any] = {
            "watershed": [*zones.names, ""],
            "compared_ha": areas["mapped_ha"],
            "coverage": areas["coverage"],
            "low_coverage": areas["low_coverage"],
        }
        runoff_m3 = (sums.per_zone(sums.layers["runoff"]) / 1000 for sums in (old, new))
        columns |= _difference("runoff_m3", *runoff_m3)
        first, second = self.before.properties, self.after.properties
        doubts = uncertainties(zones, old, first), uncertainties(zones, new, second)
        for name, before, after in zip(first.pollutants, *doubts, strict=True):
            load = load_column(name)
            columns |= _difference(load, before.estimate, after.estimate)
            low, high = np.full((2, len(before.estimate)), np.nan)
            if before.factors and _share_their_errors(first, second):
                low, high = _bounds_of_change(before, after, is_one_map)
            columns |= {f"{load}_change_low": low, f"{load}_change_high": high}
            columns[f"{name}_could_be_map_error"] = _could_be_map_error(before, after, is_one_map)
        return pd.DataFrame(columns)

    def from_to(self, pairs: ZonalSums) -> pd.DataFrame:
        pairs = pairs.at((pairs.zone == ALL_ZONES) & (pairs.of_class != self._nodata_pair))
        old, new = np.divmod(pairs.of_class, self._shape[1])
        columns: dict[str, np.ndarray] = {}
        for key, side, classes in (("from", self.before, old), ("to", self.after, new)):
            columns[key] = np.array(side.properties.labels, object)[classes]
            columns[f"{key}_name"] = np.array(side.properties.names)[classes]
        columns["area_ha"] = pairs.area_m2 / M2_PER_HA
        change_kg = (pairs.layers["after.load"] - pairs.layers["before.load"]) / M2_PER_HA
        for name, kg in zip(self.before.properties.pollutants, change_kg, strict=True):
            columns[f"{load_column(name)}_change"] = kg
        return pd.DataFrame(columns)


def _share_their_errors(first: ClassProperties, second: ClassProperties) -> bool:
    """Whether both rest on one table and the same samples, or none."""
    sampled = [sorted(p.local_factors.evidence) if p.local_factors else [] for p in (first, second)]
    return first.spreads == second.spreads and sampled[0] == sampled[1]


def _bounds_of_change(before: Uncertainty, after: Uncertainty, is_one_map: bool) -> IntervalEnds:
    of_maps = before.estimate * 0 if is_one_map else before.map_variance + after.map_variance
    low, high = before.bounds_of_change(after.estimate - before.estimate, of_maps)
    least = -before.estimate  # no more can go than there was
    return np.maximum(low, least), np.maximum(high, least)


def _could_be_map_error(before: Uncertainty, after: Uncertainty, is_one_map: bool) -> np.ndarray:
    """Whether map error could explain each zone's change, or None where that cannot be told."""
    change = np.abs(after.estimate - before.estimate)
    is_known = np.isfinite(change)
    if is_one_map:  # both sides have the same errors
        return np.where(is_known, False, np.array(None))
    could = change <= _Z * np.sqrt(before.map_variance + after.map_variance)
    if not before.of_map and not after.of_map:
        is_known[:] = False
    elif not before.of_map or not after.of_map:
        is_known &= could  # the error that is not known could turn a "no" into a "yes"
    return np.where(change == 0, False, np.where(is_known, could, np.array(None)))


def _difference(name: str, before: np.ndarray, after: np.ndarray) -> Mapping[str, np.ndarray]:
    return {f"{name}_before": before, f"{name}_after": after, f"{name}_change": after - before}
