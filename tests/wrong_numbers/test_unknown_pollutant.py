"""A pollutant that is unknown on some ground is blank there, and takes no other figure with it."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stormgrid
from tests.synthetic import layer, on_grid, pixel_box
from tests.wrong_numbers.places import PIXEL_HA, QUICK, bands_of, close_to, stripes

pytestmark = pytest.mark.filterwarnings("ignore::stormgrid.errors.StormgridWarning")

TABLE = "code,name,runoff_coefficient,TSS,TKN\n1,town,0.5,100,2\n2,yard,0.5,50,\n3,mall,0.9,100,2\n"
EAST = np.ones((8, 8), np.uint8)
ROW_M3 = 8 * PIXEL_HA * 5_000


@pytest.fixture
def loads(place):
    place.raster("map.tif", stripes(1, 2))
    return {"coefficients": place.text("table.csv", TABLE)}


def page(place, out="out", name="report.html"):
    return (place.folder / out / name).read_text(encoding="utf-8")


def test_routing_keeps_the_runoff_and_the_other_pollutants(place, loads):
    place.raster("d8.tif", EAST)
    place.run(loads=loads, terrain={"flow_direction": "d8.tif"})
    lazy = stormgrid.route_loads(place.out, flow_direction=place.folder / "d8.tif")
    reaches = gpd.read_file(place.out / "streams.gpkg")
    for table in (place.table("outlets.csv"), pd.DataFrame(lazy.attrs["outlets"]), reaches):
        assert table.runoff_m3.tolist() == close_to([ROW_M3] * 8)
        assert table.TSS_mg_l.tolist() == close_to([75] * 8)
        assert (table[["mapped_share", "TSS_mapped_share"]] == 1).all(axis=None)
        assert not table.has_gap.any()
        assert table[["TKN_kg", "TKN_mg_l"]].isna().all(axis=None)
        assert table.TKN_mapped_share.tolist() == close_to([0.5] * 8)
    for routed in (xr.open_zarr(place.out / "routed.zarr"), lazy):
        in_a_row = routed.stream_concentration.sel(pollutant="TKN")[0].values
        assert in_a_row[:4] == close_to([2] * 4) and np.isnan(in_a_row[4:]).all()
    assert "TKN known on 50%" in page(place) and "TSS known on" not in page(place)


def test_a_pollutant_unknown_everywhere_and_ground_that_is_unmapped(place, loads):
    place.raster("map.tif", stripes(0, 2, 2, 2, width=2), nodata=0)
    place.raster("d8.tif", EAST)
    place.run(loads=loads, terrain={"flow_direction": "d8.tif"})
    outlet = place.table("outlets.csv").iloc[0]
    assert [outlet.runoff_m3, outlet.TSS_mg_l] == close_to([0.75 * ROW_M3, 50])
    assert [outlet.mapped_share, outlet.TSS_mapped_share] == close_to([0.75, 0.75])
    assert outlet.has_gap and outlet.TKN_mapped_share == 0 and np.isnan(outlet.TKN_kg)


def test_a_load_without_runoff_is_not_routed(place, loads):
    made = stormgrid.estimate_loads(on_grid(stripes(1, 1)), place.folder / "table.csv", 1000).load()
    made["runoff"][:, :4] = np.nan
    routed = stormgrid.route_loads(made, flow_direction=on_grid(EAST))
    assert routed.stream_concentration[:, 0, -1].values == close_to([100, 2])


def test_totals_by_links_levels_and_the_first_screen(place, loads):
    boxes = [pixel_box(4, 0, 8, 8), pixel_box(0, 0, 4, 8)]
    layer(boxes, name=["yards", "town"], to=["town", ""]).to_file(place.folder / "sheds.gpkg")
    area = {"watersheds": "sheds.gpkg", "name_column": "name", "downstream_column": "to"}
    town = place.run(loads=loads, area=area, output={"layers": ["level"]}).totals.iloc[1]
    assert [town.runoff_m3_upstream, town.TSS_kg_upstream] == close_to([8 * ROW_M3, 0.6 * ROW_M3])
    assert town.TKN_kg == close_to(0.008 * ROW_M3) and np.isnan(town.TKN_kg_upstream)
    assert not town.low_coverage_upstream
    unknown = place.table("level_shares.csv").query("level == 'unknown'")
    assert (unknown.pollutant.tolist(), unknown.share.tolist()) == (["TKN"], close_to([0.5]))
    assert page(place).count("no figure on land that is yard") == 1


def test_a_comparison_and_a_history(place, loads):
    place.raster("before.tif", stripes(1, 1))
    place.raster("after.tif", stripes(3, 2))
    for name in ("before", "after"):
        place.run(name, land_use={"map": f"{name}.tif"}, loads=loads)
    runs = (place.folder / name for name in ("before", "after", "change"))
    compared = stormgrid.compare(*runs, progress=False)
    maps = {"maps": {"2001": "before.tif", "2011": "after.tif"}}
    pipeline = place.pipeline(land_use={"nodata": 0}, scenes=None, loads=loads, history=maps)
    for change in (compared, stormgrid.history(pipeline, progress=False).record["change"]):
        assert change["TSS_kg_change"] == close_to(32 * PIXEL_HA * (400 - 250))
        assert change["compared_ha"] == close_to(64 * PIXEL_HA) and change["TKN_kg_change"] is None
    assert page(place).count("The conversions that added the most") == 1  # for TSS alone


def test_an_unlikely_class_with_no_concentration_blanks_no_weighted_load(place):
    codes = stripes(24, 41)
    place.scene(codes, bands_of(codes))
    place.text("t.csv", "code,impervious,TSS,TP\n24,0.9,100,0.4\n41,0,30,\n")
    zones = place.polygons("z.gpkg", town=pixel_box(0, 0, 4, 8), wood=pixel_box(4, 0, 8, 8))
    keys = {"area": {"watersheds": zones}, "land_use": QUICK | {"method": "maximum_likelihood"}}
    plain, weighted = (
        place.run(loads={"coefficients": "t.csv", "weighting": each}, **keys).totals
        for each in ("class", "probability")
    )
    assert weighted.TP_kg.isna().tolist() == [False, True]
    np.testing.assert_allclose(weighted[["TSS_kg", "TP_kg"]], plain[["TSS_kg", "TP_kg"]], rtol=1e-4)
