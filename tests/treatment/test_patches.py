"""Patches against shapely's own overlay of whole shapes."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox

from stormgrid.grid.ground import pixel_areas_m2
from stormgrid.treatment.patches import cut_into_patches, split_stats
from stormgrid.zonal.sums import ALL_ZONES, ZonalStats
from stormgrid.zonal.zones import ChunkZones
from tests.synthetic import CRS, TRANSFORM

WINDOW, BOX = np.s_[10:40, 20:60], shapely.box(20, 10, 60, 40)
GRID = GeoBox((64, 64), TRANSFORM, CRS)


def discs(rng, count, most_radius):
    centres = shapely.points(rng.uniform((15, 5), (65, 45), (count, 2)))
    return shapely.buffer(centres, rng.uniform(0.2, most_radius, count), quad_segs=2)


@given(st.integers(0, 10_000))
def test_each_zone_is_shared_out_among_the_patches_by_its_area_in_each(seed):
    rng = np.random.default_rng(seed)
    areas = [shapely.union_all(discs(rng, 6, rng.choice([1, 9]))) for _ in range(3)]
    zones = discs(rng, 4, 20)
    stats = ZonalStats(GRID, WINDOW, ChunkZones(WINDOW, np.arange(4), zones, are_disjoint=False))
    patches = cut_into_patches([shapely.STRtree(shapely.get_parts(a)) for a in areas], WINDOW)
    pixel_m2, columns = pixel_areas_m2(GRID, WINDOW).mean(), np.tile(np.arange(20, 60), (30, 1))

    for patch, own in zip([None, *patches], split_stats(stats, patches), strict=True):
        ground = BOX
        for at, area in enumerate(areas):
            ground = ground & area if patch and at in patch.inside else ground - area
        is_east = (patch.take(columns) if patch else columns) >= 40
        sums = own.sum(is_east, 2)
        for zone, shape in [*enumerate(zones), (ALL_ZONES, shapely.union_all(zones))]:
            found = sums.area_m2[(sums.zone == zone) & (sums.of_class == 1)].sum() / pixel_m2
            expected = (shape & ground & shapely.box(40, 0, 64, 64)).area
            assert found == pytest.approx(expected, rel=1e-4, abs=1e-6)
