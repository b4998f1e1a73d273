"""Platforms, tiers and ranges of dates, on synthetic items."""

import json
from itertools import permutations

import numpy as np
import pystac
import pytest
import shapely
from pystac.validation import JsonSchemaSTACValidator

import stormgrid
from stormgrid.catalog.choice import choose
from stormgrid.catalog.criteria import Criteria
from stormgrid.catalog.static import absolute
from stormgrid.errors import InputError, StormgridWarning
from tests.synthetic import CLEAR, cube_of, item_for, write_catalog, write_raster, write_scene
from tests.wrong_numbers.places import QUICK, Place, bands_of, stripes

GOOD = "LC08_L2SP_016035_20200601_02_T1"
TIER_2 = "LC08_L2SP_016035_20200617_02_T2"
LATE_7 = "LE07_L2SP_016035_20200709_02_T1"
YEAR = {
    "datetime": None,
    "start_datetime": "2019-01-01T00:00:00Z",
    "end_datetime": "2019-12-31T23:59:59Z",
}


def item(name, cloud=0, box=(0, 0, 1, 1), date=None, **properties):
    date = date or f"{name[17:21]}-{name[21:23]}-{name[23:25]}"
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "geometry": shapely.geometry.mapping(shapely.box(*box)),
        "properties": {"datetime": f"{date}T15:00:00Z", "eo:cloud_cover": cloud, **properties},
        "assets": {},
    }


@pytest.fixture
def found(tmp_path):
    def search(*items, **keys):
        return [each.id for each in stormgrid.search(write_catalog(tmp_path, items), **keys)]

    return search


def test_lesser_scenes_are_left_out_unless_named(found):
    items = [item(name) for name in (GOOD, TIER_2, LATE_7)]
    with pytest.warns(StormgridWarning, match="2017 on or Tier 2 are left out"):
        assert found(*items) == [GOOD]
    with pytest.warns(StormgridWarning, match=LATE_7):
        assert found(*items, tiers=["tier 1", "t2"]) == [GOOD, TIER_2]
    assert len(found(*items, tiers=["T1", "T2"], platforms=["L7", "LANDSAT_8"])) == 3
    assert found(*items, platforms="landsat-7") == [LATE_7]


def test_early_landsat_7_is_as_good_as_any(found):
    assert len(found(item(GOOD), item(LATE_7.replace("2020", "2016")))) == 2


@pytest.mark.parametrize(
    ("better", "keys"),
    [
        (item(GOOD, cloud=95), {}),
        (item(GOOD, box=(0, 0, 0.99, 1)), {}),
        (item(GOOD), {"dates": ["2020-06", "2020-07"]}),
        (item(GOOD.replace("016035", "017035"), box=(-1, -1, 1.1, 1.1)), {}),  # a corner of fill
    ],
)
def test_a_lesser_scene_stays_where_it_is_needed(found, better, keys):
    with pytest.warns(StormgridWarning, match=f"are used.*{LATE_7}"):
        assert LATE_7 in found(better, item(LATE_7), **keys)


def test_only_the_area_need_be_covered(found):
    with pytest.warns(StormgridWarning, match="left out"):
        assert found(item(GOOD, box=(0, 0, 0.5, 1)), item(LATE_7), bbox=[0, 0, 0.4, 1]) == [GOOD]


def test_cloudy_dates_add_up_in_any_order():
    second = GOOD.replace("0601", "0703")
    items = [item(GOOD, 30), item(second, 30), item(TIER_2), item(LATE_7)]
    for order in permutations(map(pystac.Item.from_dict, items)):
        choice = choose(order, Criteria())
        assert {each.id for each in choice.kept} == {GOOD, second}
        assert [record["id"] for record in choice.left_out] == [TIER_2, LATE_7]


def test_bad_and_empty_filters_name_the_key(found):
    own = item(
        "own", date="2020-01-01", platform="LANDSAT_9", **{"landsat:collection_category": "T1"}
    )
    assert found(own, platforms="L9", tiers="T1") == ["own"]
    with pytest.raises(InputError, match=r"`platforms` cannot hold 'landast-8'.*mean 'landsat-8'"):
        found(own, platforms="landast-8")
    with pytest.raises(InputError, match=r"tiers = \['T2'\] removed the last 1, which are of 'T1'"):
        found(own, tiers="T2")


