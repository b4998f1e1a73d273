"""Catalogs of a region's size: slim items, jobs that carry their own scenes, and Parquet."""

import json
import os
import pickle

import numpy as np
import pystac
import pytest
import rustac
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox

import stormgrid
from stormgrid.catalog.scenes import to_scenes
from stormgrid.catalog.slimming import slimmed
from stormgrid.cube.composite import Composite
from stormgrid.grid.covering import covering_grid
from stormgrid.grid.shapes import outline, rough_outlines, total_bounds
from stormgrid.grid.windows import box_of, chunk_windows
from tests.stages.imagery.test_outages import Season
from tests.synthetic import TRANSFORM, pixel_box, write_scene

PRODUCT = "LC08_L2SP_{:06}_20200601_02_T1"


def stated_item(number):
    """Scenes of 200 km in rows of ten, whose files are never opened."""
    row, column = divmod(number, 10)
    code, left = 32612 + column // 3, 200_015 + 170_000 * (column % 3)
    grid = GeoBox((6_700, 6_700), Affine(30, 0, left, 0, -30, 5_000_015 - 150_000 * row), code)
    stated = {"proj:epsg": code, "proj:shape": [6_700] * 2, "proj:transform": grid.affine[:6]}
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": PRODUCT.format(number),
        "bbox": list(grid.geographic_extent.boundingbox),
        "geometry": grid.geographic_extent.json,
        "properties": {"datetime": f"2020-06-{1 + number % 28:02}T16:00:00Z", **stated},
        "links": [],
        "assets": {
            k: {"href": f"http://127.0.0.1:9/{number}/{k}.tif"} for k in ("red", "qa_pixel")
        },
    }


@pytest.fixture(scope="module")
def region():
    scenes = to_scenes(pystac.Item.from_dict(stated_item(number)) for number in range(120))
    return Composite.of(scenes, (), covering_grid([s.grid for s in scenes], 5070), "median")


def test_a_chunks_scenes_are_those_that_touch_it(region):
    outlines = np.array([outline(scene.grid, region.grid) for scene in region.scenes])
    windows = list(chunk_windows(region.grid, 1_024, 1_024))
    for window in windows[::37]:
        distances = shapely.distance(outlines, box_of(window))
        by_id = dict(zip((scene.id for scene in region.scenes), distances, strict=True))
        carried = {scene.id for scene in region.scenes_for(window)}
        assert {name for name, distance in by_id.items() if distance <= 1} <= carried
        assert all(by_id[name] < 110 for name in carried)  # the halo in which roofs are judged


def test_scenes_travel_small_and_whole(region):
    sent = pickle.dumps(region)
    assert len(sent) < 2_000 * len(region.scenes)
    arrived, window = pickle.loads(sent), np.s_[30_000:31_000, 20_000:21_000]  # noqa: S301
    assert arrived.touching(0, window) == region.touching(0, window) != []


@given(
    crs=st.sampled_from(["EPSG:5070", "EPSG:4326", "EPSG:3857", "EPSG:32613"]),
    number=st.integers(0, 110),
    size=st.sampled_from([1, 40]),
)
def test_rough_outlines_err_by_no_more_than_they_say(region, crs, number, size):
    sources = [scene.grid.zoom_out(size) for scene in region.scenes[number : number + 9]]
    grid = covering_grid(sources, crs)
    rough, error = rough_outlines(sources, grid)
    exact = [outline(source, grid) for source in sources]
    assert shapely.hausdorff_distance(rough, exact).max() <= error + 1e-6
    assert total_bounds(sources, grid) == tuple(shapely.total_bounds(exact))


def test_slimming_served_items_changes_no_scene(shared):
    n_compared = 0
    for path in sorted((shared / "data/stac").glob("*/*.json")):
        document = json.loads(path.read_text())
        for item in (
            document.get("features", [document]) if isinstance(document, dict) else document
        ):
            if "_L2S" in item.get("id", "") and "proj:shape" in item.get("properties", {}):
                whole, slim = (
                    pystac.Item.from_dict(each | {"links": []}, migrate=False)
                    for each in (item, slimmed(item))
                )
                if all(asset.href.startswith("https://") for asset in slim.assets.values()):
                    assert to_scenes([slim], True) == to_scenes([whole], True)
                    assert len(json.dumps(slim.to_dict())) < 0.8 * len(json.dumps(item))
                    n_compared += 1
    assert n_compared >= 2


def with_properties(season, **properties):
    for path in season.folder.glob("day?.json"):
        item = json.loads(path.read_text())
        item["properties"] |= {"proj:epsg": 32617, "proj:shape": [256, 256], **properties}
        item["properties"]["proj:transform"] = TRANSFORM[:6]
        for asset in item["assets"].values():
            asset |= {"data_type": "uint16", "nodata": 0, "scale": 1}
        path.write_text(json.dumps(item))


