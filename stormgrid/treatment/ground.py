"""The ground that is treated. What is removed errs as its load does, and not as the rest."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from stormgrid.loads.intervals import IntervalEnds, uncertainty
from stormgrid.loads.log_errors import Overlaps, Sources
from stormgrid.loads.sums import INTERVAL_LAYERS, LoadSums
from stormgrid.loads.totals import Totals
from stormgrid.zonal.sums import ZonalSums

PER_PART = 1 << 16  # more than there are classes


class Ground(NamedTuple):
    """Sums by zone and class over some of the zones' ground."""

    entries: ZonalSums  # with its runoff, the water retained, and the loads in question
    # Its loads in each monitored part. A class is given as itself plus `PER_PART` times the part.
    sampled: ZonalSums

    @classmethod
    def merged(
        cls, entries: Iterable[ZonalSums | None], sampled: Iterable[ZonalSums | None], n_loads: int
    ) -> Self:
        return cls(
            ZonalSums.merged([no_sums(n_loads, INTERVAL_LAYERS), *entries]),
            ZonalSums.merged([no_sums(n_loads, ("load",)), *sampled]),
        )

    @classmethod
    def of(cls, totals: Totals) -> Self:
        """All the ground."""
        sums, local = totals.sums, totals.properties.local_factors
        own = replace(
            sums.entries, layers={n: v for n, v in sums.layers.items() if n in INTERVAL_LAYERS}
        )
        if not local:
            return cls(own, no_sums(len(totals.properties.pollutants), ("load",)))
        overlaps = Overlaps.of(totals.zones, local, sums.mapped_m2 + sums.masked_m2)
        pairs = Sources.of(sums, own.area_m2, local, overlaps).on_parts.tocoo()
        at, part = pairs.row, pairs.col.astype(np.int64)
        classes, area_m2 = own.of_class[at] + PER_PART * part, pairs.data * own.area_m2[at]
        layers = {"load": pairs.data * own.layers["load"][:, at]}
        return cls(own, ZonalSums(own.zone[at], classes, area_m2, layers))

    def bounds_of(self, removed: np.ndarray, totals: Totals, pollutant: int) -> IntervalEnds:
        """The interval of what is removed from this ground in each zone, and then in them all."""
        n_zones, local = len(removed) - 1, totals.properties.local_factors
        sums = LoadSums(n_zones, self.entries, np.zeros(len(removed)), added_from=totals.sums)
        overlaps = None
        if local:
            part, of_class = np.divmod(self.sampled.of_class, PER_PART)
            at = positions(self.entries, self.sampled.zone, of_class)
            own, whole = (each.layers["load"][pollutant] for each in (self.sampled, self.entries))
            has_load = np.append(whole, 0)[at] > 0
            at, part = at[has_load], part[has_load]
            shares = np.minimum(own[has_load] / whole[at], 1)
            on_parts = sparse.csr_array((shares, (at, part)), (len(sums.zone), len(local.part_m2)))
            overlaps = Overlaps(on_parts, sums.mapped_m2, is_by_entry=True)
        properties = replace(totals.properties, is_scenario=True)
        doubt = uncertainty(sums, properties, pollutant, overlaps)
        load = np.where(doubt.estimate > 0, doubt.estimate, np.inf)
        low, high = doubt.bounds_of(np.where(removed == 0, 0, np.sign(removed) * doubt.estimate))
        return low * np.abs(removed) / load, high * np.abs(removed) / load


def no_sums(n_loads: int, layers: Iterable[str]) -> ZonalSums:
    """Sums that have these layers, and no entries."""
    return ZonalSums.merged(()).or_empty({n: (n_loads,) if n == "load" else () for n in layers})


def positions(sums: ZonalSums, zone: np.ndarray, of_class: np.ndarray) -> np.ndarray:
    """The entry of `sums` that has each zone and class, or -1."""
    return pd.Index((sums.zone << 32) + sums.of_class).get_indexer((zone << 32) + of_class)
