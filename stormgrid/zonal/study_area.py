"""The part of a map that counts: what lies inside the watersheds.

A run maps whole tiles around its watersheds, so its stores hold more than that.
"""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from stormgrid.grid.ground import shape_areas_m2
from stormgrid.grid.windows import Window, shape_of
from stormgrid.zonal.zones import Zones

_SLACK_PIXELS = 0.01  # an outline that has been through another CRS moves by less than this


@dataclass(frozen=True)
class StudyArea:
    """The union of some zones, or the whole grid if there are none."""

    zones: Zones | None = None

    def reaches(self, window: Window) -> bool:
        return self.zones is None or len(self.zones.under(window).indices) > 0

    def fraction(self, window: Window) -> np.ndarray:
        """The fraction of each pixel that lies inside."""
        if self.zones is None:
            return np.ones(shape_of(window))
        return self.zones.under(window).covered_fraction()

    def holds(self, window: Window) -> np.ndarray:
        """Whether each pixel's centre lies inside."""
        if self.zones is None:
            return np.ones(shape_of(window), bool)
        return self.zones.under(window).hold_centres()

    def clip(self, others: Zones) -> Zones:
        """Cut other zones down to what lies inside. If none leaves it, return them as they are."""
        if self.zones is None or self.zones.outlines.is_same_as(others.outlines):
            return others
        union, uncut = shapely.union_all(self.zones.in_pixels()), others.in_pixels()
        padded = union.buffer(_SLACK_PIXELS, join_style="mitre")
        shapely.prepare(padded)
        leaves = np.flatnonzero(~shapely.covers(padded, uncut) & (shapely.area(uncut) > 0))
        if not len(leaves):
            return others
        cut, whole_m2, outlines = uncut.copy(), others.whole_m2.copy(), others.outlines
        cut[leaves] = shapely.intersection(cut[leaves], union)
        whole_m2[leaves] = shape_areas_m2(outlines.shapes(leaves), outlines.crs, others.grid)
        boxes = shapely.bounds(uncut)
        return replace(others, boxes=boxes, held=cut, whole_m2=whole_m2, uncut=uncut)