def test_an_items_dates_stand_for_its_files_signatures(site):
    season = Season(site)
    with_properties(season, created="2020-07-01T00:00:00Z")
    season.map()
    assert {method for method, _ in season.requests} == {"GET"}
    assert not season.map(update=True).record["changed"]
    assert season.requests == []
    with_properties(season, created="2021-01-01T00:00:00Z")
    assert season.map(update=True).record["computed_chunks"]["cube"] == 1


def test_a_file_that_is_caught_changing_is_asked_about_from_then_on(site):
    season = Season(site)
    with_properties(season, created="2020-07-01T00:00:00Z")
    tiles = {"output": {"chunk": 64}}

    def replace_midway(request):
        if season.requests.count(("GET", "/day1/red.tif")) >= 6:
            season.trouble = lambda request: None
            os.utime(season.folder / "day1/red.tif", (0, 0))  # which gives it another ETag

    season.trouble = replace_midway
    with pytest.raises(stormgrid.StormgridError, match=r"red\.tif changed on its server"):
        season.map(**tiles)
    assert season.map(**tiles).record["computed_chunks"]["cube"] == 16
    assert [name for method, name in season.requests if method == "HEAD"] == ["/day1/red.tif"]


def test_training_reads_the_cube_where_a_watershed_cuts_its_chunks(site, monkeypatch):
    monkeypatch.setenv("STORMGRID_TILE_CACHE_MB", "1")
    season = Season(site)
    corners = shapely.union(pixel_box(0, 0, 60, 60), pixel_box(200, 200, 256, 256))
    season.map(area={"watersheds": season.polygons("basin.gpkg", basin=corners)})
    assert season.share_read < 0.9


@pytest.fixture
def parquet(tmp_path):
    """Three dates of one place, and a scene that lies 60 km away."""
    items = [
        write_scene(
            tmp_path,
            f"s{day}",
            {"red": np.full((9, 9), day, np.uint16)},
            date=f"2020-06-0{day}",
            transform=TRANSFORM @ Affine.translation(2_000 * (day == 4), 0),
            **({"eo:cloud_cover": 90.0} if day == 2 else {}),
        )
        for day in range(1, 5)
    ]
    return tmp_path / "items.parquet", json.loads(json.dumps(items))


@pytest.mark.parametrize("is_remote", [False, True])
def test_a_parquet_file_is_a_catalog(parquet, site, is_remote):
    path, items = parquet
    items = [site.serve(item) for item in items] if is_remote else items
    rustac.write_sync(str(path), items)
    catalog, place = f"{site.url}/{path.name}" if is_remote else path, items[0]["bbox"]
    assert [item.id for item in stormgrid.search(catalog)] == ["s1", "s2", "s3", "s4"]
    assert [item.id for item in stormgrid.search(catalog, place, max_cloud=50)] == ["s1", "s3"]
    found = stormgrid.search(catalog, place, "2020-06-02/2020-06-30")
    expected = stormgrid.load_cube(map(pystac.Item.from_dict, items[1:3]))
    xr.testing.assert_identical(stormgrid.load_cube(found).compute(), expected.compute())
    with pytest.raises(stormgrid.InputError, match="none of its 4 items meets the dates 2019"):
        stormgrid.search(catalog, dates="2019")


def test_a_remote_parquet_file_cannot_point_at_local_files(parquet, site):
    path, items = parquet
    rustac.write_sync(str(path), items)
    with pytest.raises(stormgrid.InputError, match="never to local files"):
        stormgrid.search(f"{site.url}/{path.name}")


def test_a_parquet_file_of_another_kind_is_refused(parquet):
    path, items = parquet
    rustac.write_sync(str(path), items)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(stormgrid.InputError, match="cannot be read as stac-geoparquet"):
        stormgrid.search(path)
    xr.Dataset({"load": ("name", [1.0])}).to_dataframe().to_parquet(path)
    with pytest.raises(stormgrid.InputError, match="has no column 'id', 'geometry', 'assets'"):
        stormgrid.search(path)


def test_a_run_from_parquet_equals_one_from_json(town):
    rustac.write_sync(str(town.folder / "items.parquet"), [json.loads(json.dumps(town.item))])
    expected = stormgrid.run(town.pipeline(), progress=False).totals
    pipeline = town.pipeline(scenes={"catalog": town.folder / "items.parquet"})
    assert stormgrid.run(pipeline, progress=False).totals.equals(expected)
