"""The composite against a plain twin that reads everything, and what `max_looks` saves."""

import json
from uuid import uuid4

import numpy as np
import pytest
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

import stormgrid
from stormgrid.cube.kernels import copy_valid
from stormgrid.grid.resample import View
from stormgrid.grid.windows import whole
from stormgrid.io.rasters import open_raster
from stormgrid.io.xarray import ArrayRaster
from tests.cube.test_bright_roofs import NONE, ROOF, patch, season
from tests.synthetic import (
    CLEAR,
    CLOUD,
    TRANSFORM,
    command,
    cube_of,
    item_for,
    write_raster,
    write_scene,
)

NAMES = ("green", "red", "nir08")


def patchy_scenes(folder, rng, nodata, has_qa):
    """Overlapping scenes, some of one day, whose bands have gaps that no mask tells of."""
    items = []
    for number in range(rng.integers(1, 8)):
        bands = {name: rng.integers(1, 99, (20, 24), np.uint16) for name in NAMES}
        is_gap = rng.random((20, 24)) < 0.15
        for values in bands.values():
            values[is_gap | (rng.random(values.shape) < 0.1)] = 0
        if has_qa:  # under half is cloud, in patches too wide for roofs
            is_cloud = (np.arange(24) < rng.integers(20))[None] & (number % 2 == 0)
            bands["qa_pixel"] = np.where(is_cloud.repeat(20, 0), CLOUD, CLEAR).astype(np.uint16)
        moved = TRANSFORM @ Affine.translation(*rng.integers(-6, 7, 2))
        about = {"date": f"2020-06-0{rng.integers(1, 6)}", "eo:cloud_cover": number}
        items.append(write_scene(folder, f"s{number}", bands, nodata, transform=moved, **about))
    return items


def plain_composite(items, grid, nodata, method, max_looks):
    """(band, y, x) with NaN for nodata, and the count of looks. The items come clearest first."""
    by_day, ranks = {}, {}
    for rank, item in enumerate(items):
        read = {
            key: open_raster(asset["href"], key).read(grid, whole(grid))
            for key, asset in item["assets"].items()
        }
        look = np.array([np.where(read[name].valid, read[name].values, np.nan) for name in NAMES])
        if "qa_pixel" in read:
            look[:, read["qa_pixel"].values != CLEAR] = np.nan
        look[:, (look == 0).all(axis=0)] = np.nan
        by_day.setdefault(day := item["properties"]["datetime"], []).append(look)
        covered = View(grid, whole(grid)).covered_by(
            open_raster(item["assets"]["red"]["href"], "").grid
        )
        ranks[day] = np.minimum(ranks.get(day, 99), np.where(covered, rank, 99))

    def first_fullest(looks):
        best = np.isfinite(looks).sum(axis=1).argmax(axis=0)
        return np.take_along_axis(np.array(looks), best[None, None], axis=0)[0]

    days = np.array([first_fullest(looks) for looks in by_day.values()])
    days = np.take_along_axis(days, np.argsort(list(ranks.values()), axis=0)[:, None], axis=0)
    is_look = np.isfinite(days).any(axis=1)
    is_look &= is_look.cumsum(axis=0) <= (max_looks or len(days))
    days = np.where(is_look[:, None], days, np.nan)
    combined = np.rint(np.nanmedian(days, axis=0)) if method == "median" else first_fullest(days)
    return combined, is_look.sum(axis=0)


@pytest.mark.filterwarnings("ignore:All-NaN slice")
@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    nodata=st.sampled_from([0, None]),
    has_qa=st.booleans(),
    method=st.sampled_from(["median", "clearest"]),
    max_looks=st.sampled_from([None, 1, 2, 3]),
    crs=st.sampled_from([None, "EPSG:5070"]),
    chunk=st.sampled_from([13, 22, 64]),
)
def test_the_composite_equals_its_plain_twin(
    tmp_path, monkeypatch, seed, nodata, has_qa, method, max_looks, crs, chunk
):
    monkeypatch.setattr("stormgrid.cube.bright_roofs.FEWEST_DAYS", 99)  # the twin has no roofs
    rng = np.random.default_rng(seed)
    items = patchy_scenes(tmp_path / uuid4().hex, rng, nodata, has_qa)
    options = {"composite": method, "max_looks": max_looks, "crs": crs, "chunk": chunk}
    cube = cube_of(*rng.permutation(items), **options).isel(time=0).compute()
    grid = ArrayRaster(cube.red, "band").grid
    bands, n_looks = plain_composite(items, grid, nodata, method, max_looks)
    np.testing.assert_array_equal(cube[list(NAMES)].to_dataarray(), bands)
    np.testing.assert_array_equal(cube.clear_looks, n_looks)


