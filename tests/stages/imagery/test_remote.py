"""Runs on scenes that are served over HTTP."""

import json
import logging
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest
import rasterio
import rasterio.warp
import xarray as xr
from affine import Affine

import stormgrid
from tests.servers import stac_api
from tests.synthetic import BANDS, CLEAR, CRS, TRANSFORM, item_for, layer, pixel_box, write_raster

ROOT = Path(__file__).resolve().parents[3]
PRODUCT = "LC08_L2SP_016035_20200601_02_T1"


def serve_town(site, town):
    (town.folder / "served.json").write_text(json.dumps(site.serve(town.item)))
    return f"{site.url}/served.json"


def test_links_are_signed_when_they_are_read(site, town):
    """Pitfall 3."""
    site.token_seconds = 1
    cube = stormgrid.load_cube(stormgrid.search(site.profile(serve_town(site, town))))
    time.sleep(1.2)
    np.testing.assert_array_equal(cube.red[0].fillna(0), town.bands["red"])


def test_a_run_from_an_api_survives_tokens_that_lapse(site, town, client, caplog, capfd):
    stormgrid.run(town.pipeline())
    expected, site.token_seconds = town.mosaic(), 3600

    def revoke_early():
        if len(site.reads) % 7 == 0:
            site.tokens.update(dict.fromkeys(site.tokens, 0))
            site.reads.append(0)

    site.fails = revoke_early
    caplog.set_level(logging.DEBUG)
    with stac_api(town.folder, [site.serve(town.item) | {"collection": "scenes"}]) as url:
        pipeline = town.pipeline(scenes={"catalog": site.profile(url)}, output={"chunk": 48})
        stormgrid.run(pipeline, client)
    xr.testing.assert_equal(town.mosaic(), expected)
    assert len(site.tokens) > 2
    written = b"".join(path.read_bytes() for path in town.out.rglob("*") if path.is_file())
    assert "SECRET" not in written.decode("latin-1") + caplog.text + "".join(capfd.readouterr())
    saved = stormgrid.load_cube(stormgrid.search(town.out / "scenes.json"))
    np.testing.assert_array_equal(saved.red[0].fillna(0), town.bands["red"])


def test_read_settings_reach_worker_processes(site, town, client):
    """Pitfall 11."""
    site.needed_header = "X-Agency"
    profile = site.profile(serve_town(site, town), '[gdal]\nGDAL_HTTP_HEADERS = "X-Agency: water"')
    red = client.compute(stormgrid.load_cube(stormgrid.search(profile)).red).result()
    np.testing.assert_array_equal(red[0].fillna(0), town.bands["red"])


def test_a_small_watershed_reads_little_more_than_its_tiles(site, town, client):
    rng, size, files = np.random.default_rng(0), 2048, {}
    for key in (*BANDS, "qa_pixel"):
        counts = rng.integers(8_000, 9_000, (size, size), np.uint16) * (key in BANDS) + CLEAR * (
            key not in BANDS
        )
        tiles = {"tiled": True, "blockxsize": 256, "blockysize": 256, "compress": "deflate"}
        files[key] = write_raster(town.folder / f"big/{key}.tif", counts.astype(np.uint16), **tiles)
    (town.folder / "served.json").write_text(json.dumps(site.serve(item_for(PRODUCT, files))))
    write_raster(town.labels, rng.choice(town.codes, (size, size)))
    layer([pixel_box(700, 800, 820, 900)]).to_file(town.basins)
    pipeline = town.pipeline(
        scenes={"catalog": f"{site.url}/served.json"}, land_use={"samples": None}
    )
    stormgrid.run(pipeline, client)
    covering = 0
    for path in files.values():
        with rasterio.open(path) as file:
            covering += file.block_size(1, 3, 2) + file.block_size(1, 3, 3)
    assert covering / 2 < sum(site.reads) < 3 * covering


def world_cover(town):
    """Synthetic tiles in WorldCover's layout: two per edition, in degrees, with 0 as nodata."""
    codes = np.select([town.truth == code for code in town.codes], np.uint8([80, 50, 10, 40]))
    west, _, _, north = town.item["bbox"]
    corner = Affine(1 / 12_000, 0, west, 0, -1 / 12_000, north)
    tile = np.zeros((340, 520), np.uint8)
    place = {
        "src_transform": TRANSFORM,
        "src_crs": CRS,
        "dst_transform": corner,
        "dst_crs": "EPSG:4326",
    }
    rasterio.warp.reproject(codes, tile, **place)
    for year, values in ((2020, tile * 0 + 70), (2021, tile)):
        for left in (0, 260):
            name, moved = f"cover_{year}_{left}", corner @ Affine.translation(left, 0)
            path = write_raster(
                town.folder / f"{name}.tif", values[:, left : left + 260], 0, "EPSG:4326", moved
            )
            span = {
                "start_datetime": f"{year}-01-01T00:00:00Z",
                "end_datetime": f"{year}-12-31T23:59:59Z",
            }
            item = item_for(name, {"map": path, "input_quality": path}, **span)
            item["properties"]["datetime"] = None
            yield item | {"collection": "esa-worldcover"}


@pytest.mark.parametrize("key", ["labels", "map"])
def test_the_shipped_worldcover_pipeline_on_a_stand_in(site, town, key):
    pipeline = tomllib.loads((ROOT / "pipelines/worldcover.toml").read_text())
    scene = item_for("town", {b: town.folder / f"town/{b}.tif" for b in BANDS}, "2021-06-01")
    items = [scene | {"collection": "landsat-c2-l2"}, *world_cover(town)]
    with stac_api(town.folder, [site.serve(item) for item in items]) as url:
        pipeline["scenes"]["catalog"] = url
        pipeline["land_use"][key] = pipeline["land_use"].pop("labels") | {"catalog": url}
        pipeline |= {"area": {"bbox": town.item["bbox"]}, "output": {"path": town.out}}
        stormgrid.run(pipeline)
    mapped = town.mosaic().land_use
    assert set(np.unique(mapped.fillna(80))) == {10, 40, 50, 80}
    assert (mapped == 50).sum() / mapped.count() == pytest.approx(
        (town.truth == 22).mean(), abs=0.02
    )
    links = json.loads((town.out / "results.json").read_text())["links"]
    assert {"cover_2021_0", "cover_2021_260"} <= {link.get("title") for link in links}
