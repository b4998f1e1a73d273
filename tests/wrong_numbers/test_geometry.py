"""Areas, halos and distances: inside the watersheds, at their edge, and in any CRS."""

import numpy as np
import pytest
import xarray as xr
from affine import Affine

import stormgrid
from tests.compatibility.released_pipelines import STORED
from tests.synthetic import answer, pixel_box
from tests.wrong_numbers.places import PIXEL_HA, TSS_KG_HA, close_to, in_degrees, stripes

# A square of 32 pixels a side, without its north-eastern quarter.
L_SHAPE = pixel_box(0, 0, 32, 32) - pixel_box(16, 0, 32, 16)
DRAINS = "code,runoff_coefficient,is_connected,TSS\n22,0.8,1,100\n41,0.2,0,100\n"


def watersheds(place, **shapes):
    return {"watersheds": place.polygons("basins.gpkg", **shapes)}


def marsh_within(metres):
    rule = {"then": 90, "when": ["class is 41", f"distance to 22 <= {metres}"]}
    return {"land_use": {"map": "map.tif", "rules": [rule]}}


def retention_within(place, metres):
    return {"loads": {"coefficients": place.text("t.csv", DRAINS), "retention_radius_m": metres}}


# What lies inside


def test_water_outside_the_watersheds_is_not_counted(place):
    is_water = np.zeros((32, 32), bool)
    is_water[18:30, 2:22] = is_water[2:12, 20:30] = True  # 240 pixels inside, and a lake outside
    noise = np.random.default_rng(0).normal(0, 15, (2, 32, 32))
    green, nir = (np.where(is_water, [[[700]], [[200]]], [[[800]], [[3000]]]) + noise).astype("u2")
    place.scene(is_water.astype(np.uint8), {"green": green, "nir08": nir})
    pipeline = place.pipeline(
        scenes={"catalog": "stac.json"},
        area=watersheds(place, basin=L_SHAPE),
        water={"threshold": 0.1},
    )
    record = stormgrid.map_water(pipeline, progress=False).record
    assert record["water_pixels"] == 240
    assert record["water_ha"] == close_to(240 * PIXEL_HA)
    assert place.table("water_classes.csv").area_ha.sum() == close_to(240 * PIXEL_HA)


def test_a_rule_counts_the_pixels_inside(place):
    place.raster("map.tif", stripes(22, 41, width=16, height=32))
    land_use = {"map": "map.tif", "rules": [{"then": 90, "when": ["class is 41"]}]}
    (rule,) = place.run(land_use=land_use, area=watersheds(place, basin=L_SHAPE)).record["rules"]
    assert rule["changed_ha"] == close_to(256 * PIXEL_HA)
    assert rule["pixels_matched"] == 256


def test_a_reference_judges_the_pixels_inside(place):
    truth = stripes(22, 41, width=16, height=32)
    place.raster("map.tif", truth)
    truth[:16, 16:] = 22  # all wrong outside
    truth[:4, :16] = 41  # and 64 of the 768 inside
    place.raster("truth.tif", truth)
    land_use = {"map": "map.tif", "reference": "truth.tif"}
    record = place.run(land_use=land_use, area=watersheds(place, basin=L_SHAPE)).record
    assert record["reference"]["after_rules"]["overall_accuracy"] == pytest.approx(704 / 768)


# Nested watersheds


def nested(place, left):
    """A box of 9 ha whose edges cut through pixels, and its two halves."""
    return watersheds(
        place,
        whole=pixel_box(left, 2.5, left + 10, 12.5),
        west=pixel_box(left, 2.5, left + 5, 12.5),
        east=pixel_box(left + 5, 2.5, left + 10, 12.5),
    )


on_and_off_the_map = pytest.mark.parametrize(
    ("left", "outside_ha"), [(2.5, 0), (-3.5, 35 * PIXEL_HA)], ids=["on the map", "leaving it"]
)


@on_and_off_the_map
def test_nested_watersheds_count_once_overall(place, left, outside_ha):
    place.raster("map.tif", stripes(22, width=16, height=16))
    result = place.run(area=nested(place, left))
    assert result.totals.area_ha.tolist() == close_to([9, 4.5, 4.5])
    record = result.record
    assert record["area_ha"] == close_to(9)
    assert record["outside_ha"] == pytest.approx(outside_ha, abs=0.01)
    assert record["coverage"] == close_to(1 - outside_ha / 9)
    assert record["TSS_kg"] == close_to((9 - outside_ha) * TSS_KG_HA[22])


@on_and_off_the_map
def test_impervious_counts_nested_watersheds_once(place, left, outside_ha):
    record = place.map_impervious(impervious=place.photo(), area=nested(place, left)).record
    assert (record["area_ha"], record["mapped_ha"]) == close_to((9, 9 - outside_ha))


