"""Objects given in Python are read as `run` reads the same data from files."""

import numpy as np
import pystac
import pytest
from odc.geo.geobox import GeoBox

import stormgrid
from tests.synthetic import (
    CLOUD,
    CRS,
    TRANSFORM,
    cube_of,
    layer,
    on_grid,
    pixel_box,
    write_scene,
)
from tests.wrong_numbers.places import PIXEL_HA, TSS_KG_HA, bands_of, close_to, stripes

QUICK = {"method": "minimum_distance", "context": False}
TRUTH = stripes(22, 41, 82, width=8, height=16)


def test_rainfall_in_memory_gives_the_levels_of_a_run(place):
    land_use, rainfall = stripes(41, 82, 22, 24), np.full((8, 16), 300, "f4")
    place.raster("map.tif", land_use)
    place.raster("rain.tif", rainfall)
    place.run(loads={"rainfall_mm": "rain.tif"}, output={"layers": ["level"]})
    loads = stormgrid.estimate_loads(on_grid(land_use), "nlcd", on_grid(rainfall), layers=["level"])
    assert place.mosaic().level.sel(pollutant="TSS")[0, ::4].to_numpy().tolist() == [1, 1, 2, 3]
    np.testing.assert_array_equal(loads.level, place.mosaic().level)


def test_rainfall_in_memory_that_looks_like_inches():
    rainfall = on_grid(np.full(TRUTH.shape, 46, "f4"))
    with pytest.warns(stormgrid.StormgridWarning, match="inches"):
        stormgrid.estimate_loads(on_grid(TRUTH), "nlcd", rainfall)


@pytest.mark.parametrize("as_path", [True, False], ids=["path", "array"])
def test_zero_among_nlcd_codes_is_not_a_class(place, as_path):
    labels = TRUTH.copy()
    labels[:6] = 0
    cube = cube_of(place.scene(labels, bands_of(TRUTH)))
    given = place.folder / "labels.tif" if as_path else on_grid(labels)
    land_use = stormgrid.classify(cube, stormgrid.train(cube, given, **QUICK)).land_use
    assert list(land_use.flag_values) == [22, 41, 82]
    np.testing.assert_array_equal(land_use, TRUTH)


def loaded_by_odc_stac(folder, clouds):
    """One date for each cloud. A cloud is as bright as the class 82."""
    import odc.stac

    items = []
    for day, cloud in enumerate(clouds, start=1):
        bands = bands_of(TRUTH, seed=day)
        bands["red"][cloud], bands["nir08"][cloud], bands["qa_pixel"][cloud] = 9_000, 11_000, CLOUD
        item = write_scene(folder, f"day-{day}", bands, date=f"2020-06-0{day}")
        items.append(pystac.Item.from_dict(item))
    grid = GeoBox(TRUTH.shape, TRANSFORM, CRS)
    return odc.stac.load(items, geobox=grid, dtype="uint16", chunks={})


@pytest.fixture
def model(place):
    return stormgrid.train(cube_of(place.scene(TRUTH)), on_grid(TRUTH), **QUICK)


def test_clouds_in_a_cube_from_odc_stac_are_not_classified(tmp_path, model):
    expected = TRUTH.astype(float)
    expected[:5] = np.nan
    cube = loaded_by_odc_stac(tmp_path, [np.s_[:5]])
    np.testing.assert_array_equal(stormgrid.classify(cube, model).land_use, expected)


def test_the_dates_of_a_cube_from_odc_stac_are_composited(tmp_path, model):
    """Rows 2 to 4 are clear on one date of three, and the first two on none."""
    expected = TRUTH.astype(float)
    expected[:2] = np.nan
    cube = loaded_by_odc_stac(tmp_path, [np.s_[:5], np.s_[:2], np.s_[:8]])
    for each in (model, stormgrid.train(cube, on_grid(TRUTH), **QUICK)):
        np.testing.assert_array_equal(stormgrid.classify(cube, each).land_use, expected)


@pytest.mark.parametrize("index_name", ["basin", None])
def test_a_frames_index_names_the_watersheds(index_name):
    basins = layer([pixel_box(0, 0, 8, 16), pixel_box(8, 0, 16, 16)])
    basins = basins.set_axis(["Walnut", "Crabtree"]).rename_axis(index_name)
    loads = stormgrid.estimate_loads(on_grid(TRUTH), "nlcd", 1000)
    totals = stormgrid.watershed_totals(loads, basins)
    expected = {"Walnut": TSS_KG_HA[22], "Crabtree": TSS_KG_HA[41]}
    found = dict(zip(totals.watershed, totals.TSS_kg / (128 * PIXEL_HA), strict=True))
    assert found == close_to(expected)
