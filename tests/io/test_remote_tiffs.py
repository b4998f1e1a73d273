"""A remote TIFF of any layout reads as the local file does."""

import tempfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st

from stormgrid.cube.kernels import fill_invalid
from stormgrid.errors import StormgridError, UnreadableError
from stormgrid.grid.cells import Cells
from stormgrid.grid.resample import cells_under
from stormgrid.grid.windows import chunk_windows, whole
from stormgrid.io.opening import forget_remote_files
from stormgrid.io.rasters import open_raster
from stormgrid.io.remote import tile_cache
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
    monkeypatch.setattr(tile_cache, "_IDLE_SECONDS", 0)
    values = np.random.default_rng(0).random((1024, 1024), np.float32)
    write_raster(site.folder / "a.tif", values, **TILED)
    _, remote = both(site, band=1)
    for window in chunk_windows(remote.grid, 128, 256):
        np.testing.assert_array_equal(remote.read(remote.grid, window).values, values[window])
    kept = Path(tempfile.gettempdir()).glob(f"*{remote.scope}/*.tif")
    assert sum(512 * path.stat().st_blocks for path in kept) < 1.3e6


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
    np.testing.assert_array_equal(remote.read(remote.grid, whole(remote.grid)).values, VALUES[1])


def test_blocks_that_are_not_wanted_are_not_valid(site):
    write_raster(site.folder / "a.tif", VALUES, **TILED)
    wanted = np.zeros(VALUES.shape[1:], bool)
    wanted[[5, 200], [70, 300]] = True
    for raster in both(site):
        everything = raster.grid, whole(raster.grid)
        values, valid = raster.read(*everything, cells_under(raster.grid, *everything, wanted))
        assert valid.sum() == 2 * 64 * 32
        np.testing.assert_array_equal(values[wanted], VALUES[1][wanted])


@given(seed=st.integers(0, 10**6), shape=st.tuples(st.integers(1, 70), st.integers(1, 70)))
def test_the_blocks_of_cells_hold_every_wanted_pixel(seed, shape):
    rng = np.random.default_rng(seed)
    rows, columns = np.arange(37, 150)[:, None], np.arange(5, 90)[None, :]
    wanted = rng.random((113, 85)) < 0.002
    down, across = np.nonzero(wanted)
    expected = set(zip((down + 37) // shape[0], (across + 5) // shape[1], strict=True))
    for indices in ((rows, columns), np.broadcast_arrays(rows, columns)):
        assert expected <= set(zip(*Cells.of_pixels(*indices, wanted).blocks(shape), strict=True))


def test_fill_invalid_matches_numpy():
    values, valid = VALUES[0].ravel().copy(), VALUES[1].ravel() > 100
    expected = np.where(valid, values, 7)
    fill_invalid(values, valid, np.uint8(7))
    np.testing.assert_array_equal(values, expected)
