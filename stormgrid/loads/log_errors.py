"""How far each zone's runoff or concentration may lie from its estimate, as a lognormal factor."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from scipy import sparse

from stormgrid.grid.shapes import boxes_meeting
from stormgrid.loads.local_factors import Evidence, LocalFactors
from stormgrid.loads.spread import Spread, site_variance
from stormgrid.zonal.zones import Zones


@dataclass(frozen=True)
class LogError:
    """The error of a factor's logarithm, per zone."""

    shared: np.ndarray  # the deviation that comes from the place, and moves all zones together
    own_variance: np.ndarray  # the rest, which is independent from zone to zone
    one_site_variance: float  # the most that this is, where no area averages it
    unlearned: np.ndarray  # how much of the table's own error is left after any samples, 0 to 1

    @property
    def variance(self) -> np.ndarray:
        return self.shared**2 + self.own_variance

    def variance_of_part(self, share: np.ndarray) -> np.ndarray:
        """The variance for a share of each zone's load, which has fewer sites than the whole."""
        most = np.maximum(self.own_variance, self.one_site_variance)
        return self.shared**2 + np.minimum(self.own_variance / np.clip(share, 1e-9, 1), most)

    @classmethod
    def unmonitored(cls, spread: Spread, area_m2: np.ndarray) -> Self:
        ones = np.ones(len(area_m2))
        return cls(spread.place * ones, site_variance(spread.site, area_m2), spread.site**2, ones)

    @classmethod
    def monitored(cls, evidence: Evidence, area_m2: np.ndarray, overlaps: "Overlaps") -> Self:
        spread, (_, covariance) = evidence.spread, evidence.posterior
        shares, of_place = overlaps.shares, covariance[0, 0]
        with_place = shares @ covariance[1:, 0]
        among_parts = (shares * (shares @ sparse.csr_array(covariance[1:, 1:]))).sum(axis=1)
        shared = (of_place + with_place) / np.sqrt(of_place)
        # A piece of a catchment may differ from the whole, which is all that was sampled.
        pieces = shares.tocoo()
        piece_m2, part_m2 = pieces.data * overlaps.zone_m2[pieces.row], evidence.part_m2[pieces.col]
        unlike = site_variance(spread.site, piece_m2) - site_variance(spread.site, part_m2)
        within = np.bincount(pieces.row, pieces.data**2 * np.maximum(unlike, 0), len(area_m2))
        rest = np.clip(1 - shares.sum(axis=1), 0, 1)
        own = among_parts - with_place**2 / of_place + within
        own += rest**2 * site_variance(spread.site, rest * area_m2)
        before = spread.place**2 + site_variance(spread.site, evidence.part_m2)
        left = np.sqrt(np.minimum(evidence.of_parts.variance[:-1] / before, 1))
        return cls(shared, np.maximum(own, 0), spread.site**2, rest + shares @ left)

    def for_one_storm(self, spread: Spread, area_m2: np.ndarray) -> "LogError":
        own = self.own_variance + site_variance(spread.storm, area_m2)
        return LogError(self.shared, own, self.one_site_variance + spread.storm**2, self.unlearned)


@dataclass(frozen=True)
class Overlaps:
    """Where zones meet monitored ground. The last zone is all of them together."""

    shares: sparse.csr_array  # (zone, part): how much of the zone the part covers
    zone_m2: np.ndarray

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