def test_compare_counts_nested_watersheds_once(place):
    area = nested(place, 2.5)
    for code in (41, 22):
        place.raster("map.tif", stripes(code, width=16, height=16))
        place.run(f"all-{code}", area=area)
    found = answer("compare", place.folder / "all-41", place.folder / "all-22", "--out", place.out)
    assert found["compared_ha"] == close_to(9)
    assert place.table("from_to.csv").area_ha.sum() == close_to(9)


# What lies just outside


@pytest.fixture(params=["watersheds", "bbox"])
def area(request, place):
    """Columns 4 to 19 and rows 4 to 19. A bbox is tilted against the grid, and takes one more."""
    box = pixel_box(4, 4, 20, 20)
    return {"bbox": in_degrees(box)} if request.param == "bbox" else watersheds(place, basin=box)


def assert_not_widened(store, area):
    assert (store.sizes["y"], store.sizes["x"]) == ((18, 18) if "bbox" in area else (16, 16))


def forest_beside_housing():
    """Housing starts at column 22, so it lies within 130 m of columns 18 to 21."""
    return stripes(41, 22, width=22, height=24)


def columns_of(mosaic):
    return ((mosaic.x.to_numpy() - pixel_box(0, 0, 1, 1).bounds[0]) // 30).astype(int)


@pytest.mark.parametrize("corner", [22, 41], ids=["some inside too", "none inside"])
def test_a_distance_rule_sees_beyond_the_area(place, area, corner):
    land_use = forest_beside_housing()
    land_use[19, 4] = corner
    place.raster("map.tif", land_use)
    place.run(area=area, **marsh_within(130))
    mosaic = place.mosaic()
    np.testing.assert_array_equal(mosaic.land_use[8], np.where(columns_of(mosaic) >= 18, 90, 41))
    assert_not_widened(mosaic, area)


def test_retention_sees_beyond_the_area(place, area):
    """Near a drain, 20 % of the rain runs off. Elsewhere, 20 % of that does."""
    place.raster("map.tif", forest_beside_housing())
    place.run(area=area, **retention_within(place, 130))
    mosaic = place.mosaic()
    assert_not_widened(mosaic, area)
    assert mosaic.runoff[8].to_numpy() == close_to(np.where(columns_of(mosaic) >= 18, 200, 40))


def assert_same_as_in_the_whole_map(place, area, layers, **sections):
    place.run("whole", **sections)
    place.run(area=area, **sections)
    part = place.mosaic()
    whole = place.mosaic("whole").sel(x=part.x, y=part.y)
    for name in layers:
        np.testing.assert_array_equal(part[name], whole[name], name)
    assert_not_widened(part, area)


def test_the_neighbour_rule_sees_beyond_the_area(place, area):
    place.raster("map.tif", np.random.default_rng(0).choice(np.uint8([22, 41]), (24, 24)))
    land_use = {"map": "map.tif", "neighbour_rule": True}
    assert_same_as_in_the_whole_map(place, area, ["land_use"], land_use=land_use)


def test_a_saved_models_context_sees_beyond_the_area(place, area):
    red, blue = np.random.default_rng(0).integers(10_000, 19_000, (2, 28, 28), np.uint16)
    place.scene(stripes(22), {"red": red, "blue": blue})
    land_use = {"model": str(STORED / "gaussian.json")}
    assert_same_as_in_the_whole_map(place, area, ["land_use", "confidence"], land_use=land_use)
    assert_not_widened(xr.open_zarr(place.out / "cube.zarr"), area)


# Ground metres

# Both are at 47 N. Each gives a pixel's true height and width in metres.
GRIDS = {
    "web mercator": ("EPSG:3857", Affine(30, 0, 1_000_000, 0, -30, 5_942_400), (20.43, 20.50)),
    "degrees": ("EPSG:4326", Affine(0.0003, 0, 9, 0, -0.0003, 47.003), (33.35, 22.82)),
}


@pytest.fixture(params=list(GRIDS))
def metres_from_housing(request, place):
    """Writes a forest with one pixel of housing."""
    crs, transform, (height_m, width_m) = GRIDS[request.param]
    rows, columns = np.mgrid[-10:10, -10:10]
    metres = np.hypot(rows * height_m, columns * width_m)
    place.raster("map.tif", np.where(metres, 41, 22).astype("u1"), crs=crs, transform=transform)
    return metres


def test_a_distance_rule_is_in_ground_metres(place, metres_from_housing):
    place.run(**marsh_within(94))
    is_near = (metres_from_housing > 0) & (metres_from_housing <= 94)
    np.testing.assert_array_equal(place.mosaic().land_use == 90, is_near)


def test_the_retention_radius_is_in_ground_metres(place, metres_from_housing):
    place.run(**retention_within(place, 94))
    np.testing.assert_array_equal(place.mosaic().runoff > 199, metres_from_housing <= 94)


def test_planning_cells_are_in_ground_metres(place, metres_from_housing):
    cell = place.run(area={"cell_size_m": 205}).totals.to_crs("EPSG:32632").geometry.iloc[0]
    left, bottom, right, top = cell.bounds
    assert (right - left, top - bottom) == pytest.approx((205, 205), abs=10)
