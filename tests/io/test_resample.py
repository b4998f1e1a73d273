import numpy as np
import pytest
import rasterio.warp
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox

from stormgrid.grid import resample as module
from stormgrid.grid.lattice import interpolated
from stormgrid.grid.resample import Pixels, resample
from stormgrid.grid.windows import chunk_windows, whole
from tests.synthetic import CRS, TRANSFORM

GRID = GeoBox((70, 90), TRANSFORM, CRS)
SOURCES = {
    "half a pixel off": GeoBox((60, 60), TRANSFORM @ Affine.translation(10.5, -3.5), CRS),
    "finer": GeoBox((500, 500), TRANSFORM @ Affine.scale(0.13), CRS),
    "south up": GeoBox((60, 60), TRANSFORM @ Affine.translation(0, 60) @ Affine.scale(1, -1), CRS),
    "rotated": GeoBox((60, 60), TRANSFORM @ Affine.rotation(17), CRS),
    "albers": GRID.to_crs("EPSG:5070")[5:60, 9:70],
    "degrees": GRID.to_crs("EPSG:4326")[:50],
}


def numbered(source, grid=GRID, window=None, reads=None):
    """Resample a source whose pixels hold their own number; -1 is outside."""
    numbers = np.arange(source.height * source.width).reshape(source.shape)

    def read(part):
        (reads if reads is not None else []).append(numbers[part].size)
        return Pixels(numbers[part], np.ones(numbers[part].shape, bool))

    values, valid = resample(read, source, "int64", grid, window or whole(grid))
    return np.where(valid, values, -1)


@pytest.mark.parametrize("name", SOURCES)
def test_each_pixel_takes_the_value_under_its_centre(name):
    source = SOURCES[name]
    x, y = GRID.affine @ np.meshgrid(np.arange(90) + 0.5, np.arange(70) + 0.5)
    moved = rasterio.warp.transform(CRS, source.crs.to_wkt(), x.ravel(), y.ravel())
    columns, rows = np.floor(np.array(~source.affine @ np.array(moved)) + 1e-6).astype(int)
    inside = (rows >= 0) & (rows < source.height) & (columns >= 0) & (columns < source.width)
    expected = np.where(inside, rows * source.width + columns, -1)
    assert 0.1 < inside.mean() < 1
    assert (numbered(source).ravel() == expected).mean() > 0.998


@given(name=st.sampled_from(sorted(SOURCES)), height=st.integers(5, 70), width=st.integers(5, 90))
def test_windows_change_nothing(name, height, width):
    expected = numbered(SOURCES[name])
    for window in chunk_windows(GRID, height, width):
        np.testing.assert_array_equal(numbered(SOURCES[name], window=window), expected[window])


def test_a_far_finer_source_is_read_in_parts(monkeypatch):
    expected, reads = numbered(SOURCES["finer"]), []
    monkeypatch.setattr(module, "_MOST_SOURCE_PIXELS", 10_000)
    module._kept_view.cache_clear()
    np.testing.assert_array_equal(numbered(SOURCES["finer"], reads=reads), expected)
    assert max(reads) <= 10_000


def test_a_global_source_may_run_from_0_to_360_degrees():
    globe = GeoBox((180, 360), Affine(1, 0, 0, 0, -1, 90), "EPSG:4326")
    london = GeoBox((10, 400), Affine(30, 0, 700_000, 0, -30, 5_710_000), "EPSG:32630")
    assert np.unique(numbered(globe, london)).tolist() == [38 * 360, 38 * 360 + 359]


def test_a_lattice_reproduces_a_plane():
    grid, window = GeoBox((90, 70), TRANSFORM, CRS), np.s_[5:80, 30:70]
    (found,) = interpolated(lambda column, row: (3 * column - row,), grid, window)
    rows, columns = np.mgrid[window] + 0.5
    np.testing.assert_allclose(found, 3 * columns - rows, atol=1e-9)
