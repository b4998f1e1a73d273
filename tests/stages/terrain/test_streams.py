"""Streams, outlets and delineated watersheds, on a synthetic valley that drains south."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from stormgrid import InputError
from stormgrid.terrain.outlets import read_outlets
from tests.synthetic import TRANSFORM, layer
from tests.wrong_numbers.places import PIXEL_HA, TSS_KG_HA, Place, close_to

ROWS, COLUMNS = np.mgrid[:30, :21]
HEIGHTS_M = (200 + 10 * np.abs(COLUMNS - 10) - ROWS).astype("f4")


@pytest.fixture
def valley(tmp_path):
    place = Place(tmp_path)
    place.raster("map.tif", np.full(HEIGHTS_M.shape, 24, "u1"))
    place.raster("dem.tif", HEIGHTS_M)
    return place


def route(place, outlets=None, **keys):
    if outlets:
        points = [shapely.Point(TRANSFORM @ (x + 0.5, y + 0.5)) for y, x in outlets.values()]
        layer(points, name=list(outlets)).to_file(place.folder / "outfalls.gpkg")
        keys["outlets"] = "outfalls.gpkg"
    result = place.run(terrain={"dem": "dem.tif", **keys})
    return result, pd.read_csv(place.out / "outlets.csv").set_index("outlet")


def test_all_the_load_leaves_through_the_outlets(valley):
    result, outlets = route(valley)
    assert outlets["TSS_kg"].sum() == pytest.approx(result.record["TSS_kg"], rel=1e-5)
    streams = gpd.read_file(valley.out / "streams.gpkg")
    assert streams["drained_ha"].max() == close_to(630 * PIXEL_HA)
    assert streams["TSS_mg_l"].tolist() == [close_to(163.7)] * len(streams)
    assert 'id="stream-lines"' in (valley.out / "report.html").read_text()


def test_outlets_are_snapped_and_give_linked_watersheds(valley):
    result, outlets = route(valley, {"upper": (9, 12), "lower": (19, 10)}, stream_ha=2)
    assert outlets["moved_m"].tolist() == [close_to(60), pytest.approx(0, abs=0.01)]
    assert outlets["drained_ha"].tolist() == close_to([210 * PIXEL_HA, 420 * PIXEL_HA])
    assert outlets["is_cut_off"].all()  # the valley's sides run off the DEM
    totals = result.totals.set_index("watershed")
    assert totals.loc["upper", "downstream"] == "lower"
    assert totals.loc["lower", "TSS_kg_upstream"] == close_to(420 * PIXEL_HA * TSS_KG_HA[24])
    assert outlets.loc["lower", "TSS_kg"] == close_to(totals.loc["lower", "TSS_kg_upstream"])


def test_subbasins_cover_the_ground_once(valley):
    result, _ = route(valley, subbasin_ha=1.2)
    assert result.totals["area_ha"].sum() == close_to(630 * PIXEL_HA)


def test_an_outlet_far_from_any_stream_is_refused(valley):
    with pytest.raises(InputError, match=r"'ridge' is 300 m from the nearest.*`snap_m`"):
        route(valley, {"ridge": (15, 0)})
    assert not valley.out.exists()
    assert route(valley, {"ridge": (15, 0)}, snap_m=400)[1]["moved_m"].item() == close_to(300)


def test_a_table_of_outlets_may_have_decimal_commas(tmp_path):
    (path := tmp_path / "outfalls.csv").write_text("name;lon;lat;drained_ha\na;-78,5;35,25;12,5\n")
    assert read_outlets(path).known_ha.tolist() == [12.5]
