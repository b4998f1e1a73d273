"""Scenes from two UTM zones, near the meridian between them (78 W). The data are synthetic."""

import numpy as np
import pytest
from affine import Affine
from pyproj import Transformer

import stormgrid
from tests.synthetic import cube_of, write_catalog, write_scene
from tests.wrong_numbers.places import QUICK, Place, bands_of

pytestmark = pytest.mark.filterwarnings("ignore::stormgrid.errors.StormgridWarning")

WEST, EAST = "EPSG:32617", "EPSG:32618"
IN_WEST, IN_EAST = [-78.012, 35.995, -78.002, 36.005], [-77.998, 35.995, -77.988, 36.005]
LABELS = np.tile(np.uint8([22, 41]).repeat(8), (128, 8))


def placed(crs):
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(-78, 36)
    return {
        "crs": crs,
        "transform": Affine(30, 0, x // 30 * 30 - 1905, 0, -30, y // 30 * 30 + 1905),
    }


def scenes(folder, *zones):
    return [
        write_scene(
            folder, f"{at}-{crs[-2:]}", bands_of(LABELS), date=f"2020-06-0{at}", **placed(crs)
        )
        for at, crs in enumerate(zones, 1)
    ]


def grid_of(folder, zones, dry_run=True, **area):
    place = Place(folder)
    place.raster("labels.tif", LABELS, **placed(EAST))
    write_catalog(folder, scenes(folder, *zones))
    pipeline = place.pipeline(land_use=QUICK, area=area)
    return stormgrid.run(pipeline, dry_run=dry_run, progress=False).record["grid"]


def test_a_new_grid_takes_the_zone_of_the_area(tmp_path):
    assert grid_of(tmp_path, [WEST, EAST, EAST], bbox=IN_WEST)["crs"] == WEST
    assert grid_of(tmp_path, [WEST, WEST, EAST], bbox=IN_EAST)["crs"] == EAST
    assert grid_of(tmp_path, [EAST], bbox=IN_WEST)["crs"] == EAST
    assert cube_of(*scenes(tmp_path, WEST, EAST, EAST), bbox=IN_WEST).rio.crs == WEST


def test_a_folder_keeps_its_grid_until_another_is_asked_for(tmp_path):
    first = grid_of(tmp_path, [EAST], dry_run=False, bbox=IN_WEST)
    assert grid_of(tmp_path, [EAST, WEST, WEST], dry_run=False, bbox=IN_WEST) == first
    assert grid_of(tmp_path, [WEST], bbox=IN_WEST) == first
    assert grid_of(tmp_path, [WEST], bbox=IN_EAST)["crs"] == WEST
    assert grid_of(tmp_path, [EAST], dry_run=False, bbox=IN_WEST, crs=WEST)["crs"] == WEST
    assert grid_of(tmp_path, [EAST], bbox=IN_WEST) == first
