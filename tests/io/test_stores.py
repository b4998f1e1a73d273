from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox

from stormgrid.grid.encoding import FLOAT32
from stormgrid.grid.windows import chunk_windows, crop
from stormgrid.io.storage.paths import LocalPath
from stormgrid.io.zarr.halo_cache import HaloCache
from stormgrid.io.zarr.metadata import begin_store, clear_store, finish_store, store_for
from stormgrid.io.zarr.schema import DatasetSchema, Variable
from stormgrid.landuse.legend import Legend
from tests.synthetic import CRS, TRANSFORM


def new_store(folder, shape, chunk):
    layers = {"load": Variable(FLOAT32, {}), "land_use": Legend((0, 7)).layer()}
    schema = DatasetSchema(GeoBox(shape, TRANSFORM, CRS), layers)
    store = store_for(LocalPath(folder / "test.zarr"), schema, chunk)
    begin_store(store, schema)
    return store, schema


@pytest.mark.parametrize("shape", [(5, 4), (5, 1), (1, 1)])
@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
def test_every_variable_keeps_its_place_in_plain_xarray(tmp_path, shape):
    """Pitfall 12."""
    store, schema = new_store(tmp_path, shape, 4)
    finish_store(store, schema, {})
    dataset = xr.open_zarr(store.place.path)
    for name in ("load", "land_use"):
        assert dataset[name].rio.crs == CRS
        assert dataset[name].rio.transform() == TRANSFORM


def test_zero_stays_zero_and_unwritten_is_missing(tmp_path):
    """Pitfall 13."""
    store, schema = new_store(tmp_path, (1, 4), 2)
    store.write(np.s_[0:1, 0:2], {"load": np.array([[0, np.nan]]), "land_use": np.zeros((1, 2))})
    unfinished = xr.open_zarr(store.place.path, consolidated=False)
    assert unfinished.attrs["complete"] is False
    np.testing.assert_array_equal(unfinished["load"], [[0, np.nan, np.nan, np.nan]])
    np.testing.assert_array_equal(unfinished["land_use"], [[0, 0, np.nan, np.nan]])
    finish_store(store, schema, {})
    assert xr.open_zarr(store.place.path).attrs["complete"] == 1


def test_parallel_writes_equal_the_input_and_must_own_their_chunk(tmp_path):
    """Pitfall 14."""
    store, schema = new_store(tmp_path, (300, 300), 32)
    values = np.random.default_rng(0).random((300, 300), np.float32)
    with ThreadPoolExecutor(4) as pool:
        list(
            pool.map(
                lambda w: store.write(w, {"load": values[w]}), chunk_windows(schema.grid, 32, 32)
            )
        )
    np.testing.assert_array_equal(xr.open_zarr(store.place.path)["load"], values)
    for window in (np.s_[0:16, 0:16], np.s_[100:132, 0:32]):
        with pytest.raises(ValueError, match="whole 32-pixel chunk"):
            store.write(window, {"load": values[window]})


def test_clearing_spares_what_others_put_in_a_store(tmp_path):
    store, _ = new_store(tmp_path, (2, 2), 2)
    store.write(np.s_[0:2, 0:2], {"load": np.ones((2, 2))})
    theirs = {store.place.path / "notes.txt", store.place.path / "load/c/0/mine.txt"}
    for path in theirs:
        path.write_text("keep")
    clear_store(store.place)
    assert {path for path in store.place.path.rglob("*") if path.is_file()} == theirs


@pytest.fixture(scope="module")
def with_margin(tmp_path_factory):
    """A store of 150 x 143 pixels, and 9 more on each side that only its halo cache holds."""
    store, schema = new_store(tmp_path_factory.mktemp("store"), (150, 143), 70)
    cache = HaloCache(store, schema.grid, np.s_[-9:159, -9:152])
    values = np.arange(168 * 161, dtype=np.float32).reshape(168, 161)
    for window in chunk_windows(schema.grid, 70, 70):
        held = crop(values, cache.limits, cache.held_by(window))
        cache.write(window, {"load": held, "land_use": np.zeros_like(held)})
    return cache, values


@given(top=st.integers(-9, 150), left=st.integers(-9, 145), size=st.integers(1, 110))
def test_any_window_reads_the_same_through_the_halo_cache(with_margin, top, left, size):
    cache, values = with_margin
    window = np.s_[top : min(top + size, 159), left : min(left + size, 152)]
    found = cache.read(("load",), window)["load"]
    np.testing.assert_array_equal(found, crop(values, cache.limits, window))
