import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from affine import Affine

import stormgrid
from stormgrid import InputError, StormgridWarning
from tests.synthetic import TRANSFORM, layer, on_grid, pixel_box, write_raster

EQUAL_AREA = "EPSG:5070"
ORIGIN = Affine.translation(1_500_000, 1_500_000)


def forbid_computing(*_, **__):
    raise AssertionError("a lazy result was computed")


@pytest.fixture
def half_runs_off(tmp_path):
    (tmp_path / "table.csv").write_text("code,runoff_coefficient,N\n1,0.5,2\n2,0.5,\n3,0,\n")
    return tmp_path / "table.csv"


def test_abelleras_loads_per_pixel(shared):
    expected = pd.read_csv(shared / "tables/abellera-pixel-loads-kg.csv")
    transform = ORIGIN @ Affine.scale(28.5, -28.5)
    land_use = on_grid(np.arange(7)[None], EQUAL_AREA, transform)
    loads = stormgrid.estimate_loads(land_use, "santa-monica", 160, classes=dict(expected.name))
    pixels = layer([pixel_box(n, 0, n + 1, 1, transform) for n in range(7)], EQUAL_AREA)
    totals = stormgrid.watershed_totals(loads, pixels)
    for pollutant in expected.columns[1:]:
        within = 6e-6 if pollutant in ("TP", "Cu") else 0.006
        np.testing.assert_allclose(totals[f"{pollutant}_kg"], expected[pollutant], atol=within)


@pytest.mark.parametrize("size", [30, 60])
def test_rates_are_per_hectare_and_totals_ignore_the_pixel_size(half_runs_off, size):
    """Pitfall 28."""
    land_use = on_grid(np.ones((4, 4), int), EQUAL_AREA, ORIGIN @ Affine.scale(size, -size))
    loads = stormgrid.estimate_loads(land_use, half_runs_off, 1000)
    assert (loads.runoff.units, loads["load"].units, loads.impervious.units) == (
        "mm/yr",
        "kg/ha/yr",
        "1",
    )
    np.testing.assert_allclose(loads.runoff, 500)
    np.testing.assert_allclose(loads["load"], 10)
    square = layer([pixel_box(0, 0, 1, 1, ORIGIN @ Affine.scale(30, -30))], EQUAL_AREA)
    totals = stormgrid.watershed_totals(loads, square)
    assert (totals.runoff_m3[0], totals.N_kg[0]) == pytest.approx((450, 0.9))


@pytest.mark.parametrize("tag", [3.4028235e38, None])
def test_a_rainfall_marker_is_missing_and_never_infinite(tmp_path, half_runs_off, tag):
    """Pitfall 26."""
    rainfall = write_raster(
        tmp_path / "rain.tif", np.float32([[1000, 3.4028235e38]]), tag and float(np.float32(tag))
    )
    loads = stormgrid.estimate_loads(on_grid(np.array([[1, 1]])), half_runs_off, rainfall)
    np.testing.assert_array_equal(loads["load"], [[[10, np.nan]]])
    totals = stormgrid.watershed_totals(loads, layer([pixel_box(0, 0, 2, 1)]))
    assert (totals.coverage[0], totals.N_kg[0]) == pytest.approx((0.5, 0.9), rel=1e-3)


def test_integer_and_float_maps_give_equal_totals(tmp_path):
    """Pitfall 25."""
    codes = np.array([[24, 41], [0, 82]])
    maps = [
        write_raster(tmp_path / "i.tif", np.where(codes, codes, -(2**31)).astype("i4"), -(2**31)),
        write_raster(tmp_path / "f.tif", np.where(codes, codes, np.nan).astype("f4")),
        write_raster(tmp_path / "untagged.tif", codes.astype("u1")),
    ]
    maps.append(rioxarray.open_rasterio(maps[0], chunks=1))
    basin = layer([pixel_box(0, 0, 2, 2)])
    first, *others = (
        stormgrid.watershed_totals(stormgrid.estimate_loads(m, "nlcd", 1000), basin) for m in maps
    )
    assert first.coverage[0] == pytest.approx(0.75)
    assert first.TSS_kg[0] == pytest.approx(0.9 * (0.695 * 163.7 + 4.5 + 21.6), rel=1e-3)
    for other in others:
        pd.testing.assert_frame_equal(first, other)


