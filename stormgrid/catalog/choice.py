"""Leave out Tier 2 and late Landsat 7 scenes where better ones cover the place.

Tier 2 is not registered well enough to stack pixel on pixel. Landsat 7's orbit has drifted to an
earlier hour since 2017, which lowers the sun. Either is still better than a gap.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime

import numpy as np
import pystac
import shapely
import shapely.affinity

from stormgrid.catalog.criteria import Criteria, cloud_cover, footprint, is_within, time_of
from stormgrid.catalog.missions import path_row_of, platform_of, tier_of
from stormgrid.errors import listing, warn
from stormgrid.grid.coordinates import Bounds

TIER_2, LATE_LANDSAT_7 = "Tier 2", "Landsat 7 from 2017 on"
_DRIFT_BEGAN = datetime(2017, 1, 1, tzinfo=UTC)
_MOST_LEFT_CLOUDY = 0.1  # the share of a place that the better scenes may be expected to miss
_SLIVER = 1e-6  # of a place's area; footprints are rounded
_POINTS_A_SIDE = 48
_RIVALS_TRIED = (3, 12, 48)
_WHOLE_SCENE_DEGREES = 1.5  # of latitude
_SURELY_IMAGED = 0.6  # of each side of the box round a whole scene, whose corners are fill


@dataclass(frozen=True)
class Choice:
    kept: list[pystac.Item]
    left_out: list[dict[str, str]]  # the id and the reason of each, for run.json
    needed: list[str]  # lesser scenes that stay beside better ones

    def announce(self) -> None:
        if self.left_out:
            reasons = " or ".join(sorted({record["reason"] for record in self.left_out}))
            names = listing((record["id"] for record in self.left_out), most=3)
            warn(
                f"Scenes of {reasons} are left out, as better ones cover the place: {names}. "
                "To keep them, name them in `tiers` or `platforms`."
            )
        if self.needed:
            warn(
                f"Scenes of {TIER_2} or {LATE_LANDSAT_7} are used, as better ones leave part of "
                f"the area uncovered or under cloud: {listing(self.needed, most=3)}. "
                "To do without them, set `tiers` or `platforms`."
            )


def choose(items: Sequence[pystac.Item], criteria: Criteria) -> Choice:
    """Choose scenes. Each lesser one is judged against the better alone, so order is immaterial."""
    flaws = [_flaw(item, criteria) for item in items]
    better = [item for item, flaw in zip(items, flaws, strict=True) if not flaw]
    if not better or not any(flaws):
        return Choice(list(items), [], [])
    better_by_period = {
        period: _Rivals([item for item in better if is_within(item, period)])
        for period in criteria.periods or (None,)
    }
    kept, left_out, needed = [], [], []
    for item, flaw in zip(items, flaws, strict=True):
        rivals = (own for period, own in better_by_period.items() if is_within(item, period))
        if flaw and all(own.cover(item, criteria.bbox) for own in rivals):
            left_out.append({"id": item.id, "reason": flaw})
            continue
        kept.append(item)
        if flaw:
            needed.append(item.id)
    return Choice(kept, sorted(left_out, key=lambda record: record["id"]), sorted(needed))


def _flaw(item: pystac.Item, criteria: Criteria) -> str | None:
    """Why a scene is a lesser one. None if it is not, or if its kind was asked for by name."""
    if tier_of(item) == "T2" and "T2" not in criteria.tiers:
        return TIER_2
    is_late_7 = platform_of(item) == "landsat-7" and time_of(item) >= _DRIFT_BEGAN
    return LATE_LANDSAT_7 if is_late_7 and "landsat-7" not in criteria.platforms else None


class _Rivals:
    """The better scenes of one period, indexed by place."""

    def __init__(self, items: Sequence[pystac.Item]) -> None:
        self.items = items
        self.footprints = np.array([footprint(item) for item in items], object)
        self.cloud = np.array([(cloud_cover(item) or 0) / 100 for item in items])
        self._tree = shapely.STRtree(self.footprints)

    def cover(self, item: pystac.Item, bbox: Bounds | None) -> bool:
        """Whether the better scenes reach all that this one adds to the area, and see it clear."""
        place = footprint(item)
        if bbox is not None:
            area = shapely.box(*bbox)
            place = area if place.is_empty else place & area
        if place.area == 0:
            return False
        near = self._tree.query(place)
        boxes = shapely.bounds(self.footprints[near])
        low, high = place.bounds[:2], place.bounds[2:]
        sides = np.minimum(boxes[:, 2:], high) - np.maximum(boxes[:, :2], low)
        near = near[np.argsort(-sides.prod(axis=1) * (1 - self.cloud[near]), kind="stable")]
        # More scenes only cover more, so the likeliest few are tried first.
        counts = [count for count in _RIVALS_TRIED if count < len(near)] + [len(near)]
        points, path_row = _points_in(place), path_row_of(item)
        return any(self._cover(near[:count].tolist(), place, points, path_row) for count in counts)

    def _cover(
        self,
        positions: list[int],
        place: shapely.Geometry,
        points: tuple[np.ndarray, np.ndarray],
        path_row: str | None,
    ) -> bool:
        outlines = [self._imaged(at, path_row) for at in positions]
        if (place - shapely.union_all(outlines)).area > _SLIVER * place.area:
            return False
        cloud_by_day: dict[date, np.ndarray] = {}  # scenes of one pass see the same clouds
        for at, outline in zip(positions, outlines, strict=True):
            cloud = np.where(shapely.intersects_xy(outline, *points), self.cloud[at], 1)
            day = time_of(self.items[at]).date()
            cloud_by_day[day] = np.minimum(cloud_by_day.get(day, 1), cloud)
        always_cloudy = np.prod([cloud_by_day[day] for day in sorted(cloud_by_day)], axis=0)
        return bool(always_cloudy.max() <= _MOST_LEFT_CLOUDY)

    def _imaged(self, at: int, path_row: str | None) -> shapely.Geometry:
        """The ground that a scene surely imaged.

        A download's footprint is only its box, which overstates what it adds to another row.
        """
        outline = self.footprints[at]
        _, south, _, north = outline.bounds
        is_box = north - south > _WHOLE_SCENE_DEGREES and outline.equals(outline.envelope)
        if is_box and path_row_of(self.items[at]) != path_row:
            return shapely.affinity.scale(outline, _SURELY_IMAGED, _SURELY_IMAGED)
        return outline


def _points_in(place: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
    west, south, east, north = place.bounds
    steps = (np.arange(_POINTS_A_SIDE) + 0.5) / _POINTS_A_SIDE
    x, y = np.meshgrid(west + steps * (east - west), south + steps * (north - south))
    inside, surely = shapely.contains_xy(place, x, y), place.representative_point()
    return np.append(x[inside], surely.x), np.append(y[inside], surely.y)
