"""How far each zone's runoff or concentration may lie from its estimate, as a lognormal factor."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from scipy import sparse

from stormgrid.grid.shapes import boxes_meeting
from stormgrid.loads.local_factors import Evidence, LocalFactors, as_one
from stormgrid.loads.spread import Spread, site_variance
from stormgrid.loads.sums import LoadSums
from stormgrid.zonal.zones import Zones


@dataclass(frozen=True)
class LogError:
    """The error of a factor's logarithm, per zone."""

    shared: np.ndarray  # the deviation that comes from the place, and moves all zones together
    own_variance: np.ndarray  # the rest, which is independent from zone to zone
    one_site_variance: float  # the most that this is, where no area averages it
    unlearned: np.ndarray | float = 1.0  # of each entry's error by the table, after any samples

    @property
    def variance(self) -> np.ndarray:
        return self.shared**2 + self.own_variance

    def variance_of_part(self, share: np.ndarray) -> np.ndarray:
        """The variance for a share of each zone's load, which has fewer sites than the whole."""
        most = np.maximum(self.own_variance, self.one_site_variance)
        return self.shared**2 + np.minimum(self.own_variance / np.clip(share, 1e-9, 1), most)

    @classmethod
    def unmonitored(cls, spread: Spread, area_m2: np.ndarray) -> Self:
        shared = np.full(len(area_m2), spread.place)
        return cls(shared, site_variance(spread.site, area_m2), spread.site**2)

    @classmethod
    def monitored(cls, evidence: Evidence, area_m2: np.ndarray, sources: "Sources") -> Self:
        spread, covariance, n_kinds = evidence.spread, evidence.covariance, evidence.n_kinds
        of_place, across = covariance[:n_kinds, :n_kinds], covariance[n_kinds:, :n_kinds]
        # Ground whose site lacks this quantity is as good as unmonitored.
        on_parts = sources.on_parts.multiply(evidence.weights.any(axis=(0, 2))).tocsr()
        unsampled = np.clip(1 - on_parts.sum(axis=1), 0, 1)
        shares = sparse.csr_array(sources.load_shares @ on_parts)
        is_of_kind = np.eye(n_kinds)[sources.kinds]
        unsampled_kinds = sources.load_shares @ (is_of_kind * unsampled[:, None])

        # The parts' errors are split into what follows the place's, and what is left.
        following = across @ np.linalg.pinv(of_place)
        on_place = sources.load_shares @ is_of_kind + shares @ following
        shared = (on_place @ of_place * on_place).sum(axis=1)
        shared += as_one(unsampled_kinds * np.sqrt(np.diag(of_place)))
        left = sparse.csr_array(covariance[n_kinds:, n_kinds:] - following @ across.T)
        own = (shares * (shares @ left)).sum(axis=1)
        # A piece of a catchment may differ from the whole, which is all that was sampled.
        pieces = (sources.entry_m2 @ on_parts).tocoo()
        part_m2 = evidence.part_m2[pieces.col]
        unlike = site_variance(spread.site, pieces.data) - site_variance(spread.site, part_m2)
        pieces.data = np.maximum(unlike, 0)
        own += (shares**2).multiply(pieces).sum(axis=1)
        rest = np.clip(1 - shares.sum(axis=1), 0, 1)
        own += rest**2 * site_variance(spread.site, rest * area_m2)
        shared = np.where(sources.load_shares.sum(axis=1) > 0, shared, spread.place**2)
        unlearned = unsampled + on_parts @ evidence.unlearned
        return cls(np.sqrt(np.maximum(shared, 0)), np.maximum(own, 0), spread.site**2, unlearned)

    def for_one_storm(self, spread: Spread, area_m2: np.ndarray) -> "LogError":
        own = self.own_variance + site_variance(spread.storm, area_m2)
        return LogError(self.shared, own, self.one_site_variance + spread.storm**2, self.unlearned)


@dataclass(frozen=True)
class Overlaps:
    """Where zones meet monitored ground. The last zone is all of them together."""

    shares: sparse.csr_array  # (zone, part): how much of the zone the part covers
    zone_m2: np.ndarray
    is_by_entry: bool = False  # `shares` is (entry, part), as the ground was summed in each part

    @classmethod
    def of(cls, zones: Zones, local: LocalFactors, zone_m2: np.ndarray) -> Self:
        parts = local.parts.on(zones.grid)
        reach = tuple(shapely.total_bounds(parts.geometries))
        near = np.flatnonzero(boxes_meeting(zones.boxes, reach))
        shapes = zones.in_pixels(near)
        areas = np.append(shapely.area(shapes), zones.union_in_pixels)
        shapes, numbers = np.append(shapes, zones.union(shapes)), np.append(near, len(zones.names))
        zone, part = parts.query(shapes, "intersects")
        shared = shapely.area(shapely.intersection(shapes[zone], parts.geometries[part]))
        shares = shared / np.maximum(areas[zone], 1e-12)
        size = len(zones.names) + 1, len(local.part_m2)
        return cls(sparse.csr_array((shares, (numbers[zone], part)), size), zone_m2)


@dataclass(frozen=True)
class Sources:
    """Where each zone's load comes from. An entry is one class in one zone, as in `LoadSums`."""

    load_shares: sparse.csr_array  # (zone, entry)
    entry_m2: sparse.csr_array  # (zone, entry)
    kinds: np.ndarray  # of each entry's land
    on_parts: sparse.csr_array  # (entry, part): the share of the entry that was sampled there

    @classmethod
    def of(cls, sums: LoadSums, loads: np.ndarray, local: LocalFactors, overlaps: Overlaps) -> Self:
        zone, area_m2, amounts = sums.zone, sums.entries.area_m2, np.abs(np.nan_to_num(loads))
        places, size = (zone, np.arange(len(zone))), (sums.n_zones + 1, len(zone))
        shares = amounts / np.maximum(sums.per_zone(amounts)[zone], 1e-300)
        by_zone = [sparse.csr_array((values, places), size) for values in (shares, area_m2)]
        covered = overlaps.shares if overlaps.is_by_entry else overlaps.shares[zone]
        kinds = np.zeros(len(zone), int) if local.land is None else local.land.kinds[sums.of_class]
        if local.land is None or overlaps.is_by_entry:
            return cls(by_zone[0], by_zone[1], kinds, covered)
        # A class counts as sampled only as far as the part then held it. This is exact for a
        # zone inside a part or a part inside a zone, unless their land has changed since.
        pairs = covered.tocoo()
        entry, part = pairs.row, pairs.col
        held_m2 = local.land.area_m2[part, sums.of_class[entry]]
        of_part = pairs.data * overlaps.zone_m2[zone[entry]] / np.maximum(local.part_m2[part], 1)
        sampled = np.maximum(pairs.data * area_m2[entry], of_part * held_m2)
        sampled = np.minimum(sampled, held_m2) / area_m2[entry]
        sampled /= np.maximum(np.bincount(entry, sampled), 1)[entry]
        on_parts = sparse.csr_array((sampled, (entry, part)), covered.shape)
        return cls(by_zone[0], by_zone[1], kinds, on_parts)