def test_a_class_without_a_row_is_named(half_runs_off):
    """Pitfall 27. A lazy map cannot be looked at until it is computed."""
    land_use = on_grid(np.array([[1, 12]]))
    with pytest.raises(InputError, match="12 have no row"):
        stormgrid.estimate_loads(land_use, half_runs_off, 1000)
    with pytest.raises(InputError, match="holds 12"):
        stormgrid.estimate_loads(land_use.chunk(), half_runs_off, 1000).compute()
    with pytest.raises(InputError, match=r"2\.5"):
        stormgrid.estimate_loads(on_grid(np.array([[1, 2.5]])), half_runs_off, 1000)


def test_a_blank_concentration_is_unknown_unless_nothing_runs_off(half_runs_off):
    with pytest.warns(StormgridWarning, match="no N for 'class_2'"):
        loads = stormgrid.estimate_loads(on_grid(np.array([[2, 1, 3]])), half_runs_off, 1000)
    np.testing.assert_array_equal(loads["load"], [[[np.nan, 10, 0]]])
    totals = stormgrid.watershed_totals(
        loads, layer([pixel_box(0, 0, 2, 1), pixel_box(1, 0, 3, 1)])
    )
    np.testing.assert_allclose(totals.N_kg, [np.nan, 0.9], rtol=1e-3)


def test_open_water_yields_nothing():
    loads = stormgrid.estimate_loads(on_grid(np.array([[11, 0]])), "nlcd", 1000)
    np.testing.assert_array_equal(loads.runoff, [[0, np.nan]])


@pytest.mark.parametrize("rainfall", [-1, np.nan, np.inf, True, None])
def test_impossible_rainfall_is_refused(rainfall):
    with pytest.raises(InputError, match="millimetres per year"):
        stormgrid.estimate_loads(on_grid(np.array([[41]])), "nlcd", rainfall)


def test_a_huge_lazy_rainfall_grid_is_read_only_where_and_when_needed():
    """Pitfall 18."""
    reads = []

    def read_block(block_id=None):
        reads.append(block_id)
        return np.full((1000, 1000), 1000, np.float32)

    data = da.map_blocks(read_block, chunks=((1000,) * 50,) * 2, meta=np.empty((0, 0), "f4"))
    rainfall = on_grid(data, EQUAL_AREA, Affine(30, 0, 800_000, 0, -30, 2_300_000))
    with dask.config.set(scheduler=forbid_computing):
        loads = stormgrid.estimate_loads(on_grid(np.full((50, 50), 41)), "nlcd", rainfall)
    assert reads == []
    np.testing.assert_allclose(loads.runoff, 100)
    assert 1 <= len(reads) <= 4


def test_rainfall_as_a_file_or_an_array_on_another_grid_agree(tmp_path):
    depths = np.random.default_rng(0).uniform(500, 900, (30, 30)).astype("f4")
    place = {"crs": "EPSG:4326", "transform": Affine(0.001, 0, -78.79, 0, -0.001, 35.77)}
    land_use = on_grid(np.full((60, 90), 41)).chunk(25)
    as_file, as_array = (
        stormgrid.estimate_loads(land_use, "nlcd", rainfall).runoff.compute()
        for rainfall in (
            write_raster(tmp_path / "r.tif", depths, **place),
            on_grid(depths, **place).chunk(7),
        )
    )
    assert 0 < as_file.isnull().mean() < 0.9
    xr.testing.assert_equal(as_file, as_array)


def test_flipped_and_thinned_maps_keep_their_place():
    land_use = on_grid(np.array([[24] * 4] * 2 + [[11] * 4] * 2))
    north = layer([pixel_box(0, 0, 2, 1, TRANSFORM)])
    for changed in (land_use, land_use[::-1], land_use.T, land_use.coarsen(x=2, y=2).max()):
        totals = stormgrid.watershed_totals(stormgrid.estimate_loads(changed, "nlcd", 1000), north)
        assert totals.runoff_m3[0] == pytest.approx(1800 * 0.695, rel=1e-3)
