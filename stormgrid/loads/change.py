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
from stormgrid.loads.intervals import uncertainty
from stormgrid.loads.totals import LOW_COVERAGE, M2_PER_HA
from stormgrid.zonal.sums import ALL_ZONES, Sums, ZonalStats, merged
from stormgrid.zonal.zones import ChunkZones, Zones

_Z = 1.645  # 90 %


@dataclass(frozen=True)
class RunLayers:
    profile: ClassProperties
    land_use: RasterLike
    layers: Sequence[RasterLike]  # runoff, retained, impervious, then each pollutant's load

    def read(self, grid: GeoBox, window: Window) -> tuple[np.ndarray, np.ndarray]:
        classes = to_classes(self.land_use.read(grid, window), Legend(self.profile.labels).codes)
        return classes, np.stack([r.encoding.decode(*r.read(grid, window)) for r in self.layers])


@dataclass(frozen=True)
class Change:
    """The chunk function. Its classes are pairs: the class before, and the class after."""

    grid: GeoBox
    before: RunLayers
    after: RunLayers

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.before.profile.labels), len(self.after.profile.labels)

    def __call__(self, job: tuple[Window, ChunkZones]) -> np.ndarray:
        (old, old_layers), (new, new_layers) = (
            s.read(self.grid, job[0]) for s in (self.before, self.after)
        )
        in_both = np.isfinite(old_layers[0]) & np.isfinite(new_layers[0])
        pairs = np.where(in_both, old.astype(np.int64) * self._shape[1] + new, np.prod(self._shape))
        present = np.flatnonzero(np.bincount(pairs.ravel()))
        rows = ZonalStats(self.grid, *job).sum_layers(
            np.searchsorted(present, pairs), len(present), old_layers, new_layers
        )
        rows[:, 1] = present[rows[:, 1].astype(int)]
        return rows

    def _sums(self, rows: np.ndarray, n_zones: int) -> list[Sums]:
        is_gap = rows[:, 1] == np.prod(self._shape)
        n_layers = len(self.before.layers)
        sides = zip(
            np.divmod(rows[:, 1], self._shape[1]),
            self._shape,
            np.split(rows[:, 3:], 2, axis=1),
            strict=True,
        )
        return [
            Sums.of(
                [np.column_stack([rows[:, 0], np.where(is_gap, gap, classes), rows[:, 2], layers])],
                n_zones,
                gap,
                n_layers - 3,
            )
            for classes, gap, layers in sides
        ]

    def per_zone(
        self, chunks: Sequence[np.ndarray], zones: Zones, is_one_map: bool
    ) -> pd.DataFrame:
        """The last row is for all the zones together."""
        old, new = self._sums(np.concatenate(chunks), len(zones.names))
        compared_m2 = np.nan_to_num(old.per_zone(old.area_m2))
        area_m2 = np.fmax(np.append(zones.beyond_grid_m2, 0), compared_m2 + old.masked_m2)
        coverage = compared_m2 / np.where(area_m2 > 0, area_m2, 1)
        columns: dict[str, Any] = {
            "watershed": [*zones.names, ""],
            "compared_ha": compared_m2 / M2_PER_HA,
            "coverage": coverage,
            "low_coverage": coverage < LOW_COVERAGE,
        }
        columns |= _difference(
            "runoff_m3", *(s.per_zone(s.depths["runoff"]) / 1000 for s in (old, new))
        )
        for at, name in enumerate(self.before.profile.pollutants):
            a = uncertainty(old, self.before.profile, at)
            b = uncertainty(new, self.after.profile, at)
            columns |= _difference(f"{name}_kg", a.estimate, b.estimate)
            change = np.abs(b.estimate - a.estimate)
            could = change <= _Z * np.sqrt(a.map_variance + b.map_variance)
            # One map has the same errors on both sides. With no errors known, a "no" is unfounded.
            measured = ["map error" in side.covers for side in (a, b)]
            is_known = np.isfinite(change) & (
                is_one_map or all(measured) or (any(measured) & could)
            )
            columns[f"{name}_could_be_map_error"] = np.where(
                is_known, could & (not is_one_map), np.array(None)
            )
        return pd.DataFrame(columns)

    def from_to(self, chunks: Sequence[np.ndarray]) -> pd.DataFrame:
        rows = merged(np.concatenate(chunks))
        rows = rows[(rows[:, 0] == ALL_ZONES) & (rows[:, 1] < np.prod(self._shape))]
        columns: dict[str, np.ndarray] = {}
        for key, side, classes in zip(
            ("from", "to"),
            (self.before, self.after),
            np.divmod(rows[:, 1].astype(int), self._shape[1]),
            strict=True,
        ):
            columns |= {
                key: np.array(side.profile.labels, object)[classes],
                f"{key}_name": np.array(side.profile.names)[classes],
            }
        old, new = (layers[:, 3:].T / M2_PER_HA for layers in np.split(rows[:, 3:], 2, axis=1))
        changes = {
            f"{name}_kg_change": kg
            for name, kg in zip(self.before.profile.pollutants, new - old, strict=True)
        }
        return pd.DataFrame(columns | {"area_ha": rows[:, 2] / M2_PER_HA} | changes)


def _difference(name: str, before: np.ndarray, after: np.ndarray) -> Mapping[str, np.ndarray]:
    return {f"{name}_before": before, f"{name}_after": after, f"{name}_change": after - before}