def test_copy_valid_matches_numpy():
    values, valid, used = np.random.default_rng(0).integers(0, [[99], [2], [2]], (3, 999), np.uint8)
    n_missing = copy_valid(values, valid, used, np.uint8(7), out := np.empty_like(values))
    np.testing.assert_array_equal(out, np.where(valid & used, values, 7))
    assert n_missing == (used > valid).sum()


@pytest.mark.parametrize("max_looks", [1, 2, 4])
def test_roofs_are_found_with_few_looks_in_any_chunk(tmp_path, max_looks):
    items = season(tmp_path, ROOF, [patch(40, 40, 50), NONE, patch(0, 0, 58), NONE, NONE, NONE])
    whole_cube, chunked = (cube_of(*items, max_looks=max_looks, chunk=c) for c in (1024, 31))
    assert (whole_cube.clear_looks == max_looks).all()
    xr.testing.assert_identical(whole_cube.compute(), chunked.compute())


def test_a_tile_that_has_its_looks_reads_no_further_scene(site):
    """The left tile is cloudy on the first day, so it alone needs the third."""
    rng, items = np.random.default_rng(0), []
    for day in range(1, 7):
        qa = np.full((128, 256), CLEAR, np.uint16)
        qa[:, :128] = CLOUD if day == 1 else CLEAR
        layers = {"red": rng.integers(1, 2**16, qa.shape, np.uint16), "qa_pixel": qa}
        tiles = {"tiled": True, "blockxsize": 128, "blockysize": 128}
        files = {
            key: write_raster(site.folder / f"{day}/{key}.tif", values, 0, **tiles)
            for key, values in layers.items()
        }
        items.append(site.serve(item_for(str(day), files, f"2020-06-0{day}")))
    cube = cube_of(*items, max_looks=2)
    assert (cube.clear_looks.compute() == 2).all()
    # Every header is read. Past it, three days give 5 tiles of their masks and 4 of their band.
    sizes = [size for size in site.reads if size != 2**14]
    assert len(sizes) == 3 * 2
    assert 6 < sum(sizes) / (128 * 128 * 2) <= 5 + 4


@pytest.mark.parametrize("given_looks", [0, -1, 2.5, True, "many"])
def test_a_bad_number_of_looks_is_refused(town, given_looks):
    with pytest.raises(stormgrid.InputError, match="max_looks"):
        cube_of(town.item, max_looks=given_looks)
    with pytest.raises(stormgrid.InputError, match="max_looks"):
        stormgrid.run(town.pipeline(scenes={"max_looks": given_looks}))


def test_init_writes_a_number_of_looks(town):
    path = town.folder / "new.toml"
    result = command("init", path, "--labels", town.labels, "--catalog", town.folder / "stac.json")
    assert result.exit_code == 0, result.output
    assert "\nmax_looks = 12" in path.read_text()


@pytest.mark.parametrize("on_cluster", [False, True])
def test_real_products_behind_a_server_are_decoded_directly(shared, site, client, on_cluster):
    home = shared / "data/landsat-level2"
    (site.folder / "products").symlink_to(home)
    for item in stormgrid.search(home):
        served = json.dumps(item.to_dict()).replace(str(home), f"{site.url}/products")
        (catalog := site.folder / f"{item.id}.json").write_text(served)
        local = stormgrid.load_cube(item, mask_and_scale=False).compute()
        nir = local.nir08[0].to_numpy()
        labels = np.where(nir > np.median(nir[nir > 0]), 41, 22).astype(np.uint8)
        place = {"crs": local.rio.crs, "transform": local.rio.transform()}
        pipeline = {
            "scenes": {"catalog": catalog},
            "land_use": {
                "labels": write_raster(site.folder / "labels.tif", labels, **place),
                "legend": "nlcd",
                "context": False,
            },
            "loads": {"coefficients": "nsqd", "rainfall_mm": 1000},
            "output": {"path": site.folder / item.id, "chunk": 200},
        }
        record = stormgrid.run(pipeline, client if on_cluster else None, progress=False).record
        stored = xr.open_zarr(site.folder / item.id / "cube.zarr", mask_and_scale=False)
        np.testing.assert_array_equal(stored.nir08, local.nir08)
        assert record["files_decoded"] == {"direct": 7 + 2, "gdal": 0}  # with the masks
