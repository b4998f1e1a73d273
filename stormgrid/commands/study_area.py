"""The part of a run's map that counts: what lies inside its watersheds.

A run maps whole tiles around its watersheds, so its mosaic holds more than that.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import shapely
from odc.geo.crs import CRS
from odc.geo.geobox import GeoBox

from stormgrid.errors import recording_warnings, warn
from stormgrid.grid.ground import shape_areas_m2
from stormgrid.grid.windows import Window, box_of, shape_of
from stormgrid.io.storage.paths import storage_path
from stormgrid.stages.names import MOSAIC, OUTLINES
from stormgrid.zonal.kernels import coverage_fraction
from stormgrid.zonal.sums import ring_edges
from stormgrid.zonal.zones import Zones, read_watersheds, watershed_zones

_WHOLE = 1 - 1e-6  # rounding leaves a covered pixel's fraction just short of 1
_SLACK_PIXELS = 0.01  # an outline that has been through another CRS moves by less than this


@dataclass(frozen=True)
class StudyArea:
    """The union of some zones, or the whole grid if there are none."""

    zones: Zones | None = None
    _unions: dict[tuple[float, ...], shapely.Geometry] = field(default_factory=dict)

    def fraction(self, window: Window) -> np.ndarray:
        """Return the fraction of each pixel that lies inside."""
        if self.zones is None:
            return np.ones(shape_of(window))
        edges, _ = ring_edges(np.array([self._union(self.zones, window)]))
        top, left = (span.start for span in window)
        return coverage_fraction(edges, top, left, *shape_of(window))

    def holds(self, window: Window) -> np.ndarray:
        """Return whether each pixel's centre lies inside."""
        if self.zones is None:
            return np.ones(shape_of(window), bool)
        fraction = self.fraction(window)
        inside = fraction >= _WHOLE
        rows, columns = np.nonzero((fraction > 0) & ~inside)
        top, left = (span.start for span in window)
        inside[rows, columns] = shapely.contains_xy(
            self._union(self.zones, window), left + columns + 0.5, top + rows + 0.5
        )
        return inside

    def clip(self, others: Zones, grid: GeoBox) -> Zones:
        """Cut other zones down to what lies inside. If none leaves it, return them as they are."""
        if self.zones is None or np.array_equal(self.zones.in_pixels, others.in_pixels):
            return others
        union = shapely.union_all(self.zones.in_pixels)
        padded = union.buffer(_SLACK_PIXELS, join_style="mitre")
        shapely.prepare(padded)
        leaves = ~shapely.covers(padded, others.in_pixels) & (shapely.area(others.in_pixels) > 0)
        if not leaves.any():
            return others
        in_pixels, whole_m2 = others.in_pixels.copy(), others.beyond_grid_m2.copy()
        in_pixels[leaves] = shapely.intersection(in_pixels[leaves], union)
        outlines = others.outlines.to_numpy()[leaves]
        whole_m2[leaves] = shape_areas_m2(outlines, CRS(others.outlines.crs), grid)
        return replace(others, in_pixels=in_pixels, beyond_grid_m2=whole_m2)

    def _union(self, zones: Zones, window: Window) -> shapely.Geometry:
        key = box_of(window).bounds
        if key not in self._unions:
            self._unions[key] = shapely.union_all(zones.pieces(window).shapes)
        return self._unions[key]


def study_area_of(run: str, grid: GeoBox) -> StudyArea:
    """Read the watersheds of a run, given its folder or its mosaic."""
    outlines = storage_path(str(storage_path(run)).removesuffix(MOSAIC)) / OUTLINES
    if not outlines.exists():
        warn(
            f"{run} is not with its run's {OUTLINES}, so every mapped pixel counts, "
            "even outside the watersheds. Give the run's folder to count only those inside."
        )
        return StudyArea()
    with recording_warnings(quietly=True):  # the run has already warned about these shapes
        watersheds = read_watersheds(str(outlines), "watershed", None)
    return StudyArea(watershed_zones(watersheds, grid))
