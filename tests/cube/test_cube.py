import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr
from affine import Affine
from hypothesis import example, given
from hypothesis import strategies as st

from stormgrid import InputError, StormgridWarning
from stormgrid.cube.kernels import median
from tests.synthetic import CLEAR, CLOUD, TRANSFORM, cube_of, item_for, write_raster, write_scene


@pytest.mark.parametrize("options", [{}, {"crs": "EPSG:32617", "resolution": 30}])
def test_a_bright_pixel_keeps_its_value_and_place(tmp_path, options):
    """Pitfall 5."""
    red = np.ones((9, 9), np.uint16)
    red[3, 5] = 60_000
    transform = Affine(30, 0, 491_985, 0, -30, -683_685)
    cube = cube_of(
        write_scene(tmp_path, "a", {"red": red}, transform=transform), chunk=4, **options
    )
    cube.to_zarr(tmp_path / "cube.zarr", consolidated=False)
    stored = xr.open_zarr(tmp_path / "cube.zarr", consolidated=False).red.isel(time=0)
    assert stored.sel(x=491_985 + 165, y=-683_685 - 105) == 60_000
    stored.rio.to_raster(tmp_path / "red.tif")
    with rasterio.open(tmp_path / "red.tif") as file:
        assert file.transform == transform
        np.testing.assert_array_equal(file.read(1), red)


def test_a_chunk_that_no_scene_touches_is_fill_of_the_declared_type(tmp_path):
    """Pitfall 7."""
    bands = {"red": np.full((4, 4), 9, np.uint16), "qa_pixel": np.full((4, 4), CLEAR, np.uint16)}
    far = TRANSFORM @ Affine.translation(8, 0)
    items = write_scene(tmp_path, "a", bands), write_scene(tmp_path, "b", bands, transform=far)
    red = cube_of(*items, chunk=4, mask_and_scale=False).red
    blocks = [block.compute() for block in red.data.blocks.ravel()]
    assert [block.dtype for block in blocks] == [red.dtype] * 3 == [np.uint16] * 3
    assert [block.max() for block in blocks] == [9, red.attrs["_FillValue"], 9]


def test_each_band_has_its_own_type_and_nodata(tmp_path):
    given = {
        "blue": (np.uint8([[0, 255, 7]]), 255, [0, np.nan, 7]),
        "green": (np.uint8([[0, 255, 7]]), None, [0, 255, 7]),
        "red": (np.int16([[-9999, 0, -5]]), -9999, [np.nan, 0, -5]),
        "nir08": (np.float32([[-99999, np.inf, 1.5]]), -99999, [np.nan, np.nan, 1.5]),
        "swir16": (np.float64([[np.nan, 3.4028235e38, -0.25]]), None, [np.nan, np.nan, -0.25]),
        "swir22": (np.uint16([[0, 65535, 1]]), None, [0, 65535, 1]),
    }
    files = {
        k: write_raster(tmp_path / f"{k}.tif", v, nodata) for k, (v, nodata, _) in given.items()
    }
    with pytest.warns(StormgridWarning, match="qa_pixel"):
        cube = cube_of(item_for("mixed", files))
    for name, (_, _, expected) in given.items():
        np.testing.assert_array_equal(cube[name][0, 0], expected)


def test_the_items_word_comes_before_the_header(tmp_path):
    fields = {"red": {"raster:bands": [{"scale": 0.0001, "offset": -0.1, "nodata": 5}]}}
    cube = cube_of(write_scene(tmp_path, "a", {"red": np.uint16([[5, 0, 500]])}, fields=fields))
    np.testing.assert_allclose(cube.red[0, 0], [np.nan, np.nan, -0.05])


def test_bands_may_be_stacked_named_in_metadata_or_coarser(tmp_path):
    files = {
        "image": write_raster(tmp_path / "stack.tif", np.uint8([[[1, 1]] * 2, [[2, 2]] * 2])),
        "lwir11": write_raster(
            tmp_path / "t.tif", np.uint8([[3]]), transform=TRANSFORM @ Affine.scale(2)
        ),
    }
    fields = {"image": {"eo:bands": [{"common_name": "red"}, {"common_name": "nir08"}]}}
    cube = cube_of(item_for("a", files, fields=fields))
    assert {name: float(band.sum()) for name, band in cube.items()} == {
        "red": 4,
        "nir08": 8,
        "lwir": 12,
        "clear_looks": 4,
    }


def test_an_item_without_known_bands_is_refused(tmp_path):
    with pytest.raises(InputError, match="its assets are 'B99'"):
        cube_of(write_scene(tmp_path, "a", {"B99": np.uint8([[1]])}))


def test_clouds_are_masked_per_scene_before_the_median(tmp_path):
    looks = [(10, [CLEAR, CLEAR, CLOUD]), (20, [CLEAR, CLEAR, 0]), (90, [CLEAR, CLOUD, 1])]
    items = [
        write_scene(
            tmp_path, f"s{day}", {"red": np.uint16([[value] * 3]), "qa_pixel": np.uint16([qa])},
            date=f"2020-06-0{day}",
        )
        for day, (value, qa) in enumerate(looks, start=1)
    ]  # fmt: skip
    np.testing.assert_array_equal(cube_of(*items).red[0, 0], [20, 15, np.nan])


@given(seed=st.integers(0, 999), n_looks=st.integers(1, 9), dtype=st.sampled_from(["u2", "f4"]))
def test_the_median_matches_numpy(seed, n_looks, dtype):
    rng = np.random.default_rng(seed)
    values = rng.uniform(1, 65_535, (n_looks, 5, 6)).astype(dtype)
    valid = rng.random(values.shape) < 0.6
    with warnings.catch_warnings(action="ignore"):
        expected = np.nanmedian(np.where(valid, values.astype(float), np.nan), axis=0)
    expected = np.nan_to_num(np.rint(expected) if dtype == "u2" else expected).astype(dtype)
    np.testing.assert_array_equal(median(np.where(valid, values, 0), 0), expected)


@pytest.fixture(scope="module")
def scattered(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("scenes"), np.random.default_rng(0)
    shifts = [(0, 0), (7.5, 3.25), (-4, 11), (2, 2)]
    return [
        write_scene(
            folder, f"s{n}", {"red": rng.integers(0, 9, (20, 24), np.uint16)},
            transform=TRANSFORM @ Affine.translation(*shift), date=f"2020-06-0{n // 2 + 1}",
        )
        for n, shift in enumerate(shifts)
    ]  # fmt: skip


@given(
    order=st.permutations(range(4)), chunk=st.integers(16, 40), crs=st.sampled_from([None, 5070])
)
@example(order=[3, 1, 0, 2], chunk=7, crs=None)
@example(order=[2, 3, 1, 0], chunk=7, crs=5070)
def test_scene_order_and_chunk_size_change_nothing(scattered, order, chunk, crs):
    shuffled = cube_of(*(scattered[at] for at in order), chunk=chunk, crs=crs)
    xr.testing.assert_identical(shuffled.compute(), cube_of(*scattered, crs=crs).compute())
