"""Zonal sums of loads, over the part of each zone that is mapped."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stormgrid.zonal.sums import ZonalStats, ZonalSums

M2_PER_HA = 10_000
INTERVAL_LAYERS = ("runoff", "retained", "load")  # all that an interval needs summed
RAW_LOAD = "scenario.raw_load"  # the load before any practice treats it
AVOIDED = "avoided"  # the load that the retained water would carry, where a run has summed it


def sum_mapped(
    stats: ZonalStats, classes: np.ndarray, nodata_index: int, layers: Mapping[str, np.ndarray]
) -> ZonalSums:
    """Sum layers over the pixels that have runoff. Any other NaN there makes its sum NaN."""
    classes = np.where(np.isnan(layers["runoff"]), nodata_index, classes)
    return stats.sum(classes, nodata_index + 1, layers)


@dataclass(frozen=True)
class LoadSums:
    """One entry per zone and mapped class. Figures per zone end with all the zones together."""

    n_zones: int
    entries: ZonalSums
    masked_m2: np.ndarray  # per zone: ground on the grid that lacks an input
    added_from: "LoadSums | None" = None  # the zones' own sums, if these are of groups of them

    @classmethod
    def of(
        cls,
        sums: ZonalSums,
        n_zones: int,
        nodata_index: int,
        unmapped: Iterable[ZonalSums | None] = (),
    ) -> "LoadSums":
        """Split off what is not mapped. `unmapped` has the areas of chunks with nothing to map."""
        is_mapped = sums.of_class != nodata_index
        masked_m2 = np.zeros(n_zones + 1)
        for part in (sums.at(~is_mapped), ZonalSums.merged(unmapped)):
            masked_m2 += np.nan_to_num(part.per_zone(part.area_m2, n_zones))
        return cls(n_zones, sums.at(is_mapped), masked_m2)

    @property
    def zone(self) -> np.ndarray:
        return self.entries.zone % (self.n_zones + 1)

    @property
    def of_class(self) -> np.ndarray:
        return self.entries.of_class

    @property
    def layers(self) -> dict[str, np.ndarray]:
        return self.entries.layers

    @cached_property
    def mapped_m2(self) -> np.ndarray:
        return np.nan_to_num(self.per_zone(self.entries.area_m2))

    def load_kg(self, pollutant: int) -> np.ndarray:
        """One pollutant's load in each entry."""
        return self.layers["load"][pollutant] / M2_PER_HA

    def per_zone(self, values: np.ndarray) -> np.ndarray:
        """Add up a value of each entry by zone. A zone with no mapped pixel gets NaN."""
        return self.entries.per_zone(values, self.n_zones)