def test_a_run_lists_what_it_left_out_and_falls_back_on_it(tmp_path):
    place, labels = Place(tmp_path), stripes(22, 41, width=16, height=32)
    place.raster("labels.tif", labels)
    write_catalog(tmp_path, [write_scene(tmp_path, n, bands_of(labels)) for n in (GOOD, TIER_2)])
    scenes = {"catalog": "stac.json", "skip_unreadable": True}
    pipeline = place.pipeline(land_use=QUICK, scenes=scenes)
    with pytest.warns(StormgridWarning):
        record = stormgrid.run(pipeline, dry_run=True, progress=False).record
    assert record["left_out"] == [{"id": TIER_2, "reason": "Tier 2"}]
    (tmp_path / GOOD / "red.tif").unlink()
    with pytest.warns(StormgridWarning, match="skipped"):
        record = stormgrid.run(pipeline, dry_run=True, progress=False).record
    assert ([scene["id"] for scene in record["scenes"]], record["left_out"]) == ([TIER_2], [])


def test_a_range_matches_the_dates_that_it_overlaps(found, tmp_path):
    yearly = write_scene(tmp_path, "yearly", bands_of(stripes(1, 2)), **YEAR)
    assert found(yearly, dates="2019-05/2019-09") == found(yearly, dates="2019-12-31") == ["yearly"]
    with pytest.raises(InputError, match="from 2019-01-01 to 2019-12-31"):
        found(yearly, dates="2020")
    assert (cube_of(yearly, dates=["2019-05", "2019-09"]).clear_looks == 1).all()


@pytest.mark.filterwarnings("ignore::stormgrid.errors.StormgridWarning")
def test_a_run_with_yearly_labels_is_dated_and_can_be_repeated(tmp_path):
    place, labels = Place(tmp_path), stripes(22, 41, width=16, height=32)
    place.scene(labels)
    tile = item_for("tile", {"map": write_raster(tmp_path / "cover/map.tif", labels)}, **YEAR)
    write_catalog(tmp_path / "cover", [tile | {"collection": "cover"}])

    def dated(**sections):
        totals = stormgrid.run(place.pipeline(**sections), progress=False).totals
        results = json.loads((tmp_path / sections["out"] / "results.json").read_text())
        return totals, [results["properties"][f"{end}_datetime"][:10] for end in ("start", "end")]

    cover = {"catalog": "cover/stac.json", "collection": "cover", "dates": "2019-05/2019-09"}
    first, span = dated(out="out", land_use=QUICK | {"labels": cover})
    assert span == ["2020-06-01", "2020-06-01"]
    assert dated(out="map", land_use={"map": cover})[1] == ["2019-01-01", "2019-12-31"]
    features = json.loads((tmp_path / "out/scenes.json").read_text())["features"]
    assert len(features) == 2
    for feature in features:
        assert JsonSchemaSTACValidator().validate_core(feature, pystac.STACObjectType.ITEM, "1.1.0")
    saved = {"catalog": "out/scenes.json"}
    again, _ = dated(out="again", scenes=saved, land_use=QUICK | {"labels": cover | saved})
    assert again.equals(first)


@pytest.mark.parametrize(("name", "dropped"), [(GOOD, 11), (LATE_7, 9)])
def test_ground_that_was_not_seen_is_masked(tmp_path, name, dropped):
    flags = np.uint16([[0, 1 << dropped, 1 << 10]])
    bands = {"red": np.full_like(flags, 9_000), "qa_pixel": np.full_like(flags, CLEAR)}
    cube = cube_of(write_scene(tmp_path, name, bands | {"qa_radsat": flags}))
    assert cube.clear_looks.values.ravel().tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("url", "path"),
    [
        ("file:///C:/my%20data/x.tif", "C:/my data/x.tif"),
        ("file://C:/x.tif", "C:/x.tif"),
        ("file://server/share/x.tif", "//server/share/x.tif"),
        ("file://localhost/data/x.tif", "/data/x.tif"),
        ("file:///data/x.tif", "/data/x.tif"),
    ],
)
def test_file_urls_become_paths(url, path):
    assert absolute(url, None) == path
