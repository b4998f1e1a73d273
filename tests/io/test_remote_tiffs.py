"""A remote TIFF of any layout reads as the local file does."""

import numpy as np
import pytest
import rasterio

from stormgrid.errors import StormgridError, UnreadableError
from stormgrid.grid.windows import chunk_windows, whole
from stormgrid.io.opening import forget_remote_files
from stormgrid.io.rasters import open_raster
from stormgrid.io.remote import block_cache
from tests.synthetic import write_raster

VALUES = np.random.default_rng(0).integers(1, 255, (3, 300, 420), np.uint8)
TILED = {"tiled": True, "blockxsize": 64, "blockysize": 32}
LAYOUTS = {
    "strips": {},
    "one strip": {"blockysize": 300, "compress": "lzw"},
    "tiles by pixel": TILED | {"compress": "deflate", "predictor": 2},
    "tiles by band": TILED | {"interleave": "band"},
    "big and big-endian": TILED | {"bigtiff": "yes", "endianness": "big"},
    "jpeg": TILED | {"compress": "jpeg"},
    "lerc": TILED | {"compress": "lerc"},
    "sparse": TILED | {"sparse_ok": True, "nodata": 0},
}


def both(site, name="a.tif", band=2):
    forget_remote_files()
    return (open_raster(f"{home}/{name}", "raster", band) for home in (site.folder, site.url))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_layout_with_a_mask_and_overviews(site, layout):
    values = VALUES.copy()
    values[:, :64, :128] = 0
    path = write_raster(site.folder / "a.tif", values, **LAYOUTS[layout])
    with rasterio.open(path, "r+") as file:  # this moves its header to the end
        file.write_mask(VALUES[0] > 20)
        file.build_overviews([2])
    local, remote = both(site)
    turned = local.grid.to_crs("EPSG:4326")
    for grid, window in [(local.grid, np.s_[50:130, 100:333]), (turned, np.s_[10:90, 200:300])]:
        (expected, valid), found = local.read(grid, window), remote.read(grid, window)
        np.testing.assert_array_equal(found.valid, valid)
        np.testing.assert_array_equal(found.values[valid], expected[valid])
        assert valid.any()


def test_a_cache_that_is_too_small_changes_no_pixel(site, monkeypatch):
    monkeypatch.setenv("STORMGRID_TILE_CACHE_MB", "1")
    values = np.random.default_rng(0).random((1024, 1024), np.float32)
    write_raster(site.folder / "a.tif", values, **TILED)
    _, remote = both(site, band=1)
    for window in chunk_windows(remote.grid, 100, 250):
        np.testing.assert_array_equal(remote.read(remote.grid, window).values, values[window])
        assert block_cache._awaited.n_bytes + block_cache._spent.n_bytes <= 1e6


def test_a_file_that_is_cut_short_or_replaced(site):
    path = write_raster(site.folder / "a.tif", VALUES, **TILED)
    _, remote = both(site)
    path.write_bytes(path.read_bytes()[:200_000])
    with pytest.raises(StormgridError, match="changed on its server"):
        remote.read(remote.grid, np.s_[64:96, 0:64])
    _, remote = both(site)
    with pytest.raises(UnreadableError, match="cut short"):
        remote.read(remote.grid, whole(remote.grid))


def test_a_server_that_knows_no_ranges(site):
    data = write_raster(site.folder / "a.tif", VALUES, **TILED).read_bytes()
    site.routes["/a.tif"] = lambda request: (200, data)
    _, remote = both(site)
    site.routes["/a.tif"] = lambda request: (404, b"")  # it has sent the whole file once
    np.testing.assert_array_equal(remote.read(remote.grid, whole(remote.grid)).values, VALUES[1])


def test_alpha_masks_a_remote_file_whose_bands_lie_apart(site):
    values = np.concatenate([VALUES, 255 * (VALUES[:1] > 99)]).astype(np.uint8)
    write_raster(site.folder / "a.tif", values, **TILED, interleave="band", alpha="yes")
    _, remote = both(site)
    np.testing.assert_array_equal(remote.read(remote.grid, whole(remote.grid)).valid, values[3] > 0)
